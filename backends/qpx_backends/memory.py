"""How many members the array path may solve together."""

import math
from typing import Any

from qpx_backends.program import Table

_WORKING_COPIES = 12  # the peak of a method's memory, over that of its inputs
_FRACTION_OF_FREE = 0.5  # the rest is for the results, for fragmentation and for the caller
_MOST_ENTRIES = 2**27  # a longer chunk fills a device no better, and waits for its slowest member


def entries_within(free_bytes: int, itemsize: int) -> int:
    """The `working_entries` of all the members of a chunk, on a device with that much room."""
    return min(_MOST_ENTRIES, int(_FRACTION_OF_FREE * free_bytes) // (_WORKING_COPIES * itemsize))


def working_entries(inputs: Any, rank: int) -> int:
    """What one member's memory grows with: its inputs, shared ones too, and a sparse factor."""
    if isinstance(inputs, tuple):
        return sum(working_entries(item, rank) for item in inputs)
    if isinstance(inputs, Table):
        return inputs.entries
    return math.prod(inputs.shape[rank:]) if hasattr(inputs, "shape") else 0
