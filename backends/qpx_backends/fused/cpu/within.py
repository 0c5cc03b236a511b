"""Print a kernel for one member at a time, with vectors along the last axis of its arrays.

Expressions are the same as with a member in each lane. An index that holds `v` stands for a
vector of neighbouring entries, and an entry without it is repeated in every lane.
"""

import math
import re

from qpx_backends.fused.fusion import Statement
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
_TRANSPOSED = re.compile(r"strided\(&(a\[@\d+@\+v\*[^][]*?)\+i0\], 1\*([^,]*?)\)\.r")
_JOINS = {"sum": "PLUS", "any": "EITHER", "all": "BOTH", "max": "MAX_{}", "min": "MIN_{}"}
_MOST_SIDE_BY_SIDE = 4  # sums that hide each other's latency


def padding(lanes: int) -> int:
    """What rows are a multiple of: whole vectors, and the four rows of blocked.h."""
    return max(lanes, 4)


def _joining(node: Node) -> tuple[str, str]:
    """How a reduction takes in one more value, and the value that changes nothing."""
    kind, dtype = node.detail.removeprefix("arg"), node.args[0].dtype
    return _JOINS[kind].format(dtype), literal(REDUCTIONS[kind][0], dtype)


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
        vector = f"WIDE({slot})" if same(stride, 1) else f"strided(&{slot}, 1*{stride})"
        return f"{vector}.{field}"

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
    ) -> Statement:
        index, (axis, by) = index_over(part.shape), start or (None, 0)
        overhangs_a_row = part.ndim > 1 and axis == part.ndim - 1
        in_vectors = index and index[-1] != "0" and not overhangs_a_row
        index = [*index[:-1], "v"] if in_vectors else index
        at = [shifted(own, by) if k == axis else own for k, own in enumerate(index)]
        target, value = self.entry(place, whole, at), self.read(part, index)
        if not in_vectors:
            text = loops(part.shape, f"{target} = LANE({value}, 0);")
            return Statement(text, place, is_scalar=set(index) <= {"0"})
        head, body = f"VECTORS(v, {part.shape[-1]})", f"{target} = {value};"
        if part.ndim == 1 and not start:
            return Statement(body, place, head)
        if index == ["i0", "v"] and not start:  # the rows are padded, so they can go in blocks
            if turned := _TRANSPOSED.search(body):
                corner, stride = turned[1] + "+i]", f"1*{turned[2]}"
                block = f"TRANSPOSED(i0, {corner}, {stride}, {body.replace(turned[0], 'turned')})"
                return Statement(f"VECTORS(i, {part.shape[0]}) {head} {block}", place)
            if self.depth:
                return Statement(
                    f"STEPS(i, {part.shape[0]}, 4) {head} FOUR_ROWS(i0, {body})", place
                )
        return Statement(loops(part.shape[:-1], f"{head} {body}"), place)

    def along(self, node: Node, place: int, index: Index) -> Statement:
        """One result of a reduction."""
        operand, (join, first) = node.args[0], _joining(node)
        dtype, length = operand.dtype, operand.shape[-1]
        out, value = self.entry(place, node, index), self.read(operand, [*index, "v"])
        if isinstance(length, Size) or length % self.lanes:
            value = f"UP_TO({dtype}, {length}, {value}, {first})"
        if node.detail.startswith("arg"):
            join = {"MAX_real": "LARGER", "MIN_real": "SMALLER"}.get(join, join)  # NaN never wins
            return Statement(
                f"WHERE_BEST({dtype}, {join}, {first}, {out}, {length}, {value})", place
            )
        truth = {"any": "-!!any_lane(s#)", "all": "-!any_lane(~s#)"}.get(node.detail)
        return Statement(
            f"s# = {join}(s#, {value});",
            place,
            f"VECTORS(v, {length})",
            f"lanes_{dtype} s# = {first};",
            f"{out} = {truth};" if truth else f"FOLD({join}, s#) {out} = s#[0];",
        )

    def total(self, node: Node, place: int) -> Statement:
        return self.along(node, place, [])

    def reduction(self, node: Node, place: int) -> str:
        operand, index = node.args[0], index_over(node.shape)
        outer, results, length = index[:-1], node.shape[-1], operand.shape[-1]
        along, down = (self.read(operand, [*outer, *at]) for at in (["(j+l)", "v"], ["v", "k"]))
        out, in_blocks = self.entry(place, node, [*outer, "v"]), index[-1] != "0"
        in_blocks = in_blocks and not node.detail.startswith("arg")
        if in_blocks and down.count("strided(") < along.count("strided("):
            weight = self.row_weight(node)
            matters = f"(LANE({weight}, 0) != 0)" if weight else "1"
            macro, parts = (
                "DOWN_COLUMNS",
                [out, length, results, down, self.width(results), matters],
            )
        elif in_blocks and along.count("@") <= 4:  # longer terms are not worth the time to compile
            macro, parts = "ALONG_ROWS", [out.replace("+v]", "+j]"), results, length, along]
        else:
            one = self.along(node, place, index)
            return loops(node.shape, f"{{ {one.before} {one.head} {one.text} {one.after} }}")
        words = ", ".join(map(str, [operand.dtype, *_joining(node), *parts]))
        return loops(node.shape[:-1], f"{macro}({words})")

    def width(self, length: Length) -> int:
        """How many vectors to sum side by side."""
        if isinstance(length, Size):
            return _MOST_SIDE_BY_SIDE
        vectors = max(1, math.ceil(length / self.lanes))
        return math.ceil(vectors / math.ceil(vectors / (2 * _MOST_SIDE_BY_SIDE)))
