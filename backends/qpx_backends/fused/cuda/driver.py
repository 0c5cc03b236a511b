"""Compile with NVRTC and launch with the CUDA driver, through NVIDIA's `cuda-bindings`.

CuPy, JAX and torch all work in a device's primary context, so their memory and streams are valid
there.
"""

import ctypes
from functools import cache
from importlib import import_module
from typing import Any

from qpx_backends.fused.cpu.cache import cached
from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cuda.plan import Launch, Limits

_REMEDY = (
    "Install them with pip install 'qpx-solver[kernels-cuda13]', or kernels-cuda12 for CUDA 12, "
    "or leave fuse at None."
)


@cache
def _bindings(name: str) -> Any:
    """The module `driver` or `nvrtc`, once its library is known to load."""
    try:
        module = import_module(f"cuda.bindings.{name}")
        module.nvrtcVersion() if name == "nvrtc" else module.cuInit(0)
    except (ImportError, RuntimeError, OSError) as error:
        raise CompilerError(
            f"fuse=True on a GPU needs a driver, NVRTC and cuda-bindings ({error}). {_REMEDY}"
        ) from None
    return module


def _call(name: str, *arguments: Any) -> Any:
    """The result of a C function, or a list if it has several or none."""
    library = _bindings("nvrtc" if name.startswith("nvrtc") else "driver")
    status, *results = getattr(library, name)(*arguments)
    if int(status):
        raise RuntimeError(f"fuse=True: {name} failed with {status.name}.")
    return results[0] if len(results) == 1 else results


def _attribute(device: int, name: str) -> int:
    which = getattr(_bindings("driver").CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
    return _call("cuDeviceGetAttribute", which, _call("cuDeviceGet", device))


@cache
def capability(device: int) -> int:
    """The compute capability, such as 86 for 8.6."""
    major, minor = (_attribute(device, f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
    return 10 * major + minor


@cache
def limits(device: int) -> Limits:
    names = "MULTIPROCESSOR_COUNT", "MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"
    return Limits(*(_attribute(device, name) for name in names))


@cache
def binary(source: str, capability: int) -> bytes:
    """Machine code, or for a device that NVRTC does not know, PTX for the driver to finish."""
    version = _call("nvrtcVersion")
    older = [known for known in _call("nvrtcGetSupportedArchs") if known <= capability]
    if not older:
        raise CompilerError(
            f"fuse=True: NVRTC {version[0]}.{version[1]} has dropped devices of compute capability "
            f"{capability / 10}. Use an earlier CUDA, or leave fuse at None."
        )
    kind, target = ("CUBIN", "sm") if capability in older else ("PTX", "compute")
    options = [f"--gpu-architecture={target}_{max(older)}".encode(), b"-w"]
    return cached((source, options, version), lambda: _compile(source, options, kind))


def _compile(source: str, options: list[bytes], kind: str) -> bytes:
    program = _call("nvrtcCreateProgram", source.encode(), b"qpx.cu", 0, [], [])

    def fetch(part: str) -> bytes:
        content = bytearray(_call(f"nvrtcGet{part}Size", program))
        _call(f"nvrtcGet{part}", program, content)
        return bytes(content)

    try:
        _call("nvrtcCompileProgram", program, len(options), options)
    except RuntimeError as error:
        said = fetch("ProgramLog").decode(errors="replace").strip("\0\n")[:600]
        raise CompilerError(f"{error} It said {said!r}.") from None
    else:
        return fetch(kind)
    finally:
        _call("nvrtcDestroyProgram", program)


@cache
def _context(device: int) -> Any:
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", device))


@cache
def _module(source: str, device: int) -> Any:
    return _call("cuModuleLoadData", binary(source, capability(device)))


@cache
def _function(source: str, name: str, shared_bytes: int, device: int) -> Any:
    function = _call("cuModuleGetFunction", _module(source, device), name.encode())
    names = _bindings("driver").CUfunction_attribute  # a kernel must ask for more than 48 KiB
    most = names.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    _call("cuFuncSetAttribute", function, most, shared_bytes)
    return function


def launch(kernel: Launch, argument: bytes, device: int, stream: int) -> None:
    """Put a kernel of one argument on a stream. The first call on a device loads it."""
    arguments = (ctypes.c_char_p * 1)(argument)  # the driver has copied them when it returns
    _call("cuCtxPushCurrent", _context(device))
    try:
        function = _function(kernel.source, kernel.name, kernel.shared_bytes, device)
        shape = kernel.blocks, 1, 1, kernel.threads, 1, 1, kernel.shared_bytes
        _call("cuLaunchKernel", function, *shape, stream, ctypes.addressof(arguments), 0)
    finally:
        _call("cuCtxPopCurrent")
