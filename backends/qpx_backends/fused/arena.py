"""Give each array its slots. Arrays whose lives do not overlap share them, to stay in cache."""

import re
from typing import NamedTuple

OPEN, CLOSE = "{ // loop", "} // loop"
PLACE = re.compile(r"@(\d+)@")


class Copy(NamedTuple):
    """A line that can be left out if the source is not needed afterwards."""

    text: str
    source: int
    target: int

    def __str__(self) -> str:
        return self.text


Line = str | Copy


def allocate(lines: list[Line], sizes: list[int]) -> tuple[list[str], int]:
    """The lines with every `@place@` turned into an offset, and the number of slots in all."""
    first, last = _lives(lines)
    offsets: dict[int, int] = {}
    alive: list[int] = []
    for place in sorted(first, key=first.__getitem__):
        born, line = first[place], lines[first[place]]
        alive = [other for other in alive if last[other] >= born]
        if isinstance(line, Copy) and last[line.source] == born:
            offsets[place] = offsets[line.source]
        else:
            offset = 0
            for other in sorted(alive, key=offsets.__getitem__):
                if offsets[other] - offset >= sizes[place]:
                    break
                offset = max(offset, offsets[other] + sizes[other])
            offsets[place] = offset
        alive.append(place)
    texts = [
        PLACE.sub(lambda match: str(offsets[int(match[1])]), str(line))
        for line in lines
        if not (isinstance(line, Copy) and offsets[line.source] == offsets[line.target])
    ]
    return texts, max(offsets[place] + sizes[place] for place in offsets)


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
