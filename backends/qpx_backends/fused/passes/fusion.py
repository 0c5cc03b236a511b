"""Loop fusion: maps and reductions over vectors of one length share a loop.

A fused loop costs one call and one counter, its reductions hide each other's latency, and a vector
that nothing else reads stays in a register.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Axis, Block, Buffer, Computation, Entry, Map, Reduce, Statement
from qpx_backends.fused.sizes import same

MOST_BUFFERS = 12  # of one loop, each of which takes a register


def fuse(body: Sequence[Statement]) -> tuple[Statement, ...]:
    """No statement moves past a `Block` or a `Break`."""
    uses = Counter(loops.find(Buffer, *body))

    def fused(body: Sequence[Any]) -> Iterator[Statement]:
        for computes, run in groupby(body, lambda each: isinstance(each, Computation)):
            if computes:
                yield from (_merged(group, uses) for group in _groups(list(run)))
                continue
            for each in run:
                yield Block(each.kind, tuple(fused(each.body))) if isinstance(each, Block) else each

    return tuple(fused(body))


def _vector_axis(statement: Computation) -> Axis | loops.Spread | None:
    """The loop of a statement that can be fused: it writes a whole vector, or reduces one."""
    if isinstance(statement, Map) and len(statement.axes) == 1 and not statement.source:
        (axis,) = statement.axes
        return axis if same(statement.target.buffer.shape, (axis.length,)) else None
    if isinstance(statement, Reduce) and not statement.axes:
        return None if statement.takes_two_passes else statement.over
    return None


def _is_scalar(statement: Computation) -> bool:
    if isinstance(statement, loops.Call):
        return statement.target is not None and not statement.target.shape
    return isinstance(statement, Map) and not statement.axes


def _groups(run: list[Computation]) -> Iterator[list[Computation]]:
    """In their order, but a loop moves up to join an earlier one, as do the scalars it may need."""
    axes, scalar = list(map(_vector_axis, run)), list(map(_is_scalar, run))
    writes = list(map(loops.writes, run))
    touches = [written | loops.reads(each) for written, each in zip(writes, run, strict=True)]

    def dependences(one: int, other: int) -> set[Buffer]:
        return (writes[one] & touches[other]) | (writes[other] & touches[one])

    def can_share_a_loop(one: int, other: int) -> bool:
        """Each dependence must be on just the entry that the loop is at."""
        if not (shared := dependences(one, other)):
            return True
        entries = {
            each for each in loops.find(Entry, run[one], run[other]) if each.buffer in shared
        }
        return len(entries) == len(shared) and all(each.steps for each in entries)

    waiting = list(range(len(run)))
    while waiting:
        first = waiting.pop(0)
        if (axis := axes[first]) is None:
            yield [run[first]]
            continue
        later, waiting, group, touched = waiting, [], [first], set(touches[first])
        for at in later:
            joins = (own := axes[at]) is not None and same(own.length, axis.length)
            joins = joins and len(touched | touches[at]) <= MOST_BUFFERS
            if not (joins or scalar[at]) or any(dependences(other, at) for other in waiting):
                waiting.append(at)
            elif joins and all(can_share_a_loop(other, at) for other in group):
                group.append(at)
                touched |= touches[at]
            elif scalar[at] and not any(dependences(other, at) for other in group):
                yield [run[at]]
            else:
                waiting.append(at)
        yield [run[at] for at in group]


def _merged(group: list[Any], uses: Counter[Buffer]) -> Statement:
    """One loop, in which a vector that is used nowhere else is a register."""
    if len(group) == 1 or (axis := _vector_axis(group[0])) is None:
        return group[0]
    uses_here = Counter(loops.find(Buffer, *group))
    registers = {
        each.target: loops.Register(f"t{k}", each.target.dtype)
        for k, each in enumerate(group)
        if isinstance(each, Map) and uses_here[each.target.buffer] == uses[each.target.buffer]
    }
    return loops.Fused(axis, loops.in_registers(tuple(group), registers))
