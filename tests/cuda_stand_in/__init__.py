"""A stand-in for two CUDA devices, on which the real CuPy and qpx's own launches run.

    with cuda_stand_in.plugged_in(), cuda_stand_in.watch() as log:
        qpx.solve(problem, backend="cupy")
    print(len(log.launches), log.waits)

docs/gpu.md says what it shows and what it does not.
"""

import ctypes
import platform
import re
import shutil
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.cuda_stand_in.linking import link
from tests.cuda_stand_in.machine import Log, machine


def obstacle():
    """Why the stand-in cannot run here, or None."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "the stand-in needs Linux on x86-64"
    if not (shutil.which("g++") and shutil.which("nm") and find_spec("cupy")):
        return "the stand-in needs g++, nm and CuPy"
    if _cupy_version() < (14, 2):
        return "the stand-in is made for CuPy 14.2, and crashes with 14.0"
    if not link.cache_info().currsize and _has_driver():
        return "the stand-in cannot share a process with NVIDIA's driver"
    return None


@cache
def _cupy_version():
    """Read without importing CuPy, which must not load before the stand-in."""
    site = Path(find_spec("cupy").origin).parent
    return tuple(map(int, re.search(r"(\d+)\.(\d+)", (site / "_version.py").read_text()).groups()))


def _has_driver():
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


@contextmanager
def plugged_in():
    """Within this, CuPy and the driver see two devices. Outside it they see none."""
    link()
    import cupy

    before = machine.plugged_in
    machine.plugged_in, cupy.cuda._available = True, None
    try:
        yield
    finally:
        machine.plugged_in, cupy.cuda._available = before, None


@contextmanager
def watch():
    """A `Log` of the launches, waits and copies within this."""
    machine.logs.append(Log())
    try:
        yield machine.logs[-1]
    finally:
        machine.logs.pop()
