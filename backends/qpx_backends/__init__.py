"""Arrays, devices, loops, factorisations and the kernel generator. Nothing here knows of QPs."""

from qpx_backends.array import Array, Native
from qpx_backends.base import Backend
from qpx_backends.eager import EagerBackend
from qpx_backends.entry import entry_point
from qpx_backends.program import Mode, Output, Program, Setting
from qpx_backends.registry import get, names, register
from qpx_backends.threads import set_threads

__all__ = [
    "Array",
    "Backend",
    "EagerBackend",
    "Mode",
    "Native",
    "Output",
    "Program",
    "Setting",
    "entry_point",
    "get",
    "names",
    "register",
    "set_threads",
]
