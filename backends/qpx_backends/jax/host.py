"""How JAX lends its arrays to NumPy."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax

from qpx_backends.array import Native

# `device_put` takes ten times as long for an array as a compiled identity does. After this many
# calls with the same shapes it has cost as much as compiling that identity.
CALLS_BEFORE_COMPILING = 32


def on_one_cpu(arrays: Sequence[Native]) -> bool:
    """Whether one CPU device holds them all. NumPy's arrays among them go where they are needed."""
    devices = {d for array in arrays if isinstance(array, jax.Array) for d in array.devices()}
    device, *others = devices or jax.device_put(0.0).devices()
    return device.platform == "cpu" and not others


def can_lend(arrays: Sequence[Native]) -> bool:
    """`Backend.can_lend`."""
    return not any(isinstance(array, jax.core.Tracer) for array in arrays) and on_one_cpu(arrays)


def from_numpy(results: list[Any], lent: Sequence[Native]) -> list[Native]:
    """`Backend.from_numpy`. They are committed to a device only if one of `lent` is."""
    device = next((array.device for array in lent if getattr(array, "committed", False)), None)
    return _transfer(device, *[(result.shape, result.dtype) for result in results])(results)


@lru_cache(maxsize=64)
def _transfer(device: Any, *types: Any) -> Callable[[list[Any]], list[Native]]:
    calls, compiled = 0, None

    def transfer(results: list[Any]) -> list[Native]:
        nonlocal calls, compiled
        if (calls := calls + 1) <= CALLS_BEFORE_COMPILING:
            return jax.device_put(results, device)
        if compiled is None:
            placed = {}
            if device is not None:
                placed["out_shardings"] = jax.device_put(0, device).sharding
            compiled = jax.jit(lambda arrays: arrays, **placed)
        return compiled(results)

    return transfer
