"""From a graph to C. Every array lives in one block of slots `a`, and a slot is a vector of lanes.

Lines name an array's place as `@number@`; `arena` then decides where each one goes.
"""

import math
import re
from collections.abc import Sequence
from itertools import count

from qpx_backends.fused import schedule
from qpx_backends.fused.arena import CLOSE, OPEN, Copy, Line
from qpx_backends.fused.graph import Block, Node
from qpx_backends.fused.schedule import size

Index = Sequence[str]

_FIELD = {"real": "r", "int": "i", "bool": "i"}
# The first value of a reduction, and how it takes in the next one.
_REDUCTIONS = {
    "sum": (0, "{s} = {s} + {v};"),
    "max": (-math.inf, "{s} = MAX_{dtype}({s}, {v});"),
    "min": (math.inf, "{s} = MIN_{dtype}({s}, {v});"),
    "any": (False, "{s} = {s} | {v};"),
    "all": (True, "{s} = {s} & {v};"),
    "argmax": (-math.inf, "BEST_{dtype}(>, {s}, {s}_at, {v}, k);"),
    "argmin": (math.inf, "BEST_{dtype}(<, {s}, {s}_at, {v}, k);"),
}


def literal(value: float, dtype: str) -> str:
    if dtype == "real":
        text = {"inf": "INF", "-inf": "-INF", "nan": "(INF - INF)"}.get(str(value), float(value))
        return f"REAL({text})"
    number = -int(value) if dtype == "bool" else int(max(-(2**31) + 1, min(value, 2**31 - 1)))
    return f"INT({number})"


def _loops(shape: Sequence[int], body: str) -> str:
    loops = [f"LOOP(i{axis}, {length}) " for axis, length in enumerate(shape) if length > 1]
    return "".join(loops) + body


def _store(shape: Sequence[int], target: str, value: str) -> str:
    if len(shape) == 2:
        return f"LOOP(i0, {shape[0]}) BY_FOUR FOR(i1, {shape[1]}) {target} = {value};"
    return _loops(shape, f"{target} = {value};")


def _index(shape: Sequence[int]) -> list[str]:
    return [f"i{axis}" if length > 1 else "0" for axis, length in enumerate(shape)]


