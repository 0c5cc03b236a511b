"""Two devices whose memory is the host's, and a log of what they are asked to do.

Work is done at once, in the order in which it is asked for, unless its stream is being captured.
"""

import ctypes
import threading
import weakref
from bisect import bisect, insort
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

DEVICES = 2
MEMORY_BYTES = 2**33
DEFAULT_STREAMS = (0, 1, 2)  # the null, the legacy and the per-thread stream


class Launch(NamedTuple):
    """A kernel, a routine of cuBLAS or cuSOLVER, or a copy or fill within a device."""

    name: str
    device: int
    stream: int


@dataclass
class Log:
    launches: list[Launch] = field(default_factory=list)
    waits: int = 0  # calls that block the host until the device has caught up
    copies_to_host: int = 0
    copies_to_device: int = 0


class Graph:
    """What was put on a stream during its capture."""

    def __init__(self):
        self.steps = []  # functions that do the work
        self.memory = []  # weak references to all that they point to
        self.destructors = []  # of its user objects
        self.references, self.thread = 1, threading.get_ident()

    def replay(self):
        if any(reference() is None for reference in self.memory):
            raise RuntimeError("the graph points to memory that has been freed")
        for step in self.steps:
            step()

    def release(self):
        self.references -= 1
        while not self.references and self.destructors:
            self.destructors.pop()()


class _Thread(threading.local):
    def __init__(self):
        self.devices = [0]  # the stack of contexts


class Machine:
    def __init__(self):
        self.plugged_in = False
        self.logs = []
        self.lock = threading.RLock()
        self.thread = _Thread()
        self.streams = {}  # handle -> device
        self.captures = {}  # a stream's handle -> its graph so far
        self.lent = weakref.WeakValueDictionary()  # address -> memory that torch has allocated
        self._blocks, self._starts = {}, []  # address -> (bytes, device or None for the host)

    @property
    def device(self):
        return self.thread.devices[-1]

    def allocate(self, size, device):
        block = np.full(size + 512, 0xFF, np.uint8)  # NaN, so that reading it unwritten shows
        block = block[-block.ctypes.data % 512 :][:size]
        with self.lock:
            self._blocks[block.ctypes.data] = (block, device)
            insort(self._starts, block.ctypes.data)
        return block.ctypes.data

    def free(self, address):
        with self.lock:
            if self._blocks.pop(address, None):
                self._starts.remove(address)

    def free_bytes(self):
        own = [block for block, device in list(self._blocks.values()) if device == self.device]
        return MEMORY_BYTES - sum(map(len, own))

    def _block_at(self, address):
        with self.lock:
            before = bisect(self._starts, address)
            start = self._starts[before - 1] if before else 0
            block, device = self._blocks.get(start, ((), None))
        return (block, device) if address < start + len(block) else (None, None)

    def owner(self, address):
        """The device that allocated `address`, or None."""
        return self._block_at(address)[1]

    def new_stream(self, device):
        with self.lock:
            handle = 0x1000 + len(self.streams)
            self.streams[handle] = device
        return handle

    def launch(self, name, stream, addresses=(), work=None):
        """Note a launch, and do its `work`. Its stream and memory must be the current device's."""
        if stream not in DEFAULT_STREAMS and self.streams.get(stream) != self.device:
            raise RuntimeError(f"{name}: stream {stream:#x} is not of device {self.device}")
        if any(self.owner(address) not in (None, self.device) for address in addresses):
            raise RuntimeError(f"{name} runs on device {self.device}, with another's memory")
        for log in self.logs:
            log.launches.append(Launch(name, self.device, stream))
        if stream not in self.captures or work is None:
            self.refuse_in_capture(f"{name} on stream {stream:#x}")
            return work and work()
        graph = self.captures[stream]
        graph.steps.append(work)
        for address in addresses:
            memory = self.lent.get(address, self._block_at(address)[0])
            if memory is not None:
                graph.memory.append(weakref.ref(memory))
        return None

    def refuse_in_capture(self, what):
        """In the capturing thread, this is stricter than any of CUDA's modes of capture."""
        if any(each.thread == threading.get_ident() for each in [*self.captures.values()]):
            raise RuntimeError(f"not allowed during a capture: {what}")

    def count(self, what):
        self.refuse_in_capture(what)
        for log in self.logs:
            setattr(log, what, getattr(log, what) + 1)


machine = Machine()


def put(address, value, kind=ctypes.c_uint64):
    """Return a value through a pointer."""
    kind.from_address(address).value = value


def put_int(address, value):
    put(address, value, ctypes.c_int)
