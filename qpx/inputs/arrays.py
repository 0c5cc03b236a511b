"""From one value that people pass to an array, and the limit on dense storage."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from qpx_backends import Native, placement, registry

MOST_ENTRIES = 2**28  # in dense P, G and A of one member together: 2 GiB in float64
_WORKING_COPIES = 4  # of the matrices, during a solve
NO_LIMIT = {"lb": -math.inf, "h_lower": -math.inf, "ub": math.inf, "h": math.inf}
# Other libraries' sparse matrices, by their package. Their patterns live on a device.
_CONVERSIONS = {
    "jax": "qpx.Sparse(M.data, *np.asarray(M.indices).T, M.shape), for a BCOO M and outside jit",
    "cupyx": "M = M.tocoo(); qpx.Sparse(M.data, M.row.get(), M.col.get(), M.shape)",
}


def check_size(n: int, rows: int = 0, *, square: bool = True) -> None:
    """Refuse dense storage that is too large: `rows` rows of n entries, and P if `square`."""
    entries = n * (n * square + rows)
    if entries > MOST_ENTRIES:
        gib = 8 * entries / 2**30
        raise ValueError(
            f"The problem is too large for dense storage: with {n:,} variables and {rows:,} rows, "
            f"its matrices need {gib:,.1f} GiB of memory, and a solve about "
            f"{_WORKING_COPIES * gib:,.0f} GiB. The limit is {MOST_ENTRIES:,} entries "
            f"({8 * MOST_ENTRIES // 2**30} GiB). Only sparse matrices, solved by a sparse method "
            "such as 'auto' and without sparse=False, may be larger."
        )


def as_array(name: str, value: Any) -> Native:
    """An array of real numbers. It stays in its library; anything else becomes NumPy's."""
    if type(value) is not np.ndarray:
        _refuse_foreign_sparse(name, value)
    backend = registry.owner(value)
    if backend is None or backend.name == "numpy":
        if hasattr(value, "toarray"):
            value = value.toarray()
        if hasattr(value, "filled"):  # a masked entry is a missing one
            value = (1.0 * value).filled(np.nan)
        try:
            value = np.asarray(value)
            if value.dtype == object:
                absent = np.vectorize(lambda entry: entry is None, otypes=[bool])(value)
                value = np.where(absent, NO_LIMIT.get(name, math.nan), value).astype(float)
        except (ValueError, TypeError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    kind = placement.precision_name(value.dtype)
    if not any(word in kind for word in ("float", "int", "bool")):
        raise TypeError(f"{name} must hold real numbers, got dtype {kind}.")
    return value


def _refuse_foreign_sparse(name: str, value: Any) -> None:
    module = type(value).__module__
    library = module.partition(".")[0]
    if library in _CONVERSIONS and ".sparse" in module:
        raise TypeError(
            f"{name} is a sparse matrix of {library}. Convert it with: {_CONVERSIONS[library]}."
        )


def computing(array: Native) -> AbstractContextManager[Any]:
    """`Backend.computing` of an array's library, which makes the array's device the current one."""
    backend = registry.owner(array)
    return nullcontext() if backend is None else backend.computing(array)


def namespace(array: Native) -> Any:
    """The Array API of an array's library."""
    backend = registry.owner(array)
    return np if backend is None else backend.xp
