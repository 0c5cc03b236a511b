"""Outside `jit` on a CPU, NumPy does the work on the same memory, so that nothing is compiled."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
from jax.sharding import SingleDeviceSharding

from qpx_backends.base import Array

# `device_put` takes ten times as long for an array as a compiled identity does. After this many
# calls with the same shapes it has cost as much as compiling that identity.
CALLS_BEFORE_COMPILING = 32


def sole_cpu(arrays: Sequence[Array]) -> Any:
    """The one CPU device that holds all of the JAX arrays among these, or None."""
    devices = {
        device for array in arrays if isinstance(array, jax.Array) for device in array.devices()
    }
    device, *others = devices or jax.device_put(0.0).devices()
    return device if device.platform == "cpu" and not others else None


def beside(results: list[Any], arrays: Sequence[Array]) -> list[Array]:
    """NumPy's results as JAX arrays, committed to a device only if one of `arrays` is."""
    device = next((array.device for array in arrays if getattr(array, "committed", False)), None)
    return _carrier(device, *[(result.shape, result.dtype) for result in results])(results)


@lru_cache(maxsize=64)
def _carrier(device: Any, *types: Any) -> Callable[[list[Any]], list[Array]]:
    calls, compiled = 0, None

    def carry(results: list[Any]) -> list[Array]:
        nonlocal calls, compiled
        if (calls := calls + 1) <= CALLS_BEFORE_COMPILING:
            return jax.device_put(results, device)
        if compiled is None:
            placed = {} if device is None else {"out_shardings": SingleDeviceSharding(device)}
            compiled = jax.jit(lambda arrays: arrays, **placed)
        return compiled(results)

    return carry
