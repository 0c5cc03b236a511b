"""Outlining: each loop becomes a function of its buffers and sizes.

Small functions compile in half the time, a loop that recurs is compiled once, and the compiler
learns that the buffers do not overlap.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Block, Buffer, Statement, Step
from qpx_backends.fused.sizes import Length, Size, may_be_zero, same


class Function(NamedTuple):
    """A loop with the names of parameters in place of its buffers and sizes."""

    buffers: tuple[str, ...]
    sizes: tuple[str, ...]
    loop: Statement
    written: frozenset[str]  # among the buffers


def outline(body: Sequence[Statement]) -> tuple[dict[Function, str], tuple[Statement, ...]]:
    """Each function's name, and the body with calls of them. It comes after the layout."""
    names: dict[Function, str] = {}

    def outlined(body: Sequence[Statement]) -> Iterator[Statement]:
        for statement in body:
            if isinstance(statement, Block):
                yield Block(statement.kind, tuple(outlined(statement.body)))
            elif _is_loop(statement):
                function, arguments = _abstracted(statement)
                name = names.setdefault(function, f"loop{len(names)}")
                yield loops.Call(None, name, arguments, unless_empty=_often_zero(statement))
            else:
                yield statement

    return names, tuple(outlined(body))


def _is_loop(statement: Statement) -> bool:
    if isinstance(statement, loops.Map):
        return bool(statement.axes)
    return isinstance(statement, loops.Fused | loops.Reduce | loops.Product)


def _often_zero(loop: Statement) -> Length:
    """The length of a loop that writes one piece of a vector, if that piece may be absent."""
    if not isinstance(loop, loops.Map | loops.Product):
        return None
    length = loop.axes[0].length if isinstance(loop, loops.Map) else loop.results.length
    is_piece = may_be_zero(length) and not same(loop.target.buffer.shape[0], length)
    return length if is_piece and len(loop.target.buffer.shape) == 1 else None


def _abstracted(loop: Statement) -> tuple[Function, tuple[Any, ...]]:
    """Equal strides share a parameter. No other sizes do, so a square matrix is no new case."""
    buffers: dict[Buffer, str] = {}
    sizes: dict[str, Size] = {}
    strides: dict[Size, str] = {}

    def buffer(part: Buffer) -> str:
        return buffers.setdefault(part, f"p{len(buffers)}")

    def size(part: Size) -> str:
        if isinstance(loop, loops.Fused) and sizes and same(part, loop.axis.length):
            return "m0"  # each of its statements has this length
        sizes[name := f"m{len(sizes)}"] = part
        return name

    def step(part: Step) -> Step:
        if not isinstance(part.stride, Size):
            return part
        if part.stride not in strides:
            strides[part.stride] = size(part.stride)
        return Step(part.variable, strides[part.stride])

    abstract = loops.rewrite(loop, {Buffer: buffer, Size: size, Step: step})
    parts: Any = loop.body if isinstance(loop, loops.Fused) else [loop]
    written = loops.find(Buffer, *((each.target, getattr(each, "scratch", None)) for each in parts))
    names = tuple(buffers.values()), tuple(sizes)
    return Function(*names, abstract, frozenset(map(buffer, written))), (*buffers, *sizes.values())
