"""Kernels on JAX's CUDA devices: one FFI call, which launches every stage on XLA's stream."""

import hashlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.launch import MOST_WORKSPACE_BYTES, Stream, compile_all, launch_all
from qpx_backends.fused.cuda.plan import Limits, Plan
from qpx_backends.jax import ffi
from qpx_backends.jax.lowering import Call, on_accelerator

PLATFORM = "CUDA"


def on_cuda(call: Call, *arrays: Any) -> list[Any]:
    """What a program lowers to, on one device's share of the batch."""
    if not (call.mode.fuse and ffi.is_usable()):
        return on_accelerator(call, *arrays)
    signature, shapes = call.signature(arrays), call.result_shapes(arrays)
    limits = min((driver.limits(each.local_hardware_id) for each in _devices()), default=Limits())
    batches = [array.shape[: call.rank] for array in arrays]
    plan = Plan.of(signature, batches, limits, MOST_WORKSPACE_BYTES)
    if not plan.launches:
        return [jnp.zeros(like.shape, like.dtype) for like in shapes]
    for device in _devices():  # now, since an error of the launch would reach the user much later
        compile_all(plan, device.local_hardware_id)
    workspace = jax.ShapeDtypeStruct((plan.workspace_bytes,), jnp.uint8)
    launch = jax.ffi.ffi_call(_target(plan), [*shapes, workspace])
    return list(launch(signature.parameters, *arrays)[:-1])


def _devices() -> list[Any]:
    try:
        return jax.local_devices(backend=PLATFORM.lower())
    except RuntimeError:  # a program may be lowered for a platform that is not there
        return []


def _target(plan: Plan) -> str:
    """The name is the same in every process, so JAX's compilation cache can keep its callers."""
    name = f"qpx_cuda_{hashlib.sha256(repr(plan).encode()).hexdigest()[:32]}"
    ffi.register(name, partial(_launch, plan), PLATFORM)
    return name


def _launch(plan: Plan, frame: ffi.Frame) -> None:
    parameters, *arrays, workspace = frame.addresses()
    launch_all(plan, Stream(frame.device(), frame.stream()), [workspace, parameters, *arrays])
