"""Liveness and layout: buffers whose lives do not overlap share their slots, to stay in cache."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpx_backends.fused import loops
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
    computed: Sequence[Pool] = ()  # the kernel works out the offsets of these cells when it starts
    shared_slots: int = 0  # of a GPU's shared memory
    registers: int = 0  # slots


@dataclass(eq=False)
class Life:
    """A buffer from its first statement to its last, with the copies that take over its slots."""

    buffers: list[Buffer]
    first: int
    last: int
    uses: float = 0  # how often a member is expected to go through it

    @property
    def slots(self) -> Length:
        return self.buffers[0].slots

    def place(self, offset: Computed | int, memory: str = loops.WORKSPACE) -> None:
        for buffer in self.buffers:
            buffer.offset, buffer.memory = offset, memory


def liveness(body: Sequence[Statement]) -> list[Life]:
    """In the order of their births. A buffer that enters a loop lives to the loop's end."""
    lives: dict[Buffer, Life] = {}

    def visit(body: Sequence[Statement], time: int, frequency: float) -> int:
        for statement in body:
            start = time = time + 1
            if isinstance(statement, Block):
                time = visit(statement.body, time, frequency * loops.FREQUENCY[statement.kind]) + 1
                for life in lives.values() if statement.kind != "branch" else ():
                    life.last = time if life.first < start < life.last else life.last
                continue
            passes = loops.FREQUENCY["loop"] if _is_factorisation(statement) else 1
            for buffer in dict.fromkeys(find(Buffer, statement)):
                if buffer.memory == loops.WORKSPACE:
                    life = lives.setdefault(buffer, Life([buffer], time, time))
                    life.last, life.uses = time, life.uses + frequency * passes
        return time

    visit(body, 0, 1.0)
    for loop in find(Map, *body):
        if loop.source not in lives:
            continue
        source, copy = lives[loop.source], lives[loop.target.buffer]
        if source.last == copy.first:
            source.buffers += copy.buffers
            source.last, source.uses = copy.last, source.uses + copy.uses
            lives[loop.target.buffer] = source
    return list(dict.fromkeys(lives.values()))


def _is_factorisation(statement: Statement) -> bool:
    """A routine from a matrix to a matrix, which is a loop of its own."""
    is_call = isinstance(statement, loops.Call)
    return is_call and sum(len(each.shape) == 2 for each in find(Buffer, statement)) > 1


class Arena:
    """Memory of fixed sizes. Each life goes to the lowest slots that are free throughout."""

    def __init__(self, lives: int) -> None:
        self.taken = np.zeros((lives, 4), np.int64)  # start, stop, first and last of each
        self.count = self.slots = 0

    def offset_for(self, life: Life, capacity: float = np.inf) -> int | None:
        taken = self.taken[: self.count]
        meeting = taken[(taken[:, 2] <= life.last) & (life.first <= taken[:, 3]), :2]
        offset = 0
        for start, stop in sorted(meeting.tolist()):
            if offset + life.slots <= start:
                break
            offset = max(offset, stop)
        if offset + life.slots > capacity:
            return None
        self.taken[self.count] = offset, offset + life.slots, life.first, life.last
        self.count, self.slots = self.count + 1, max(self.slots, offset + life.slots)
        return offset


def largest_first(lives: Iterable[Life]) -> list[Life]:
    """The order that leaves the fewest gaps."""
    return sorted(lives, key=lambda life: -life.slots)


def pack(lives: list[Life], start: int = 0) -> int:
    """Put lives of fixed sizes in the workspace from `start` on, and return where they end."""
    arena = Arena(len(lives))
    for life in largest_first(lives):
        life.place(start + (arena.offset_for(life) or 0))
    return start + arena.slots + -arena.slots % _ALIGNMENT


def lay_out(body: Sequence[Statement]) -> Layout:
    """Set each buffer's offset. Fixed sizes come first, so that their offsets are constants.

    Reals keep apart from the rest: an integer left in their padding would be a slow subnormal.
    Scalars do too, since one in between would cost the arrays their alignment.
    """
    kinds: dict[tuple[Length, bool], list[Life]] = defaultdict(list)
    for life in liveness(body):
        size = life.slots if isinstance(life.slots, Size) else int(life.slots > 1)
        kinds[size, life.buffers[0].dtype == "real"].append(life)
    total: Length = 0
    computed: list[Pool] = []
    for size, is_real in sorted(kinds, key=lambda key: _order(*key)):
        lives = kinds[size, is_real]
        if not isinstance(size, Size):
            total = pack(lives, total)
            continue
        before, ends = sum(pool.cells for pool in computed), list[int]()
        for life in lives:
            cell = next((k for k, end in enumerate(ends) if end < life.first), len(ends))
            ends[cell : cell + 1] = [life.last]
            life.place(Computed(before + cell))
        computed.append(Pool(len(ends), total, size))
        total += len(ends) * size
    return Layout(total, computed)


def _order(slots: Length, is_real: bool) -> tuple[bool, int, bool]:
    return isinstance(slots, Size), estimate(slots), is_real


def without_needless_copies(body: Sequence[Statement]) -> Iterator[Statement]:
    """Leave out each copy that has taken over the slots of its source."""
    for statement in body:
        if isinstance(statement, Block):
            yield Block(statement.kind, tuple(without_needless_copies(statement.body)))
        elif isinstance(statement, Map) and (source := statement.source):
            target = statement.target.buffer
            if (source.memory, source.offset) != (target.memory, target.offset):
                yield statement._replace(source=None)
        else:
            yield statement
