"""Arrays on a CPU are lent to NumPy: it has the kernels, costs least a call, and compiles no XLA.

`fuse=False` asks for a library's own array path, and so for no loan.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from qpx_backends import registry
from qpx_backends.array import Native
from qpx_backends.base import Backend
from qpx_backends.placement import precision_name
from qpx_backends.tree import leaves, rebuild, tree_map

_PLACING = ("backend", "device", "dtype")


def call_on_loan(function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """`function(**keywords)` on NumPy's views of the arrays, or None if they cannot be lent.

    The function takes the options `fuse`, `backend`, `device` and `dtype`.
    """
    record = tuple(keywords.values())
    arrays = leaves(record)
    foreign = [array for array in arrays if not isinstance(array, np.ndarray | np.generic)]
    if not foreign or keywords.get("fuse") not in (None, True):
        return None
    backend = registry.owner(foreign[0])
    if backend is None or any(keywords.get(name) is not None for name in _PLACING):
        return None
    if not (all(map(backend.owns, foreign)) and backend.can_lend(foreign)):
        return None
    names = map(precision_name, {array.dtype for array in foreign})
    if (floats := [name for name in names if "float" in name]) not in (["float32"], ["float64"]):
        return None
    views = tree_map(lambda a: backend.to_numpy(a) if backend.owns(a) else a, record)
    given = dict(zip(keywords, views, strict=True))
    if len(foreign) < len(arrays):  # NumPy's own arrays follow the others
        given["dtype"] = floats[0]
    results = function(**given)
    return rebuild(results, backend.take_back(leaves(results), foreign))


def run_on_loan(
    backend: Backend, run: Callable[..., Any], *records: Any, copy: bool = False
) -> Any:
    """`run(*records)` on NumPy's views of their arrays, with the results taken back.

    `copy` is for results that may be views of the arguments.
    """
    with np.errstate(all="ignore"):
        results = run(*tree_map(backend.to_numpy, records))
    arrays: list[Native] = [np.array(a) for a in leaves(results)] if copy else leaves(results)
    return rebuild(results, backend.take_back(arrays, leaves(records[0])))


@lru_cache(maxsize=256)
def on_numpy(function: Any) -> Any:
    """A `Differentiable` like this one that works on NumPy's arrays, or None.

    There is one for a dataclass that has a `mode`, and holds its backend in fields.
    """
    mode = getattr(function, "mode", None)
    return None if mode is None or mode.fuse is False else _moved(function)


def _moved(value: Any) -> Any:
    if isinstance(value, Backend):
        return registry.get("numpy")
    if not is_dataclass(value) or isinstance(value, type) or not hasattr(value, "backend"):
        return value
    return replace(value, **{f.name: _moved(getattr(value, f.name)) for f in fields(value)})
