"""Two devices whose memory is the host's, and a log of what they are asked to do.

Work is done at once, in the order in which it is asked for.
"""

import ctypes
import threading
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

    def owner(self, address):
        """The device that allocated `address`, or None."""
        with self.lock:
            before = bisect(self._starts, address)
            start = self._starts[before - 1] if before else 0
            block, device = self._blocks.get(start, ((), None))
        return device if address < start + len(block) else None

    def new_stream(self, device):
        with self.lock:
            handle = 0x1000 + len(self.streams)
            self.streams[handle] = device
        return handle

    def launch(self, name, stream, addresses=()):
        """Note a launch. Its stream and memory must be those of the current device."""
        if stream not in DEFAULT_STREAMS and self.streams.get(stream) != self.device:
            raise RuntimeError(f"{name}: stream {stream:#x} is not of device {self.device}")
        if any(self.owner(address) not in (None, self.device) for address in addresses):
            raise RuntimeError(f"{name} runs on device {self.device}, with another's memory")
        for log in self.logs:
            log.launches.append(Launch(name, self.device, stream))

    def count(self, what):
        for log in self.logs:
            setattr(log, what, getattr(log, what) + 1)


machine = Machine()


def put(address, value, kind=ctypes.c_uint64):
    """Return a value through a pointer."""
    kind.from_address(address).value = value


def put_int(address, value):
    put(address, value, ctypes.c_int)
