"""The recorded program. A `Node` is a traced array, with the operators of the Array API.

Its `op` is one of:
    input     detail: its position among the kernel's arrays
    setting   detail: its position among the kernel's parameters
    clock     whether the call has taken longer than the arg
    constant  detail: a number or a `Size`, the same at every index
    iota      its own index
    map       detail: a C expression of the args, which broadcast
    view      detail: for each axis of the arg, (the axis here or None, an offset)
    reduce    detail: the reduction; it runs over the arg's last axis
    concat    detail: the axis
    call      detail: a routine of the headers, its leading arguments, and the slots of its scratch
    block     detail: a `Block`; the args are the first values of its carries
    carry     the value that a block carries; the arg is that block's node
"""

import operator
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qpx_backends.fused.sizes import Length, Size, Symbols, is_natural, same
from qpx_backends.program import Shape

_CALLS_A_FUNCTION = re.compile("SQRT|EXP|LOG|POW|MAX_real|MIN_real").match


@dataclass(eq=False)
class Block:
    """A loop or a branch: while (or if) any lane is `live`, carries take the values `updates`."""

    parent: "Block | None" = None
    repeats: bool = False
    nodes: list["Node"] = field(default_factory=list)
    live: "Node | None" = None
    guard: int = 0  # how many of the nodes come before the test of `live`
    carries: list["Node"] = field(default_factory=list)
    updates: list["Node"] = field(default_factory=list)

    def lineage(self) -> list["Block"]:
        """This block and those around it."""
        return [self, *(self.parent.lineage() if self.parent else [])]


