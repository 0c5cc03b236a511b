"""Compile with NVRTC and launch with the CUDA driver, through NVIDIA's `cuda-bindings`.

CuPy, JAX and torch all work in a device's primary context, so their memory and streams are valid
there.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from qpx_backends.fused.cpu.cache import cached
from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cuda.forms import Limits
from qpx_backends.fused.cuda.plan import Launch


class DriverError(RuntimeError):
    """A call of the driver or of NVRTC has failed."""


class Stream(NamedTuple):
    """A device's number, and the handle of one of its streams."""

    device: int
    handle: int


@cache
def why_missing(name: str) -> str | None:
    """Why the module `driver` or `nvrtc` cannot be used, with the remedy; None if it can."""
    try:
        module = import_module(f"cuda.bindings.{name}")
        module.nvrtcVersion() if name == "nvrtc" else module.cuInit(0)
    except (ImportError, RuntimeError, OSError) as error:
        return (
            f"Kernels on a GPU need a driver, NVRTC and cuda-bindings ({error}). "
            f"Install the last two with pip install 'qpx-solver[{_extra()}]'."
        )
    return None


def _extra() -> str:
    """The one that suits what is installed, such as cupy-cuda12x or torch 2.9.0+cu128."""
    from importlib.metadata import distributions  # slow to import

    installed = (f"{each.name} {each.version}" for each in distributions())
    has_12 = any(re.search(r"[-+_]cu(da)?12", name) for name in installed)
    return "kernels-cuda12" if has_12 else "kernels-cuda13"


@cache
def _bindings(name: str) -> Any:
    if reason := why_missing(name):
        raise CompilerError(reason)
    return import_module(f"cuda.bindings.{name}")


def call(name: str, *arguments: Any) -> Any:
    """The result of a C function, or a list if it has several or none."""
    library = _bindings("nvrtc" if name.startswith("nvrtc") else "driver")
    status, *results = getattr(library, name)(*arguments)
    if int(status):
        raise DriverError(f"{name} failed with {status.name}.")
    return results[0] if len(results) == 1 else results


def _attribute(device: int, name: str) -> int:
    which = getattr(_bindings("driver").CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
    return call("cuDeviceGetAttribute", which, call("cuDeviceGet", device))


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
    version = call("nvrtcVersion")
    older = [known for known in call("nvrtcGetSupportedArchs") if known <= capability]
    if not older:
        raise CompilerError(
            f"NVRTC {version[0]}.{version[1]} has dropped devices of compute capability "
            f"{capability / 10}. Use an earlier CUDA."
        )
    kind, target = ("CUBIN", "sm") if capability in older else ("PTX", "compute")
    options = [f"--gpu-architecture={target}_{max(older)}".encode(), b"-w"]
    return cached((source, options, version), lambda: compiled(source, options, kind)[0])


def compiled(source: str, options: list[bytes], kind: str) -> tuple[bytes, str]:
    """NVRTC's "CUBIN" or "PTX", and its log."""
    program = call("nvrtcCreateProgram", source.encode(), b"qpx.cu", 0, [], [])

    def fetch(part: str) -> bytes:
        content = bytearray(call(f"nvrtcGet{part}Size", program))
        call(f"nvrtcGet{part}", program, content)
        return bytes(content)

    try:
        call("nvrtcCompileProgram", program, len(options), options)
    except DriverError as error:
        said = fetch("ProgramLog").decode(errors="replace").strip("\0\n")[:600]
        raise CompilerError(f"{error} It said {said!r}.") from None
    else:
        return fetch(kind), fetch("ProgramLog").decode(errors="replace")
    finally:
        call("nvrtcDestroyProgram", program)


@cache
def context(device: int) -> Any:
    return call("cuDevicePrimaryCtxRetain", call("cuDeviceGet", device))


@contextmanager
def current(device: int) -> Iterator[None]:
    """Within this, the driver's calls are for `device`."""
    call("cuCtxPushCurrent", context(device))
    try:
        yield
    finally:
        call("cuCtxPopCurrent")


@cache
def _module(source: str, device: int) -> Any:
    """Never unloaded, since a CUDA graph may point to it."""
    return call("cuModuleLoadData", binary(source, capability(device)))


@cache
def _function(source: str, name: str, shared_bytes: int, device: int) -> int:
    handle = int(call("cuModuleGetFunction", _module(source, device), name.encode()))
    if shared_bytes:  # a kernel must ask for more than 48 KiB. Its source fixes how much it takes
        names = _bindings("driver").CUfunction_attribute
        most = names.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        call("cuFuncSetAttribute", handle, most, shared_bytes)
    return handle


def function(launch: Launch, device: int) -> int:
    """The handle of a launch's kernel. The first call loads it on `device`, which is current."""
    return _function(launch.source, launch.name, launch.shared_bytes, device)
