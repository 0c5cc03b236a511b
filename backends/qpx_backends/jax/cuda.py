"""Kernels on JAX's CUDA devices: one FFI call, which launches every stage on XLA's stream."""

from typing import Any

import jax
import jax.numpy as jnp

from qpx_backends.fused.cuda.choice import choose
from qpx_backends.jax import cuda_handler, ffi
from qpx_backends.jax.lowering import Call, free_bytes, on_accelerator


def on_cuda(call: Call, *arrays: Any) -> list[Any]:
    """What a program lowers to, on one device's share of the batch."""
    devices, plan = () if call.mode.fuse is False else _devices(), None
    # With no device here there can be no self-check, so only `fuse=True` gives a kernel.
    if (call.mode.fuse or devices) and ffi.is_usable():
        signature, batches = call.signature(arrays), tuple(a.shape[: call.rank] for a in arrays)
        plan = choose(signature, batches, call.mode, devices, _free_for_workspace)
    if plan is None:
        return on_accelerator(call, *arrays)
    shapes = call.result_shapes(arrays)
    if not plan.launches:
        return [jnp.zeros(like.shape, like.dtype) for like in shapes]
    workspace = jax.ShapeDtypeStruct((plan.workspace_bytes,), jnp.uint8)
    launch = cuda_handler.custom_call(plan, devices, [*shapes, workspace])
    return list(launch(signature.parameters, *arrays)[:-1])


def _free_for_workspace() -> int:
    """Of XLA's own pool, which the driver counts as taken. The rest of the program, whose needs
    are not known yet, is left half.
    """
    return free_bytes() // 2


def _devices() -> tuple[int, ...]:
    try:
        return tuple(device.local_hardware_id for device in jax.local_devices(backend="cuda"))
    except RuntimeError:  # a program may be lowered for a platform that is not there
        return ()
