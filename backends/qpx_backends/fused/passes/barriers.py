"""Barriers, for threads that share a member: one comes wherever two threads could race."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Block, Buffer, Call, Entry, Fused, Spread, Statement

BARRIER = Call(None, "barrier", ())


class Access(NamedTuple):
    """To a range of slots. Two with the same `owners` meet only within a thread."""

    memory: str | int
    start: int
    stop: int
    writes: bool
    owners: Any = None


def synchronise(body: Sequence[Statement]) -> tuple[Statement, ...]:
    """It comes after the layout, since buffers that share their slots can race too."""
    return _synchronised(body, set())[0]


def _synchronised(
    body: Sequence[Statement], recent: set[Access]
) -> tuple[tuple[Statement, ...], set[Access]]:
    """With the accesses since the last barrier: `recent` before the body, and the result after."""
    result: list[Statement] = []
    at_break: set[Access] = set()
    for statement in body:
        if not isinstance(statement, Block):
            accesses = set(_accesses(statement))
            if any(_race(one, other) for one in accesses for other in recent):
                result.append(BARRIER)
                recent = set()
            recent = recent | accesses
            at_break = recent if isinstance(statement, loops.Break) else at_break
        elif statement.kind == "branch":
            inner, recent = _synchronised(statement.body, recent)
            statement = Block(statement.kind, inner)
        else:
            inner, recent = _synchronised(statement.body, set())
            statement = Block(statement.kind, (BARRIER, *inner))
        result.append(statement)
    return tuple(result), recent | at_break


def _race(one: Access, other: Access) -> bool:
    overlap = one.memory == other.memory and one.start < other.stop and other.start < one.stop
    within_a_thread = one.owners is not None and one.owners == other.owners
    return overlap and (one.writes or other.writes) and not within_a_thread


def _accesses(statement: Any) -> Iterator[Access]:
    if isinstance(statement, Fused):
        for each in statement.body:
            yield from _accesses(each)
    elif isinstance(statement, Call):
        # A later stage loads the outputs that it will store. No two stores meet.
        if statement.routine.startswith("load"):
            yield Access("outputs", 0, 1, writes=False)
        elif statement.routine.startswith("store"):
            yield Access("outputs", 0, 1, writes=True, owners="stores")
        yield from (_access(each, writes=True) for each in _in_memory(statement.target))
        yield from (_access(each, writes=False) for each in _in_memory(statement.operands))
    else:
        axes = loops.find(Spread, statement)  # its first field is its target
        for k, part in enumerate(statement):
            for entry in filter(_in_memory, loops.find(Entry, part)):
                yield _access(entry.buffer, writes=k == 0, owners=_owners(entry, axes))


def _in_memory(item: Any) -> list[Buffer]:
    """The buffers that other threads can see."""
    return [each for each in loops.find(Buffer, item) if each.memory != loops.REGISTERS]


def _access(buffer: Buffer, *, writes: bool, owners: Any = None) -> Access:
    return Access(buffer.memory, buffer.offset, buffer.offset + buffer.slots, writes, owners)


def _owners(entry: Entry, axes: list[Spread]) -> Any:
    """What decides the one thread that touches each address; None if several may touch one."""
    threads = {axis.variable: (axis.ways, axis.every) for axis in axes}
    varying = {axis.variable for axis in axes if axis.ways > 1}
    if not varying <= {step.variable for step in entry.steps} <= threads.keys():
        return None
    steps = tuple((stride, *threads[variable]) for variable, stride in entry.steps)
    return entry.buffer.offset + entry.offset, steps
