"""Where a computation happens: one backend, one device, one precision."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qpx_backends import registry
from qpx_backends.array import Native
from qpx_backends.base import Backend
from qpx_backends.tree import leaves

_PRECISIONS = ("float32", "float64")


class Placement(NamedTuple):
    """`device` is None when the library decides."""

    backend: Backend
    device: Any
    precision: str

    def put(self, value: Any) -> Native:
        """`value` as an array of this placement."""
        dtype, source = self.backend.find_dtype(self.precision), registry.owner(value)
        if source is self.backend and value.dtype == dtype:
            return self.backend.asarray(value, dtype, self.device)
        if source is not self.backend:
            value = registry.to_numpy(value)
        with np.errstate(over="ignore"):  # a limit of 1e300 is meant to be infinite in float32
            return self.backend.asarray(value, dtype, self.device)


def infer(
    values: Mapping[str, Any], backend: str | None = None, device: Any = None, dtype: Any = None
) -> Placement:
    """The placement of the named values, unless the caller asks for another."""
    # A record, such as a sparse matrix, is where its first array is.
    values = {k: next(iter(leaves(v)), v) if isinstance(v, tuple) else v for k, v in values.items()}
    owners = {name: found for name, value in values.items() if (found := registry.owner(value))}
    chosen = _common_backend(owners) if backend is None else registry.get(backend)
    own = {name: values[name] for name, found in owners.items() if found is chosen}
    device = _common_device(chosen, own) if device is None else chosen.find_device(device)
    if dtype is not None:
        precision = precision_name(dtype)
        if precision not in _PRECISIONS:
            raise ValueError(f"dtype must be 'float32' or 'float64', got {dtype!r}.")
    else:
        deciding = own.values() if backend is None else [values[name] for name in owners]
        precision = _common_precision(chosen, [precision_name(array.dtype) for array in deciding])
    chosen.find_dtype(precision)
    return Placement(chosen, device, precision)


def precision_name(dtype: Any) -> str:
    """The name, such as "float32", for any library's spelling of a dtype."""
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    try:
        return _numpy_name(dtype) if isinstance(dtype, type | str) else _last_word(dtype)
    except TypeError:
        return _last_word(dtype)


@cache
def _numpy_name(dtype: Any) -> str:
    return np.dtype(dtype).name  # which takes microseconds


def _last_word(dtype: Any) -> str:
    return str(dtype).rpartition(".")[2]


def _common_backend(owners: dict[str, Backend]) -> Backend:
    host = registry.get("numpy")
    # NumPy arrays follow the others, as lists do.
    owners = {name: found for name, found in owners.items() if found is not host}
    examples = {found: name for name, found in reversed(owners.items())}
    if len(examples) > 1:
        listing = " and ".join(
            f"{name} is a {found.name} array" for found, name in reversed(examples.items())
        )
        raise TypeError(
            f"The inputs come from different libraries: {listing}. Convert them to one library, "
            "or pass backend= to have them copied there."
        )
    return next(iter(examples), host)


def _common_device(backend: Backend, arrays: dict[str, Native]) -> Any:
    first_name, first = "", None
    for name, array in arrays.items():
        device = backend.location(array)
        if first is None:
            first_name, first = name, device
        elif device is not None and device != first:
            raise ValueError(
                f"The inputs are on different devices: {first_name} on {first} and {name} on "
                f"{device}. Move them to one device, or pass device= to have them copied there."
            )
    return first


def _common_precision(backend: Backend, present: list[str]) -> str:
    floats = [name for name in present if "float" in name]
    if floats and all(name in ("float32", "float16", "bfloat16") for name in floats):
        return "float32"
    return "float64" if floats else backend.default_dtype()
