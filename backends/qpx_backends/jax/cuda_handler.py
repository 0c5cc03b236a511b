"""The handler that launches a plan for XLA: in C, or where there is no C compiler, in Python.

The operands are the parameters and the inputs, and the results are the outputs and the workspace.
"""

import ctypes
import hashlib
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int32, c_int64, c_uint32, c_void_p
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.cpu.once import once
from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.driver import Stream
from qpx_backends.fused.cuda.launch import launch_all, load_all
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.headers import header
from qpx_backends.jax import ffi

_PLATFORM = "CUDA"
_DRIVER = "cuCtxPushCurrent", "cuCtxPopCurrent", "cuLaunchKernel"  # `qpx_driver`, in its order
_CUDA_12 = 12000  # whose signatures of those the C file has
_LEGACY_STREAM = 1  # CU_GET_PROC_ADDRESS_LEGACY_STREAM


class _Launch(ctypes.Structure):
    _fields_ = (
        ("function", c_void_p),
        ("numbers", c_char_p),
        *((name, c_uint32) for name in ("number_bytes", "blocks", "threads", "shared_bytes")),
    )


class _Plan(ctypes.Structure):
    _fields_ = (
        ("key", c_int64),
        ("device", c_int32),
        ("count", c_int32),
        ("context", c_void_p),
        ("launches", POINTER(_Launch)),
        ("next", c_void_p),
    )


def custom_call(plan: Plan, devices: tuple[int, ...], results: list[Any]) -> Callable[..., Any]:
    """A function of the operands, for a plan that is loaded on `devices`.

    It names the plan alike in every process, so JAX's compilation cache can keep its callers.
    """
    key = int(hashlib.sha256(repr(plan).encode()).hexdigest()[:15], 16)
    if (library := _library()) is None:
        ffi.register(name := f"qpx_cuda_{key:x}", partial(_launch, plan), _PLATFORM)
        return jax.ffi.ffi_call(name, results)
    for device in devices:
        _add(library, plan, key, device)
    jax.ffi.register_ffi_target("qpx_cuda", jax.ffi.pycapsule(library.qpx_launch), _PLATFORM)
    return partial(jax.ffi.ffi_call("qpx_cuda", results), plan=np.int64(key))


def _launch(plan: Plan, frame: ffi.Frame) -> None:
    *arrays, workspace = frame.addresses()
    launch_all(plan, Stream(frame.device(), frame.stream()), [workspace, *arrays])


@once
def _library() -> ctypes.CDLL | None:
    api = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")  # its text is then in the cache's key
    try:
        return compiler.load(header(api) + header(Path(__file__).with_suffix(".c")))
    except compiler.CompilerError:
        return None


@once  # which also keeps the result alive
def _add(library: ctypes.CDLL, plan: Plan, key: int, device: int) -> _Plan:
    (c_void_p * len(_DRIVER)).in_dll(library, "qpx_driver")[:] = [
        driver.call("cuGetProcAddress", name.encode(), _CUDA_12, _LEGACY_STREAM)[0]
        for name in _DRIVER
    ]
    launches = [
        _Launch(handle, own.numbers, len(own.numbers), own.blocks, own.threads, own.shared_bytes)
        for handle, own in zip(load_all(plan, device), plan.launches, strict=True)
    ]
    array = (_Launch * len(launches))(*launches)
    added = _Plan(key, device, len(array), int(driver.context(device)), array)
    library.qpx_add(ctypes.byref(added))
    return added
