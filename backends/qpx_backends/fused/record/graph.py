"""The recorded program. A `Node` is a traced array, with the operators of the Array API.

Its `op` is one of:
    input     detail: its position among the kernel's arrays
    setting   detail: its position among the kernel's parameters
    clock     whether the call has taken longer than the arg
    constant  detail: a number or a `Size`, the same at every index
    data      known values, which only an exported program has
    iota      its own index
    map       detail: an elementwise operation of the args, which broadcast. It has the Array API's
              name, or is a conversion: from_bool and from_real give an int, and from_int a real
    view      detail: for each axis of the arg, (the axis here or None, an offset)
    reduce    detail: the reduction; it runs over the arg's last axis
    concat    detail: the axis
    call      detail: a `Routine`; the args are its arrays
    block     detail: a `Block`; the args are the first values of its carries
    carry     the value that a block carries; the arg is that block's node
"""

import operator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from qpx_backends.fused.sizes import Length, Size, Symbols, is_natural, same
from qpx_backends.program import Shape

# Functions of math.h that no method needs, but an exported formula may.
OF_MATH_H = ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "ceil", "floor")


class Routine(NamedTuple):
    """A function of the headers: a gather, a factorisation, a solve or a sparse product."""

    name: str
    parameters: tuple[Any, ...]  # lengths and tables
    scratch: Length | None  # the slots that it needs beside its result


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

    @property
    def kind(self) -> Literal["tiles", "loop", "branch"]:
        """The outermost block runs once for each tile of members."""
        return "loop" if self.repeats else "branch" if self.parent else "tiles"

    @cached_property
    def lineage(self) -> list["Block"]:
        """This block and those around it."""
        return [self, *(self.parent.lineage if self.parent else [])]

    @cached_property
    def loops(self) -> int:
        """The depth of loops: how many blocks of the lineage repeat."""
        return sum(block.repeats for block in self.lineage)


class Graph:
    """Nodes in the order of their making. Common subexpressions within a scope are one node."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, symbols.as_array = symbols, lambda size: self.lift(size, "int")
        self.block = self.top = Block()
        self._known: dict[Any, Node] = {}

    def add(self, op: str, args: Any, shape: Shape, dtype: str, detail: Any = None) -> "Node":
        key = (op, *map(id, args), shape, dtype, repr(detail))
        node = self._known.get(key)
        if node is None or op == "clock" or node.block not in self.block.lineage:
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
        step = "real" if value.dtype == "int" else "int"
        return self.lift(self.add("map", [value], value.shape, step, f"from_{value.dtype}"), dtype)

    def call(
        self, routine: str, *args: Any, shape: Shape, dtype: str = "real", scratch: Length = None
    ) -> "Node":
        """A routine of the headers. Its parameters in C are, in this order: the `args` that are
        tables or lengths, the result, the `args` that are arrays, and `scratch` slots if asked.
        """
        arrays = [arg for arg in args if isinstance(arg, Node)]
        parameters = tuple(arg for arg in args if not isinstance(arg, Node))
        return self.add("call", arrays, tuple(shape), dtype, Routine(routine, parameters, scratch))

    def map(self, name: str, *operands: Any, dtype: str = "", result: str = "") -> "Node":
        """An elementwise operation. The operands are promoted to `dtype`, or to their widest."""
        dtype = dtype or widest(operands)
        args = [self.lift(operand, dtype) for operand in operands]
        return self.add("map", args, broadcast(args), result or dtype, name)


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


def _operator(name: str, **kinds: str) -> Any:
    return lambda *operands: operands[0].graph.map(name, *operands, **kinds)


def _both_ways(name: str, **kinds: str) -> Any:
    forward = _operator(name, **kinds)
    return forward, lambda right, left: right.graph.map(name, left, right, **kinds)


@dataclass(eq=False, repr=False)
class Node:
    """One array of one member."""

    graph: Graph
    op: str
    args: tuple["Node", ...]
    shape: Shape
    dtype: str  # "real", "int" or "bool"
    detail: Any
    block: Block

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide", dtype="real")
    __and__, __rand__ = _both_ways("bitwise_and")
    __or__, __ror__ = _both_ways("bitwise_or")
    __xor__, __rxor__ = _both_ways("bitwise_xor")
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = (
        _operator(name, result="bool")
        for name in ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
    )
    __neg__, __invert__ = _operator("negative"), _operator("bitwise_invert")
    __hash__ = object.__hash__
    __array_ufunc__ = None  # a NumPy scalar on the left defers to the reflected operator

    def __bool__(self) -> bool:
        raise TypeError("A traced array has no truth value; use where, cond or while_loop.")

    def __abs__(self) -> "Node":
        if self.dtype == "real":
            return self.graph.map("abs", self)
        return self.graph.map("maximum", self, -self)

    def __mod__(self, divisor: int) -> "Node":
        return self.graph.map("remainder", self, divisor, dtype="int")

    def __pow__(self, exponent: Any) -> "Node":
        if isinstance(exponent, int | float) and exponent in (1, 2, 3, 4):
            return self if exponent == 1 else self ** (exponent - 1) * self
        if isinstance(exponent, float) and exponent == 0.5:
            return self.graph.map("sqrt", self, dtype="real")
        return self.graph.map("pow", self, exponent, dtype="real")

    def __rpow__(self, base: float) -> "Node":
        return self.graph.map("pow", base, self, dtype="real")

    def __matmul__(self, other: "Node") -> "Node":
        if other.ndim == 1:
            return (self * other).reduce("sum")
        return (self[..., None, :] * other.mT).reduce("sum")

    @property
    def ndim(self) -> int:
        return len(self.shape)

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
        """One end of a slice, clipped to the axis. If that depends on a size, assume it fits."""
        end = end if isinstance(end, Size) else operator.index(end)
        end = end + length if is_natural(-1 - end) else end
        if is_natural(end - length) or is_natural(-end):
            return length if is_natural(end - length) else 0
        self.graph.symbols.require(end)
        self.graph.symbols.require(length - end)
        return end
