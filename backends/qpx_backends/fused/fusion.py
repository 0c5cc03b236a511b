"""Statements, and the merging of those that run over vectors of one length into one loop.

A merged loop costs one call and one count, its reductions hide each other's latency, and a vector
that nothing else reads stays in a register.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from qpx_backends.fused.arena import PLACE, Copy, Line

_MOST_PLACES = 12  # of one loop, each of which takes a register


class Statement(NamedTuple):
    """Writes one place. With a `head`, `text` is the body of that loop over a vector."""

    text: str
    target: int
    head: str = ""
    before: str = ""  # a reduction's start and end; `#` stands for a number of its own
    after: str = ""
    is_scalar: bool = False
    source: int | None = None  # if it does nothing but copy this place

    def __str__(self) -> str:
        return f"{self.before} {self.text} {self.after}"

    @property
    def places(self) -> set[int]:
        return set(map(int, PLACE.findall(str(self))))


def fuse(lines: list[Statement | str]) -> list[Line]:
    """Statements move only between the plain lines, which hold the control flow."""
    uses = Counter(place for line in lines for place in set(map(int, PLACE.findall(str(line)))))
    fused: list[Line] = []
    for is_plain, run in groupby(lines, lambda line: isinstance(line, str)):
        if is_plain:
            fused += map(str, run)
        else:
            fused += (_joined(group, uses) for group in _groups(list(run)))  # type: ignore[arg-type]
    return fused


def _groups(run: list[Statement]) -> Iterator[list[Statement]]:
    """In their order, but for the loops that can join an earlier one and the scalars they need."""
    places = [statement.places for statement in run]

    def conflicts(one: int, other: int) -> set[int]:
        return {run[one].target, run[other].target} & places[one] & places[other]

    def can_follow(earlier: int, later: int) -> bool:
        """Within one loop, which holds if both touch only the entry that the loop is at."""
        texts = f"{run[earlier]} {run[later]}"
        spellings = (re.findall(rf"@{at}@[^\]]*", texts) for at in conflicts(earlier, later))
        return all(len(set(found)) == 1 and found[0][-1] != "@" for found in spellings)

    waiting = list(range(len(run)))
    while waiting:
        first, *later = waiting
        group, waiting, touched = [first], [], set(places[first])
        merges = run[first].head and run[first].source is None
        for at in later:
            statement = run[at]
            joins = statement.head == run[first].head and statement.source is None
            joins = joins and len(touched | places[at]) <= _MOST_PLACES
            moves = merges and (joins or statement.is_scalar)
            if not moves or any(conflicts(other, at) for other in waiting):
                waiting.append(at)
            elif joins and all(can_follow(other, at) for other in group):
                group.append(at)
                touched |= places[at]
            elif statement.is_scalar and not any(conflicts(other, at) for other in group):
                yield [statement]
            else:
                waiting.append(at)
        yield [run[at] for at in group]


def _joined(group: list[Statement], uses: Counter[int]) -> Line:
    first = group[0]
    before, body, after = (
        " ".join(getattr(each, part).replace("#", str(k)) for k, each in enumerate(group)).strip()
        for part in ("before", "text", "after")
    )
    for k, each in enumerate(group):
        is_local = sum(each.target in other.places for other in group) == uses[each.target]
        if is_local and first.head and not each.after:
            entry = each.text.partition(" = ")[0]
            kind = "real" if entry.endswith(".r") else "int"
            body = f"lanes_{kind} t{k}; {body.replace(entry, f't{k}')}"
    text = f"{before} {first.head} {{ {body} }} {after}".strip() if first.head else body
    return text if first.source is None else Copy(text, first.source, first.target)
