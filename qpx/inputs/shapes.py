"""From what people pass to arrays of checked shapes. Faulty values are left to the statuses."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from qpx_backends import Native, placement, registry

# The axes of each part for one member; any others, in front, are the batch.
CORE_RANK = {
    **dict.fromkeys(["P", "G", "A"], 2),
    **dict.fromkeys(["q", "h", "h_lower", "b", "lb", "ub", "soft"], 1),
    **dict.fromkeys(["x", "y", "z", "z_box"], 1),
    "offset": 0,
}
MOST_ENTRIES = 2**28  # in P, G and A of one member together: 2 GiB in float64
_WORKING_COPIES = 4  # of the matrices, during a solve


def check_size(n: int, rows: int = 0) -> None:
    """Refuse a problem of `n` variables and `rows` rows of G and A that is too large to store."""
    entries = n * (n + rows)
    if entries > MOST_ENTRIES:
        gib = 8 * entries / 2**30
        raise ValueError(
            f"The problem is too large for dense storage: with {n:,} variables and {rows:,} rows, "
            f"P, G and A need {gib:,.1f} GiB of memory, and a solve about "
            f"{_WORKING_COPIES * gib:,.0f} GiB. The limit is {MOST_ENTRIES:,} entries "
            f"({8 * MOST_ENTRIES // 2**30} GiB). Use a sparse solver."
        )


def normalise(parts: dict[str, Any]) -> dict[str, Native | None]:
    """The parts of a problem as arrays with their full core shapes, in the order given."""
    for name in ("P", "q"):
        if parts[name] is None:
            raise TypeError(f"{name} is required; pass zeros if the objective has no such term.")
    _check_matrix_sizes(parts)
    arrays = as_arrays({name: part for name, part in parts.items() if part is not None})
    P = arrays["P"]
    if P.ndim < 2 or P.shape[-1] != P.shape[-2] or P.shape[-1] == 0:
        raise ValueError(f"P must have shape (..., n, n) with n ≥ 1, got {tuple(P.shape)}.")
    n = P.shape[-1]
    lengths = dict.fromkeys(["q", "lb", "ub"], (n, "P has that many columns"))
    for matrix, limits in [("G", ("h", "h_lower")), ("A", ("b",))]:
        given = [name for name in limits if name in arrays]
        if matrix not in arrays:
            if given:
                raise ValueError(f"{given[0]} was given without {matrix}.")
            continue
        arrays[matrix] = _as_rows(matrix, arrays[matrix], n)
        rows = arrays[matrix].shape[-2]
        if rows and not given:
            raise ValueError(f"{matrix} was given without {' or '.join(limits)}.")
        lengths |= dict.fromkeys(limits, (rows, f"{matrix} has that many rows"))
    for name in lengths.keys() & arrays.keys():
        arrays[name] = as_vector(name, arrays[name], *lengths[name])
    batch_shape(arrays)
    return {name: arrays.get(name) for name in parts}


def _check_matrix_sizes(parts: dict[str, Any]) -> None:
    """From shapes alone, so that nothing has been copied or made dense yet."""
    shapes: list[Any] = [getattr(parts[name], "shape", ()) for name in ("P", "G", "A")]
    n = max((shape[-1] for shape in shapes if len(shape) > 1), default=0)
    check_size(int(n), sum(int(shape[-2]) for shape in shapes[1:] if len(shape) > 1))


def warn_if_triangular(P: Native) -> None:
    """Some solvers take one half of P. To cost little, this reads one member, on a CPU only."""
    backend = registry.owner(P)
    if backend is None or not backend.is_on_host(P) or 0 in P.shape:
        return
    nonzero = backend.to_numpy(P)[(0,) * (P.ndim - 2)] != 0
    if nonzero.tobytes() == nonzero.T.tobytes():
        return
    if np.tril(nonzero, -1).any() != np.triu(nonzero, 1).any():
        warnings.warn(
            "P is triangular, and qpx uses its symmetric part (P + P')/2. If it was meant as one "
            "half of a symmetric matrix, pass P + P' - diag(P).",
            stacklevel=1,  # one place, so that Python shows it once
        )


def as_arrays(values: Mapping[str, Any]) -> dict[str, Native]:
    """Arrays stay in their library. Lists and numbers join the library and dtype of the rest."""
    arrays = {name: _as_array(name, value) for name, value in values.items()}
    typed = {name: arrays[name] for name, value in values.items() if _has_dtype(value)}
    if len(typed) == len(arrays):
        return arrays
    foreign = [array for array in typed.values() if not isinstance(array, np.ndarray)]
    candidates = foreign or list(typed.values())
    floats = [array for array in candidates if "float" in placement.precision_name(array.dtype)]
    home = placement.infer(dict(zip([""], floats or candidates, strict=False)))
    return {name: typed[name] if name in typed else home.put(arrays[name]) for name in arrays}


def _has_dtype(value: Any) -> bool:
    return hasattr(value, "shape") and not isinstance(value, np.generic)


def _as_array(name: str, value: Any) -> Native:
    backend = registry.owner(value)
    if backend is None or backend.name == "numpy":
        if hasattr(value, "toarray"):
            value = value.toarray()
        if hasattr(value, "filled"):  # a masked entry is a missing one
            value = (1.0 * value).filled(np.nan)
        try:
            value = np.asarray(value)
            if value.dtype == object:
                value = value.astype(float)
        except (ValueError, TypeError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    kind = placement.precision_name(value.dtype)
    if not any(word in kind for word in ("float", "int", "bool")):
        raise TypeError(f"{name} must hold real numbers, got dtype {kind}.")
    return value


def _as_rows(name: str, matrix: Native, n: int) -> Native:
    shape = tuple(matrix.shape)
    if shape in ((n,), (0,)):
        return _namespace(matrix).reshape(matrix, (shape[0] // n, n))
    if len(shape) < 2 or shape[-1] != n:
        raise ValueError(
            f"{name} must have shape (..., rows, {n}), since P has {n} columns; got {shape}."
        )
    return matrix


def as_vector(name: str, vector: Native, length: int, reason: str) -> Native:
    """`vector` with shape (..., length), from that, from a column, or from a scalar limit."""
    shape = tuple(vector.shape)
    if shape[-1:] == (length,):
        return vector
    if shape[-2:] == (length, 1):
        return vector[..., 0]
    if shape == () and (name not in ("q", "warm_start") or length == 1):
        return _namespace(vector).broadcast_to(vector, (length,))
    raise ValueError(f"{name} must have shape (..., {length}), since {reason}; got {shape}.")


def _namespace(array: Native) -> Any:
    backend = registry.owner(array)
    return np if backend is None else backend.xp


def batch_shape(parts: Mapping[str, Native | None]) -> tuple[int, ...]:
    """The leading axes of the parts, broadcast together."""
    batches = {
        name: tuple(part.shape[: part.ndim - CORE_RANK[name]])
        for name, part in parts.items()
        if part is not None and part.ndim > CORE_RANK[name]
    }
    if len(distinct := set(batches.values())) <= 1:
        return next(iter(distinct), ())
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listing = ", ".join(
            f"{name if name not in ('x', 'y', 'z', 'z_box') else f'warm_start.{name}'} has {batch}"
            for name, batch in batches.items()
        )
        raise ValueError(
            f"The batch axes do not broadcast: {listing}. They must be equal, 1 or absent."
        ) from None
