"""Print a kernel for one member at a time, with vectors along the last axis of its arrays.

Expressions are the same as with a member in each lane. An index that holds `v` stands for a
vector of neighbouring entries, and an entry without it is repeated in every lane.
"""

import math
import re

from qpx_backends.fused.graph import Block, Node
from qpx_backends.fused.printer import (
    FIELD,
    REDUCTIONS,
    Index,
    Printer,
    index_over,
    literal,
    loops,
    shifted,
)
from qpx_backends.fused.sizes import Length, Size, same
from qpx_backends.program import Shape

_IS_VECTOR = re.compile(r"\bv\b").search
_JOINS = {"sum": "PLUS", "any": "EITHER", "all": "BOTH", "max": "MAX_{}", "min": "MIN_{}"}
_MOST_SIDE_BY_SIDE = 4  # sums that hide each other's latency


def padding(lanes: int) -> int:
    """What rows are a multiple of: whole vectors, and the four rows of blocked.h."""
    return max(lanes, 4)


class WithinPrinter(Printer):
    """The macros that it prints are in within.h."""

    headers = ("cpu/within.h", "cpu/blocked.h")

    def __init__(self, top: Block, outputs: dict[int, Node], shared: set[int], lanes: int) -> None:
        self.lanes, self.strides = lanes, {1}
        super().__init__(top, outputs, shared)

    def padded(self, length: Length) -> Length:
        if isinstance(length, Size):
            return length.symbols.symbol(f"PADDED({length.code})")
        return length + -length % padding(self.lanes)

    def room(self, shape: Shape) -> Shape:
        if len(shape) == 1:  # the last part of a `concat` may end with a vector that overhangs
            return (self.padded(shape[0]) + self.lanes,)
        kept = 0 if len(shape) == 2 else -1
        room = (*shape[:kept], *map(self.padded, shape[kept:]))
        self.strides.add(math.prod(room[1:]))
        return room

    def overhang(self) -> Length:
        return 2 * self.lanes * sum(sorted(self.strides, key=str))

    def transfer(self, node: Node, position: int) -> str:
        rows, columns = math.prod(node.shape[:-1]), math.prod(node.shape[-1:])
        return f"job, &tile, {position}, {rows}, {columns}, a + @{self.places[node]}@"

    def entry(self, place: int, node: Node, index: Index) -> str:
        slot, field = f"a[@{place}@{self.offset(node, index)}]", FIELD[node.dtype]
        moving = [axis for axis, at in enumerate(index) if _IS_VECTOR(at)]
        if not moving:
            return f"{slot}.{field}"
        stride = sum(math.prod(self.room(node.shape)[axis + 1 :]) for axis in moving)
        return f"WIDE({slot}).{field}" if same(stride, 1) else f"strided(&{slot}, {stride}).{field}"

    def load(self, node: Node, index: Index) -> str:
        entry = self.entry(self.places[node], node, index)
        if any(map(_IS_VECTOR, index)):
            return entry
        return f"REAL({entry})" if node.dtype == "real" else f"INT({entry})"

    def position(self, at: str) -> str:
        return f"NUMBERS({at})" if _IS_VECTOR(at) else f"INT({at})"

    def is_live(self, mask: Node) -> str:
        return self.entry(self.places[mask], mask, [])

    def fill(
        self, place: int, whole: Node, part: Node, start: tuple[int, Length] | None = None
    ) -> str:
        index, (axis, by) = index_over(part.shape), start or (None, 0)
        overhangs_a_row = part.ndim > 1 and axis == part.ndim - 1
        in_vectors = index and index[-1] != "0" and not overhangs_a_row
        index = [*index[:-1], "v"] if in_vectors else index
        at = [shifted(own, by) if k == axis else own for k, own in enumerate(index)]
        target, value = self.entry(place, whole, at), self.read(part, index)
        if in_vectors:
            return loops(part.shape[:-1], f"VECTORS(v, {part.shape[-1]}) {target} = {value};")
        return loops(part.shape, f"{target} = LANE({value}, 0);")

    def reduction(self, node: Node, place: int) -> str:
        operand, kind, index = node.args[0], node.detail.removeprefix("arg"), index_over(node.shape)
        dtype, length = operand.dtype, operand.shape[-1]
        join, first = _JOINS[kind].format(dtype), literal(REDUCTIONS[kind][0], dtype)
        if kind != node.detail or not index or index[-1] == "0":
            macro = f"ALONG({dtype}, {join}"
            if kind != node.detail:
                macro = f"WHERE_BEST({dtype}, {join}, {'>' if kind == 'max' else '<'}"
            out, value = self.entry(place, node, index), self.read(operand, [*index, "v"])
            return loops(node.shape, f"{macro}, {first}, {out}, {length}, {value})")

        outer, results, common = index[:-1], node.shape[-1], f"{dtype}, {join}, {first}"
        along, down = (self.read(operand, [*outer, *at]) for at in (["(j+l)", "v"], ["v", "k"]))
        out = self.entry(place, node, [*outer, "v"])
        if along.count("strided(") <= down.count("strided("):
            macro, parts = "ALONG_ROWS", [out.replace("+v]", "+j]"), results, length, along]
        else:
            matters = self.matters(operand, [*outer, "v", "k"]) if kind == "sum" else "1"
            parts = [out, length, results, down, self.width(results), matters]
            macro = "DOWN_COLUMNS"
        return loops(node.shape[:-1], f"{macro}({common}, {', '.join(map(str, parts))})")

    def width(self, length: Length) -> int:
        """How many vectors to sum side by side."""
        if isinstance(length, Size):
            return _MOST_SIDE_BY_SIDE
        vectors = max(1, math.ceil(length / self.lanes))
        return math.ceil(vectors / math.ceil(vectors / (2 * _MOST_SIDE_BY_SIDE)))

    def matters(self, term: Node, index: Index) -> str:
        """Whether a row of a sum counts. It does not if it has a factor of 0."""
        if term not in self.places and term.op == "map" and term.detail == "({0} * {1})":
            for factor in (self.read(arg, index) for arg in term.args):
                if not _IS_VECTOR(factor):
                    return f"(LANE({factor}, 0) != 0)"
        return "1"
