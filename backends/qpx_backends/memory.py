"""How many members the array path may solve together, and whether there is room for one."""

import math
import re
import sys
from pathlib import Path
from typing import Any

from qpx_backends import cgroups
from qpx_backends.program import Table

_WORKING_COPIES = 12  # the peak of a method's memory, over that of its inputs
_FRACTION_OF_FREE = 0.5  # the rest is for the results, for fragmentation and for the caller
_MOST_ENTRIES = 2**27  # a longer chunk fills a device no better, and waits for its slowest member
_PROC = Path("/proc")


def entries_within(free_bytes: int, itemsize: int) -> int:
    """The `working_entries` of all the members of a chunk, on a device with that much room."""
    return min(_MOST_ENTRIES, int(_FRACTION_OF_FREE * free_bytes) // (_WORKING_COPIES * itemsize))


def working_entries(inputs: Any, rank: int) -> int:
    """What one member's memory grows with: its inputs, shared ones too, and a sparse factor."""
    if isinstance(inputs, tuple):
        return sum(working_entries(item, rank) for item in inputs)
    if isinstance(inputs, Table):
        return inputs.array_entries
    return math.prod(inputs.shape[rank:]) if hasattr(inputs, "shape") else 0


def room_on_host() -> tuple[float, str]:
    """The most bytes that this process could still get, and what sets that limit.

    Other processes are not counted, since they may give theirs back. Only Linux is asked:
    macOS and Windows add swap as they need it.
    """
    if sys.platform != "linux":
        return math.inf, ""
    import resource

    own, machine = _sizes("self/status"), _sizes("meminfo")
    swap, resident = machine.get("SwapFree", 0), own.get("RssAnon", 0)
    rooms = [
        (machine.get("MemTotal", math.inf) + swap - resident, "the machine's memory"),
        (cgroups.memory_limit() + swap - resident, "the memory limit of its cgroup"),
    ]
    for kind, used, name in [
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append((limit - own.get(used, 0), name))
    return min(rooms)


def _sizes(file: str) -> dict[str, int]:
    """The fields of a file of /proc that are sizes, in bytes."""
    try:
        text = (_PROC / file).read_text(encoding="latin-1")
    except OSError:
        return {}
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