class Printer:
    """Prints what `outputs` need: first the work that members share, then the loop over tiles.

    `shared` lists the inputs that are the same for all members. An output is written to the
    kernel's array at its key.
    """

    def __init__(self, top: Block, outputs: dict[int, Node], shared: set[int]) -> None:
        self.needed = schedule.reachable(outputs.values())
        self.uniform = schedule.uniform_nodes(top, self.needed, shared) if shared else set()
        self.stored = schedule.stored(top, list(outputs.values()), self.needed, self.uniform)
        self.sizes: list[int] = []  # of each place, in slots
        self.places: dict[Node, int] = {}
        self.narrow: dict[Node, int] = {}
        self.lines: list[Line] = []
        self.before_tiles = self.lines
        self.print_nodes([node for node in top.nodes if node in self.uniform])
        self.lines = [f"while (next_tile(job, &tile)) {OPEN}"]
        self.print_nodes([node for node in top.nodes if node not in self.uniform])
        for position, node in outputs.items():
            self.lines.append(f"store_{node.dtype}({self.transfer(node, position)});")
        self.lines = [*self.before_tiles, *self.lines, CLOSE]

    def new_place(self, slots: int) -> int:
        self.sizes.append(slots)
        return len(self.sizes) - 1

    def transfer(self, node: Node, position: int) -> str:
        return f"job, &tile, {position}, {size(node)}, a + @{self.places[node]}@"

    # Expressions

    def entry(self, place: int, node: Node, index: Index) -> str:
        return f"a[@{place}@{_offset(node, index)}].{_FIELD[node.dtype]}"

    def read(self, node: Node, index: Index) -> str:
        """The entry of `node` at an index that it broadcasts to."""
        index = index[len(index) - node.ndim :]
        index = [at if length > 1 else "0" for at, length in zip(index, node.shape, strict=True)]
        if node not in self.places:
            return self.compute(node, index)
        in_tiles = self.lines is not self.before_tiles
        if in_tiles and node in self.uniform and node.ndim == 2 and node.dtype == "real":
            return f"REAL(((real *)(a + @{self.narrowed(node)}@))[0{_offset(node, index)}])"
        return self.entry(self.places[node], node, index)

    def narrowed(self, node: Node) -> int:
        """A shared matrix as plain numbers, which take a fraction of the cache."""
        if node not in self.narrow:
            place = self.narrow[node] = self.new_place(size(node))
            self.before_tiles.append(
                f"narrow({size(node)}, a + @{place}@, a + @{self.places[node]}@);"
            )
        return self.narrow[node]

    def compute(self, node: Node, index: Index) -> str:
        if node.op == "constant":
            return literal(node.detail, node.dtype)
        if node.op == "iota":
            return f"INT({index[0]})"
        if node.op == "view":
            moved = [
                str(offset)
                if axis is None
                else f"({index[axis]}+{offset})"
                if offset
                else index[axis]
                for axis, offset in node.detail
            ]
            return self.read(node.args[0], moved)
        return node.detail.format(*(self.read(arg, index) for arg in node.args))

    # Statements

    def print_nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.op == "block" and node in self.needed:
                self.print_block(node)
            elif node in self.needed and node in self.stored and node.op != "carry":
                place = self.new_place(size(node))
                self.lines += self.statements(node, place)
                self.places[node] = place

    def statements(self, node: Node, place: int) -> list[Line]:
        index = _index(node.shape)
        if node.op == "input":
            self.places[node] = place
            return [f"load_{node.dtype}({self.transfer(node, node.detail)});"]
        if node.op == "call":
            routine, *sizes = node.detail
            arrays = [f"a + @{at}@" for at in (place, *(self.places[arg] for arg in node.args))]
            return [f"{routine}({', '.join(map(str, (*sizes, *arrays)))});"]
        if node.op == "reduce":
            return [self.reduction(node, place)]
        if node.op == "concat":
            lines, start, axis = [], 0, node.detail
            for part in node.args:
                index = _index(part.shape)
                at = [*index[:axis], f"({index[axis]}+{start})", *index[axis + 1 :]]
                body = f"{self.entry(place, node, at)} = {self.read(part, index)};"
                lines.append(_loops(part.shape, body))
                start += part.shape[axis]
            return [*lines]
        return [_store(node.shape, self.entry(place, node, index), self.compute(node, index))]

    def reduction(self, node: Node, place: int) -> str:
        """Several results at once: they share loads, and hide each other's latency."""
        operand, (first, take_in) = node.args[0], _REDUCTIONS[node.detail]
        index, length = _index(node.shape), node.shape[-1] if node.shape else 1
        # Each block loads one operand more than its width, and the last may overlap.
        width = min(range(1, min(length, 8) + 1), key=lambda w: math.ceil(length / w) * (w + 1))
        declared, steps, results = "", "", ""
        for lane, name in zip(range(width), (f"s{k}" for k in count()), strict=False):
            at = [*index[:-1], f"(j+{lane})"] if index else []
            declared += f"lanes_{operand.dtype} {name} = {literal(first, operand.dtype)}; "
            value = self.read(operand, [*at, "k"])
            steps += take_in.format(s=name, v=value, dtype=operand.dtype) + " "
            if node.detail.startswith("arg"):
                name += "_at"
                declared += f"lanes_int {name} = INT(0); "
            results += f"{self.entry(place, node, at)} = {name}; "
        body = f"{{ {declared}LOOP(k, {operand.shape[-1]}) {{ {steps}}} {results}}}"
        return (
            _loops(node.shape[:-1], f"ROLLED BLOCKS(j, {length}, {width}) {body}")
            if index
            else body
        )

    def assignment(self, place: int, node: Node) -> Line:
        index = _index(node.shape)
        text = _store(node.shape, self.entry(place, node, index), self.read(node, index))
        is_copy = node in self.places and f"@{self.places[node]}@" in text
        return Copy(text, self.places[node], place) if is_copy else text

    def print_block(self, node: Node) -> None:
        block: Block = node.detail
        assert block.live is not None
        updates = {}
        for first, carry, update in zip(node.args, block.carries, block.updates, strict=True):
            if carry in self.needed:
                place = self.new_place(size(carry))
                self.lines.append(self.assignment(place, first))
                self.places[carry], updates[place] = place, update
        self.lines.append(f"for (;;) {OPEN}" if block.repeats else "do {")
        self.print_nodes(block.nodes[: block.guard])
        self.lines.append(f"if (!any_lane({self.read(block.live, [])})) break;")
        self.print_nodes(block.nodes[block.guard :])
        self.update_in_place(updates)
        self.lines.append(CLOSE if block.repeats else "} while (0);")

    def update_in_place(self, updates: dict[int, Node]) -> None:
        """Overwrite each carry once nothing else reads it. Break a cycle with a small copy."""
        texts = {place: str(self.assignment(place, node)) for place, node in updates.items()}

        def is_safe(place: int) -> bool:
            own_entries = set(re.findall(rf"@{place}@[^\]]*", texts[place]))
            others = (text for other, text in texts.items() if other != place)
            return len(own_entries) == 1 and not any(f"@{place}@" in text for text in others)

        while texts:
            ready = next(filter(is_safe, texts), None)
            if ready is not None:
                self.lines.append(texts.pop(ready))
                continue
            unsaved = (place for place in texts if updates[place] not in self.places)
            place = min(unsaved, key=lambda place: self.sizes[place])
            node, spare = updates[place], self.new_place(self.sizes[place])
            self.lines.append(self.assignment(spare, node))
            self.places[node] = spare
            texts[place] = str(self.assignment(place, node))


def _offset(node: Node, index: Index) -> str:
    return "".join(
        f"+{at}*{math.prod(node.shape[axis + 1 :])}".removesuffix("*1")
        for axis, at in enumerate(index)
        if node.shape[axis] > 1
    )
