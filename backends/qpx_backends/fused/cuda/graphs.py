"""CUDA graphs: whether a stream is being captured, and keeping alive what its graph points to."""

import ctypes
import sys
from typing import Any

from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.driver import Stream

_LEGACY_STREAMS = (0, 1)  # which cannot be captured
_ACTIVE = 1  # CUstreamCaptureStatus
_NO_DESTRUCTOR_SYNC = _MOVE = 1  # the flags of cuUserObjectCreate and cuGraphRetainUserObject

# By the number of the capture: a word that is 0 while the graph exists, and what is kept for it.
_kept: dict[int, tuple[ctypes.c_int64, list[Any]]] = {}


class CaptureError(RuntimeError):
    """A call needs something that a CUDA graph cannot hold."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"This call cannot be captured in a CUDA graph: {cause}")


def kept_for_graph(stream: Stream) -> list[Any] | None:
    """None unless `stream` is being captured. What is put in the list outlives the graph.

    It is let go at the first call after the graph has been destroyed.
    """
    for number, (destroyed, _) in list(_kept.items()):
        if destroyed.value:
            _kept.pop(number, None)
    if stream.handle in _LEGACY_STREAMS or driver.why_missing("driver"):
        return None
    with driver.current(stream.device):
        status, number, graph, *_ = driver.call("cuStreamGetCaptureInfo", stream.handle)
        if int(status) != _ACTIVE:
            return None
        if int(number) not in _kept:
            _kept[int(number)] = _set_when_destroyed(graph), []
    return _kept[int(number)][1]


def _set_when_destroyed(graph: Any) -> ctypes.c_int64:
    """A word that the driver sets once the graph, its copies and its launches are all gone.

    The driver calls a destructor on a thread of its own, which must not wait for the GIL and may
    outlive Python. So the destructor is C's `time(&word)`, and the word is never freed.
    """
    word = ctypes.c_int64()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(word))
    time = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).time
    destructor = ctypes.cast(time, ctypes.c_void_p).value
    owned = driver.call(
        "cuUserObjectCreate", ctypes.addressof(word), destructor, 1, _NO_DESTRUCTOR_SYNC
    )
    driver.call("cuGraphRetainUserObject", graph, owned, 1, _MOVE)
    return word
