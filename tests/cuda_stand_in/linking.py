"""Put the stand-in's functions where CuPy and cuda-bindings look for NVIDIA's.

Each library is a file of blank functions under the real one's name, loaded before anything asks
for that. CuPy's wheel holds the runtime inside one of its modules. In both, the first bytes of
each function are overwritten, in this process's memory, with a jump into Python.
"""

import atexit
import ctypes
import inspect
import mmap
import os
import re
import struct
import subprocess
import traceback
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from tests.cuda_stand_in import algebra, host_compiler, runtime
from tests.cuda_stand_in.machine import put, put_int

FAILED = 1  # an error in every one of the libraries
RETURN_ZERO = b"\x31\xc0\xc3"

_explanation = ctypes.create_string_buffer(b"see stderr", 400)
_callbacks = {}
_overwritten = []


def _explain(code: int, out):
    put(out, ctypes.addressof(_explanation))


def _find(name, out, version: int, flags, status):
    put(out, _address(ctypes.string_at(name).decode()))
    if status:
        put_int(status, 0)


FUNCTIONS = {
    **{
        name: f for name, f in (vars(runtime) | vars(algebra)).items() if re.match("cu|nvrtc", name)
    },
    **dict.fromkeys(["cuGetErrorName", "cuGetErrorString"], _explain),
    **dict.fromkeys(
        ["cudaGetErrorName", "cudaGetErrorString", "nvrtcGetErrorString"],
        lambda: ctypes.addressof(_explanation),
    ),
    "cuGetProcAddress": _find,
}


def _address(name):
    """A C function that calls the stand-in's `name`, or fails and says that there is none."""

    def missing():
        raise NotImplementedError(f"the stand-in has no {name}")

    def call(*arguments):
        try:
            with np.errstate(all="ignore"):
                return function(*arguments) or 0
        except Exception as error:
            traceback.print_exc()
            _explanation.value = repr(error).encode()[:399]
            return FAILED

    if name not in _callbacks:
        function = FUNCTIONS.get(re.sub(r"_v\d$", "", name), missing)
        parameters = inspect.signature(function).parameters.values()
        kinds = [ctypes.c_int if each.annotation is int else ctypes.c_uint64 for each in parameters]
        _callbacks[name] = ctypes.CFUNCTYPE(ctypes.c_uint64, *kinds)(call)
    return ctypes.cast(_callbacks[name], ctypes.c_void_p).value


def _overwrite(address, code):
    start = address - address % mmap.PAGESIZE
    anything = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    size = ctypes.c_size_t(address + len(code) - start)
    if ctypes.CDLL(None).mprotect(ctypes.c_void_p(start), size, anything):
        raise OSError("The stand-in needs memory that can be both written and run.")
    ctypes.memmove(address, code, len(code))


def _redirect(address, name):
    _overwrite(address, struct.pack("<2sQ2s", b"\x48\xb8", _address(name), b"\xff\xe0"))
    _overwritten.append(address)


@atexit.register
def _silence():
    """CuPy frees its memory after Python has lost the functions above."""
    for address in _overwritten:
        _overwrite(address, RETURN_ZERO)


def _symbols(*arguments):
    return subprocess.run(["nm", *arguments], capture_output=True, text=True, check=True).stdout


def _load(soname, names):
    text = "".join(f".globl {n}\n.type {n}, @function\n{n}: .skip 16\n" for n in sorted(names))
    flags = [f"-Wl,-soname,{soname},--default-symver,-z,noexecstack", "-x", "assembler"]
    library = ctypes.CDLL(host_compiler.library(text, *flags))
    for name in names:
        _redirect(ctypes.cast(library[name], ctypes.c_void_p).value, name)


@cache
def link():
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # host_compiler has its own cache
    site = Path(find_spec("cupy").origin).parents[1]
    modules = [*site.glob("cupy_backends/cuda/libs/cu*.so"), *site.glob("cupyx/_cusolver*.so")]
    wanted = re.findall(r" U (\w+)@(libcu(?:blas|solver|sparse)\S+)", _symbols("-D", *modules))
    libraries = {soname: {name for name, own in wanted if own == soname} for _, soname in wanted}
    (major,) = (soname.rpartition(".")[2] for soname in libraries if "cublas" in soname)
    libraries[f"libcublasLt.so.{major}"] = libraries[f"libnvJitLink.so.{major}"] = set()
    libraries[f"libnvrtc.so.{major}"] = {name for name in FUNCTIONS if name.startswith("nvrtc")}
    driver = [name for name in FUNCTIONS if re.match("cu[A-Z]", name)]
    libraries["libcuda.so.1"] = {name + suffix for name in driver for suffix in ("", "_v2")}
    for soname, names in libraries.items():
        _load(soname, names)

    file = import_module("cupy_backends.cuda.api.runtime").__file__
    found = re.findall(r"(\w+) [tT] (cuda[A-Z]\w+|PyInit_runtime)\n", _symbols(file))
    offsets = {name: int(offset, 16) for offset, name in found}
    known = ctypes.cast(ctypes.CDLL(file).PyInit_runtime, ctypes.c_void_p).value
    start = known - offsets.pop("PyInit_runtime")
    for name, offset in offsets.items():
        _redirect(start + offset, name)

    # CUB's reductions come compiled for real devices. CuPy's own are built from source.
    accelerator = import_module("cupy._core._accelerator")
    accelerator.set_routine_accelerators([])
    accelerator.set_reduction_accelerators([])
