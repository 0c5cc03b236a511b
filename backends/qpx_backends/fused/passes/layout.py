"""Liveness and layout: buffers whose lives do not overlap share their slots, to stay in cache."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from qpx_backends.fused.loops import Block, Buffer, Map, Statement, find
from qpx_backends.fused.sizes import Length, Size, estimate

_ALIGNMENT = 16  # slots, so that vectors of single numbers start on a cache line


class Pool(NamedTuple):
    """Cells of one size, side by side."""

    cells: int
    offset: Length
    slots: Length  # of a cell


class Computed(NamedTuple):
    """An offset that depends on a size: that of a cell, counted through `Layout.computed`."""

    number: int


class Layout(NamedTuple):
    slots: Length  # of the whole workspace
    computed: list[Pool]  # the kernel works out the offsets of these cells when it starts


def liveness(body: Sequence[Statement]) -> tuple[dict[Buffer, int], dict[Buffer, int]]:
    """Each buffer's first and last statement. One that enters a loop lives to the loop's end."""
    first: dict[Buffer, int] = {}
    last: dict[Buffer, int] = {}

    def visit(body: Sequence[Statement], time: int) -> int:
        for statement in body:
            start = time = time + 1
            if isinstance(statement, Block):
                time = visit(statement.body, time) + 1
                if statement.kind != "branch":
                    last.update({each: time for each in last if first[each] < start < last[each]})
            else:
                for buffer in find(Buffer, statement):
                    first.setdefault(buffer, time)
                    last[buffer] = time
        return time

    visit(body, 0)
    return first, last


def lay_out(body: Sequence[Statement]) -> Layout:
    """Set each buffer's offset, by a linear scan. A copy takes over a source that dies in it."""
    first, last = liveness(body)
    copies = {loop.target.buffer: loop.source for loop in find(Map, *body) if loop.source}
    cell: dict[Buffer, int] = {}
    busy_until: dict[tuple[Length, bool], list[int]] = defaultdict(list)  # each cell, by pool
    for buffer, born in first.items():
        ends, source = busy_until[_pool_of(buffer)], copies.get(buffer)
        if source and last[source] == born:
            cell[buffer] = cell[source]
        else:
            cell[buffer] = next((k for k, end in enumerate(ends) if end < born), len(ends))
        ends[cell[buffer] : cell[buffer] + 1] = [last[buffer]]

    offsets: dict[tuple[Length, bool], list[Computed | int]] = {}
    total: Length = 0
    computed: list[Pool] = []
    for key in sorted(busy_until, key=lambda key: _order(*key)):
        slots, cells = key[0], len(busy_until[key])
        if isinstance(total + slots, Size):
            before = sum(pool.cells for pool in computed)
            offsets[key] = [Computed(before + k) for k in range(cells)]
            computed.append(Pool(cells, total, slots))
        else:
            offsets[key] = [total + k * slots for k in range(cells)]
        total += cells * slots
        if isinstance(total, int):
            total += -total % _ALIGNMENT
    for buffer in first:
        buffer.offset = offsets[_pool_of(buffer)][cell[buffer]]
    return Layout(total, computed)


def _order(slots: Length, is_real: bool) -> tuple[bool, int, bool]:
    """Fixed sizes first, so that their offsets are constants."""
    return isinstance(slots, Size), estimate(slots), is_real


def _pool_of(buffer: Buffer) -> tuple[Length, bool]:
    """Reals have pools of their own: an integer left in their padding would be a slow subnormal."""
    return buffer.slots, buffer.dtype == "real"