class Graph:
    """Nodes in the order of their making. One that would repeat a visible node is that node."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, symbols.as_array = symbols, lambda size: self.lift(size, "int")
        self.block = self.top = Block()
        self._known: dict[Any, Node] = {}

    def add(self, op: str, args: Any, shape: Shape, dtype: str, detail: Any = None) -> "Node":
        key = (op, *map(id, args), shape, dtype, repr(detail))
        node = self._known.get(key)
        if node is None or op == "clock" or node.block not in self.block.lineage():
            node = self._known[key] = Node(self, op, tuple(args), shape, dtype, detail, self.block)
            self.block.nodes.append(node)
        return node

    def lift(self, value: Any, dtype: str) -> "Node":
        """A node of that dtype, from a node or a Python number."""
        if isinstance(value, Size):
            return self.add("constant", (), (), dtype, bool(value) if dtype == "bool" else value)
        if not isinstance(value, Node):
            number = {"real": float, "int": int, "bool": bool}[dtype](value)
            return self.add("constant", (), (), dtype, number)
        if value.dtype == dtype:
            return value
        if dtype == "bool":
            return value != 0
        cast = {"bool": "(-{0})", "int": "TO_REAL({0})", "real": "TO_INT({0})"}[value.dtype]
        step = "real" if value.dtype == "int" else "int"
        return self.lift(self.add("map", [value], value.shape, step, cast), dtype)

    def map(self, code: str, *operands: Any, dtype: str = "", result: str = "") -> "Node":
        """An elementwise expression. The operands are promoted to `dtype`, or to their widest."""
        dtype = dtype or widest(operands)
        args = [self.lift(operand, dtype) for operand in operands]
        return self.add("map", args, broadcast(args), result or dtype, code)


def widest(operands: Any) -> str:
    """The dtype that nodes and Python numbers promote to."""
    kinds = {
        operand.dtype
        if isinstance(operand, Node)
        else {bool: "bool", int: "int", Size: "int"}.get(type(operand), "real")
        for operand in operands
    }
    return next(kind for kind in ("real", "int", "bool") if kind in kinds)


def broadcast(nodes: Any) -> Shape:
    """The shape that nodes broadcast to. Lengths that are not the number 1 must be equal."""
    shape = [1] * max(node.ndim for node in nodes)
    for node in nodes:
        for axis, length in enumerate(node.shape, len(shape) - node.ndim):
            if same(shape[axis], 1):
                shape[axis] = length
            elif not same(length, 1):
                node.graph.symbols.unify(shape[axis], length)
    return tuple(shape)


def _operator(code: str, **kinds: str) -> Any:
    return lambda *operands: operands[0].graph.map(code, *operands, **kinds)


def _both_ways(symbol: str, **kinds: str) -> Any:
    forward, reflected = f"({{0}} {symbol} {{1}})", f"({{1}} {symbol} {{0}})"
    return _operator(forward, **kinds), _operator(reflected, **kinds)


@dataclass(eq=False, repr=False)
class Node:
    """A truth value is 0 or -1 in every bit, so that masks combine and select bitwise."""

    graph: Graph
    op: str
    args: tuple["Node", ...]
    shape: Shape
    dtype: str  # "real", "int" or "bool"
    detail: Any
    block: Block

    __add__, __radd__ = _both_ways("+")
    __sub__, __rsub__ = _both_ways("-")
    __mul__, __rmul__ = _both_ways("*")
    __truediv__, __rtruediv__ = _both_ways("/", dtype="real")
    __and__, __rand__ = _both_ways("&")
    __or__, __ror__ = _both_ways("|")
    __xor__, __rxor__ = _both_ways("^")
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = (
        _operator(f"MASK({{0}} {symbol} {{1}})", result="bool")
        for symbol in ("<", "<=", ">", ">=", "==", "!=")
    )
    __neg__, __invert__ = _operator("(-{0})"), _operator("(~{0})")
    __hash__ = object.__hash__
    __array_ufunc__ = None  # a NumPy scalar on the left defers to the reflected operator

    def __bool__(self) -> bool:
        raise TypeError("A traced array has no truth value; use where, cond or while_loop.")

    def __abs__(self) -> "Node":
        code = "ABS({0})" if self.dtype == "real" else "MAX_int({0}, -{0})"
        return self.graph.map(code, self)

    def __mod__(self, divisor: int) -> "Node":
        return self.graph.map("({0} % {1})", self, divisor, dtype="int")

    def __pow__(self, exponent: Any) -> "Node":
        if isinstance(exponent, int | float) and exponent in (1, 2, 3, 4):
            return self if exponent == 1 else self ** (exponent - 1) * self
        if isinstance(exponent, float) and exponent == 0.5:
            return self.graph.map("SQRT({0})", self, dtype="real")
        return self.graph.map("POW({0}, {1})", self, exponent, dtype="real")

    def __rpow__(self, base: float) -> "Node":
        return self.graph.map("POW({1}, {0})", self, base, dtype="real")

    def __matmul__(self, other: "Node") -> "Node":
        if other.ndim == 1:
            return (self * other).reduce("sum")
        return (self[..., None, :] * other.mT).reduce("sum")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def is_constant(self) -> bool:
        """Whether the C compiler can work it out."""
        if self.op == "constant":
            return not isinstance(self.detail, Size)
        is_plain = self.op == "view" or (self.op == "map" and not _CALLS_A_FUNCTION(self.detail))
        return is_plain and all(arg.is_constant for arg in self.args)

    @property
    def mT(self) -> "Node":
        return self.axis_last(-2)

    def view(self, shape: Any, sources: Any) -> "Node":
        shape, sources = tuple(shape), tuple(sources)
        unmoved = all(at == axis and same(start, 0) for axis, (at, start) in enumerate(sources))
        if unmoved and same(shape, self.shape):
            return self
        return self.graph.add("view", [self], shape, self.dtype, sources)

    def axis_last(self, axis: int) -> "Node":
        order = list(range(self.ndim))
        order.append(order.pop(axis))
        sources = [(order.index(own), 0) for own in range(self.ndim)]
        return self.view([self.shape[own] for own in order], sources)

    def broadcast_to(self, shape: Shape) -> "Node":
        added = len(shape) - self.ndim
        sources: list[tuple[int | None, Length]] = []
        for axis, own in enumerate(self.shape, added):
            if stays := same(own, shape[axis]) or not same(own, 1):
                self.graph.symbols.unify(shape[axis], own)
            sources.append((axis if stays else None, 0))
        return self.view(shape, sources)

    def reduce(self, kind: str) -> "Node":
        dtype = "int" if kind.startswith("arg") else self.dtype
        return self.graph.add("reduce", [self], self.shape[:-1], dtype, kind)

    def __getitem__(self, key: Any) -> "Node":
        items = list(key) if isinstance(key, tuple) else [key]
        if Ellipsis not in items:
            items.append(Ellipsis)
        named = sum(item is not None for item in items) - 1
        at = items.index(Ellipsis)
        items[at : at + 1] = [slice(None)] * (self.ndim - named)
        shape: list[Length] = []
        sources: list[tuple[int | None, Length]] = []
        for item in items:
            if item is None:
                shape.append(1)
                continue
            length, require = self.shape[len(sources)], self.graph.symbols.require
            if not isinstance(item, slice):
                index = item if isinstance(item, Size) else operator.index(item)
                index = index + length if is_natural(-1 - index) else index
                require(index)
                require(length - 1 - index)
                sources.append((None, index))
            elif item.step in (None, 1):
                start = 0 if item.start is None else self._within(item.start, length)
                stop = length if item.stop is None else self._within(item.stop, length)
                stop = start if is_natural(start - stop) else stop
                require(stop - start)
                sources.append((len(shape), start))
                shape.append(stop - start)
            else:
                raise NotImplementedError("A kernel takes slices with a step of 1 only.")
        return self.view(shape, sources)

    def _within(self, end: Length, length: Length) -> Length:
        """One end of a slice. If only the run can tell whether it overshoots, it must not."""
        end = end if isinstance(end, Size) else operator.index(end)
        end = end + length if is_natural(-1 - end) else end
        if is_natural(end - length) or is_natural(-end):
            return length if is_natural(end - length) else 0
        self.graph.symbols.require(end)
        self.graph.symbols.require(length - end)
        return end
