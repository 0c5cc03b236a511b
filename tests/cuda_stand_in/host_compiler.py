"""Build kernel source with g++. The results are kept on disk, so processes share them."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("QPX_STAND_IN_CACHE", HERE.parents[1] / "build" / "stand-in"))
KERNEL = re.compile(r'extern\s+"C"\s+__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)')
# device.h takes the place of these, which need the CUDA toolkit or are slow to read.
REPLACED = re.compile(r"#include [<\"]cupy/(carray|complex|cuda_workaround|atomics|float16)\b.*")
FLAGS = ["-std=c++17", "-O0", "-fPIC", "-w", "-pipe", "-fwrapv", "-fno-exceptions", "-mpopcnt"]
FLAGS += ["-fno-gnu-unique"]  # or all kernels whose argument is a `Job` share the first one's size
EXPORT = """
extern "C" void run_{0}(void **arguments) {{ call_kernel({0}, arguments); }}
extern "C" const long *sizes_{0}() {{ return argument_sizes({0}); }}
"""


def build(source, *flags, name=None):
    """The file that g++ makes of `source`."""
    digest = hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24]
    path = CACHE / digest / name if name else CACHE / f"{digest}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            text, partial = Path(scratch, "source"), Path(scratch, path.name)
            text.write_text(source)
            command = ["g++", *flags, text, "-o", partial]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(done.stderr[:3000])
            partial.replace(path)
    return path


def library(source, *flags):
    return build(source, "-shared", "-fPIC", "-nostdlib", *flags)


@cache
def threads():
    built = library((HERE / "threads.c").read_text(), "-O2", "-x", "c")
    ctypes.CDLL("libm.so.6", ctypes.RTLD_GLOBAL)  # kernels are linked to nothing
    return ctypes.CDLL(built, ctypes.RTLD_GLOBAL)


@cache
def kernel_flags(*more):
    include = Path(find_spec("cupy").origin).parent / "_core" / "include"
    arrays = (include / "cupy" / "carray.cuh").read_text()
    text = (HERE / "device.h").read_text().replace("#include <cupy/carray.cuh>", arrays)
    header = build(text, *FLAGS, *more, "-x", "c++-header", name="device.h.gch")
    return [*FLAGS, *more, "-I", str(include), "-include", str(header.with_suffix("")), "-x", "c++"]


def for_the_host(source):
    """With `run_NAME` and `sizes_NAME` for each kernel."""
    text = REPLACED.sub("", source).replace("__noinline__", "")
    text = re.sub(r'asm volatile\(.*globaltimer.*"=l"\((\w+)\)\)', r"\1 = global_timer()", text)
    text = re.sub(r"extern __shared__ (.*);", r'extern \1 asm("dynamic_shared_memory");', text)
    return text + "".join(map(EXPORT.format, KERNEL.findall(source)))


@cache
def module(source):
    threads()
    return ctypes.CDLL(library(for_the_host(source), *kernel_flags()))
