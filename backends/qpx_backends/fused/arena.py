"""Give each array its slots. Arrays whose lives do not overlap share them, to stay in cache."""

import re
from collections import defaultdict
from typing import NamedTuple

from qpx_backends.fused.sizes import Length, Size, estimate

OPEN, CLOSE = "{ // loop", "} // loop"
PLACE = re.compile(r"@(\d+)@")


class Cell(NamedTuple):
    """The room for one array. Arrays take turns in cells of their own kind only."""

    slots: Length
    is_real: bool = True  # an integer that is read as a real can be subnormal, which is slow


class Copy(NamedTuple):
    """A line that can be left out if the source is not needed afterwards."""

    text: str
    source: int
    target: int

    def __str__(self) -> str:
        return self.text


Line = str | Copy


def allocate(lines: list[Line], cells: list[Cell]) -> tuple[list[str], Length]:
    """The lines with every `@place@` turned into an offset, and the number of slots in all.

    Offsets that depend on a size are worked out by the first lines, into the array `at`.
    """
    first, last = _lives(lines)
    turn: dict[int, int] = {}  # which cell of its kind each place has
    free_after: dict[Cell, list[int]] = defaultdict(list)
    for place in sorted(first, key=first.__getitem__):
        born, line, ends = first[place], lines[first[place]], free_after[cells[place]]
        if isinstance(line, Copy) and last[line.source] == born and line.target == place:
            turn[place] = turn[line.source]
        else:
            turn[place] = next((k for k, end in enumerate(ends) if end < born), len(ends))
        ends[turn[place] : turn[place] + 1] = [last[place]]

    offsets: dict[Cell, list[str]] = {}
    total: Length = 0
    preamble, computed = [], 0
    for cell in sorted(free_after, key=_order):
        count = len(free_after[cell])
        if isinstance(total + cell.slots, Size):
            preamble.append(f"space_out({count}, {total}, {cell.slots}, at + {computed});")
            offsets[cell] = [f"at[{computed + k}]" for k in range(count)]
            computed += count
        else:
            offsets[cell] = [str(total + k * cell.slots) for k in range(count)]
        total += count * cell.slots
        if isinstance(total, int):
            total += -total % 16  # so that vectors of single numbers start on a cache line

    def offset(place: int) -> str:
        return offsets[cells[place]][turn[place]]

    texts = [
        PLACE.sub(lambda match: offset(int(match[1])), str(line))
        for line in lines
        if not (isinstance(line, Copy) and offset(line.source) == offset(line.target))
    ]
    return [f"long at[{computed + 1}];", *preamble, *texts], total


def _order(cell: Cell) -> tuple[bool, int, bool]:
    return isinstance(cell.slots, Size), estimate(cell.slots), cell.is_real


def _lives(lines: list[Line]) -> tuple[dict[int, int], dict[int, int]]:
    """The first and last line of each place. One that enters a loop lives to the loop's end."""
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    open_loops = []
    for number, line in enumerate(map(str, lines)):
        for place in map(int, PLACE.findall(line)):
            first.setdefault(place, number)
            last[place] = number
        if line.endswith(OPEN):
            open_loops.append(number)
        elif line == CLOSE:
            start = open_loops.pop()
            last.update({place: number for place in last if first[place] < start < last[place]})
    return first, last
