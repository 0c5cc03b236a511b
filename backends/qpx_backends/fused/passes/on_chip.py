"""Layout for threads that share a member: registers, shared memory and the workspace."""

from collections.abc import Sequence

import numpy as np

from qpx_backends.fused.loops import REGISTERS, SHARED, Statement
from qpx_backends.fused.passes.layout import Arena, Layout, Life, largest_first, liveness, pack

_LATENCY = 256  # of a GPU's memory, as the number of entries that a block reads in that time
_ENOUGH = 0.97  # of the gain from the most shared memory


def lay_out_on_chip(body: Sequence[Statement], capacities: Sequence[int]) -> Layout:
    """Scalars go to registers, and the most used arrays to shared memory.

    The less of that a member takes, the more members run at once. So it gets the least of the
    `capacities` that does nearly as well as the largest, and rare branches work in what is left.
    """
    lives = liveness(body)
    scalars = [life for life in lives if not life.buffers[0].shape]
    for k, life in enumerate(scalars):
        life.place(k, REGISTERS)
    arrays = [life for life in lives if life.buffers[0].shape]
    arrays.sort(key=lambda life: -_gain(life) / max(1, life.slots))
    enough = _ENOUGH * sum(map(_gain, _fitting(arrays, max(capacities))))
    for capacity in sorted(capacities):
        if sum(map(_gain, chosen := _fitting(arrays, capacity))) >= enough:
            break
    shared, rest = Arena(len(arrays)), []
    # What is rarely used must not take the room that the gaps cost the others.
    often = [life for life in chosen if life.uses >= 1]
    for life in dict.fromkeys([*largest_first(often), *arrays]):
        if (offset := shared.offset_for(life, capacity)) is None:
            rest.append(life)
        else:
            life.place(offset, SHARED)
    return Layout(pack(rest), (), shared.slots, len(scalars))


def _gain(life: Life) -> float:
    """Outside shared memory, each use of an array waits once, and then a little for each entry."""
    return life.uses * (_LATENCY + life.slots)


def _fitting(lives: list[Life], capacity: int) -> list[Life]:
    """Each in turn that would fit if there were no gaps."""
    chosen, live = [], np.zeros(max((life.last for life in lives), default=0) + 1, np.int64)
    for life in lives:
        during = live[life.first : life.last + 1]
        if during.max() + life.slots <= capacity:
            during += life.slots
            chosen.append(life)
    return chosen
