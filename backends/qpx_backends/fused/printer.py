"""From a graph to C. Every array lives in one block of slots `a`, and a slot is a vector of lanes.

Lines name an array's place as `@number@`; `arena` then decides where each one goes.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from qpx_backends.fused import schedule
from qpx_backends.fused.arena import CLOSE, OPEN, Cell
from qpx_backends.fused.fusion import Statement
from qpx_backends.fused.graph import Block, Node
from qpx_backends.fused.signature import TableSymbol
from qpx_backends.fused.sizes import Length, Size, estimate, same
from qpx_backends.program import Shape

Index = Sequence[str]

FIELD = {"real": "r", "int": "i", "bool": "i"}
# The first value of a reduction, and how it takes in the next one.
REDUCTIONS = {
    "sum": (0, "{s} = {s} + {v};"),
    "max": (-math.inf, "{s} = MAX_{dtype}({s}, {v});"),
    "min": (math.inf, "{s} = MIN_{dtype}({s}, {v});"),
    "any": (False, "{s} = {s} | {v};"),
    "all": (True, "{s} = {s} & {v};"),
    "argmax": (-math.inf, "BEST_{dtype}(>, {s}, {s}_at, {v}, {k});"),
    "argmin": (math.inf, "BEST_{dtype}(<, {s}, {s}_at, {v}, {k});"),
}


def literal(value: float | Size, dtype: str) -> str:
    if isinstance(value, Size):
        return f"{dtype.upper()}({value})"
    if dtype == "real":
        text = {"inf": "INF", "-inf": "-INF", "nan": "(INF - INF)"}.get(str(value), float(value))
        return f"REAL({text})"
    number = -int(value) if dtype == "bool" else int(max(-(2**31) + 1, min(value, 2**31 - 1)))
    return f"INT({number})"


def loops(shape: Shape, body: str) -> str:
    heads = [f"LOOP(i{axis}, {n}) " for axis, n in enumerate(shape) if not same(n, 1)]
    return "".join(heads) + body


def index_over(shape: Shape) -> list[str]:
    return ["0" if same(length, 1) else f"i{axis}" for axis, length in enumerate(shape)]


def shifted(at: str, by: Length) -> str:
    return at if same(by, 0) else f"({at}+{by})"


class Printer:
    """Prints what `outputs` need: first the work that members share, then the loop over tiles.

    `shared` lists the inputs that are the same for all members. An output is written to the
    kernel's array at its key.
    """

    headers: tuple[str, ...] = ("dense.h",)  # the routines that it calls

    def __init__(self, top: Block, outputs: dict[int, Node], shared: set[int]) -> None:
        self.needed = schedule.reachable(outputs.values())
        self.uniform = schedule.uniform_nodes(top, self.needed, shared) if shared else set()
        self.stored = schedule.stored(top, list(outputs.values()), self.needed, self.uniform)
        self.cells: list[Cell] = []  # of each place
        self.places: dict[Node, int] = {}
        self.narrow: dict[Node, int] = {}
        self.depth = 0  # of the loops around the line that is being printed
        self.lines: list[Statement | str] = []
        self.before_tiles = self.lines
        self.print_nodes([node for node in top.nodes if node in self.uniform])
        self.lines = [f"while (next_tile(job, &tile)) {OPEN}"]
        self.print_nodes([node for node in top.nodes if node not in self.uniform])
        for position, node in outputs.items():
            self.lines.append(f"store_{node.dtype}({self.transfer(node, position)});")
        self.lines = [*self.before_tiles, *self.lines, CLOSE]

    # Memory

    def room(self, shape: Shape) -> Shape:
        """The shape that an array takes up."""
        return shape

    def overhang(self) -> Length:
        """How far past the last array a loop may read."""
        return 0

    def new_place(self, shape: Shape, dtype: str = "real") -> int:
        self.cells.append(Cell(math.prod(self.room(shape)), dtype == "real"))
        return len(self.cells) - 1

    def offset(self, node: Node, index: Index) -> str:
        room = self.room(node.shape)
        return "".join(
            f"+{at}*{math.prod(room[axis + 1 :])}".removesuffix("*1")
            for axis, at in enumerate(index)
            if not same(node.shape[axis], 1)
        )

    def transfer(self, node: Node, position: int) -> str:
        return f"job, &tile, {position}, {math.prod(node.shape)}, a + @{self.places[node]}@"

    # Expressions

    def entry(self, place: int, node: Node, index: Index) -> str:
        return f"a[@{place}@{self.offset(node, index)}].{FIELD[node.dtype]}"

    def read(self, node: Node, index: Index) -> str:
        """The entry of `node` at an index that it broadcasts to."""
        index = index[len(index) - node.ndim :]
        index = ["0" if same(n, 1) else at for at, n in zip(index, node.shape, strict=True)]
        return self.load(node, index) if node in self.places else self.compute(node, index)

    def load(self, node: Node, index: Index) -> str:
        in_tiles = self.lines is not self.before_tiles
        if in_tiles and node in self.uniform and node.ndim == 2 and node.dtype == "real":
            return f"REAL(((real *)(a + @{self.narrowed(node)}@))[0{self.offset(node, index)}])"
        return self.entry(self.places[node], node, index)

    def narrowed(self, node: Node) -> int:
        """A shared matrix as plain numbers, which take a fraction of the cache."""
        if node not in self.narrow:
            place = self.narrow[node] = self.new_place(node.shape)
            self.before_tiles.append(
                f"narrow({math.prod(node.shape)}, a + @{place}@, a + @{self.places[node]}@);"
            )
        return self.narrow[node]

    def position(self, at: str) -> str:
        """An index as a value."""
        return f"INT({at})"

    def is_live(self, mask: Node) -> str:
        return f"any_lane({self.read(mask, [])})"

    def compute(self, node: Node, index: Index) -> str:
        if node.op == "constant":
            return literal(node.detail, node.dtype)
        if node.op == "setting":
            return f"SETTING(job, {node.detail})"
        if node.op == "clock":
            return f"OVERDUE(job, {self.read(node.args[0], [])})"
        if node.op == "iota":
            return self.position(index[0])
        if node.op == "view":
            moved = [
                str(start) if axis is None else shifted(index[axis], start)
                for axis, start in node.detail
            ]
            return self.read(node.args[0], moved)
        return node.detail.format(*(self.read(arg, index) for arg in node.args))

    # Statements

    def print_nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.op == "block" and node in self.needed:
                self.print_block(node)
            elif node in self.needed and node in self.stored and node.op != "carry":
                place = self.new_place(node.shape, node.dtype)
                self.lines += self.statements(node, place)
                self.places[node] = place

    def statements(self, node: Node, place: int) -> list[Statement]:
        if node.op == "input":
            self.places[node] = place
            return [Statement(f"load_{node.dtype}({self.transfer(node, node.detail)});", place)]
        if node.op == "call":
            return [Statement(self.call(node, place), place, is_scalar=not node.shape)]
        if node.op == "reduce" and not node.shape:
            return [self.total(node, place)]
        if node.op == "reduce":
            return [Statement(self.reduction(node, place), place)]
        if node.op == "concat":
            lines, start = [], 0
            for part in node.args:
                lines.append(self.fill(place, node, part, (node.detail, start)))
                start += part.shape[node.detail]
            return lines
        return [self.fill(place, node, node)]

    def call(self, node: Node, place: int) -> str:
        routine, leading, scratch = node.detail
        places = [place, *(self.places[arg] for arg in node.args)]
        places += [] if scratch is None else [self.new_place((scratch,))]
        words = [
            f"TABLE(job, {item.position})" if isinstance(item, TableSymbol) else str(item)
            for item in leading
        ]
        return f"{routine}({', '.join(words + [f'a + @{at}@' for at in places])});"

    def fill(
        self, place: int, whole: Node, part: Node, start: tuple[int, Length] | None = None
    ) -> Statement:
        """Write `part` to the place of `whole`, from an offset along one axis if it is given."""
        index = index_over(part.shape)
        at = [shifted(i, start[1]) if start and k == start[0] else i for k, i in enumerate(index)]
        body = f"{self.entry(place, whole, at)} = {self.read(part, index)};"
        text = loops(part.shape, body)
        if part.ndim == 2:
            text = f"LOOP(i0, {part.shape[0]}) BY_FOUR FOR(i1, {part.shape[1]}) {body}"
        elif index == ["i0"] and not start:
            return Statement(body, place, f"LOOP(i0, {part.shape[0]})")
        return Statement(text, place, is_scalar=text == body)

    def total(self, node: Node, place: int) -> Statement:
        """The reduction of a vector."""
        operand, (first, take_in) = node.args[0], REDUCTIONS[node.detail]
        before, result = f"lanes_{operand.dtype} s# = {literal(first, operand.dtype)};", "s#"
        if node.detail.startswith("arg"):
            before, result = f"{before} lanes_int s#_at = INT(0);", "s#_at"
        step = take_in.format(
            s="s#", v=self.read(operand, ["i0"]), dtype=operand.dtype, k="INT(i0)"
        )
        after = f"{self.entry(place, node, [])} = {result};"
        return Statement(step, place, f"LOOP(i0, {operand.shape[0]})", before, after)

    def reduction(self, node: Node, place: int) -> str:
        """Several results at once: they share loads, and hide each other's latency."""
        operand, (first, take_in) = node.args[0], REDUCTIONS[node.detail]
        index, length = index_over(node.shape), node.shape[-1]
        if isinstance(length, Size):
            head, rows = f"STEPS(j, {length}, 4)", [f"WITHIN(j+{k}, {length})" for k in range(4)]
        else:
            # Each block loads one operand more than its width, and the last may overlap.
            widths = range(1, max(1, min(length, 8)) + 1)
            width = min(widths, key=lambda w: math.ceil(length / w) * (w + 1))
            head, rows = f"BLOCKS(j, {length}, {width})", [f"(j+{k})" for k in range(width)]
        declared, steps, results = "", "", ""
        for number, row in enumerate(rows):
            name, at = f"s{number}", [*index[:-1], row]
            declared += f"lanes_{operand.dtype} {name} = {literal(first, operand.dtype)}; "
            value = self.read(operand, [*at, "k"])
            steps += take_in.format(s=name, v=value, dtype=operand.dtype, k="INT(k)") + " "
            if node.detail.startswith("arg"):
                name += "_at"
                declared += f"lanes_int {name} = INT(0); "
            results += f"{self.entry(place, node, at)} = {name}; "
        terms, listing, each = operand.shape[-1], "", f"LOOP(k, {operand.shape[-1]})"
        # In all the lanes together, only a tall matrix has many rows of weight 0.
        if node.ndim == 1 and not same(terms, length) and (weight := self.row_weight(node)):
            chosen = f"a[@{self.new_place((terms + 1,), 'int')}@]"
            listing = f"LIST_ROWS({chosen}, k, {terms}, MASK({weight} != REAL(0))) "
            each = f"LISTED_ROWS({chosen}, k)"
        body = f"{{ {declared}{each} {{ {steps}}} {results}}}"
        return listing + loops(node.shape[:-1], f"ROLLED {head} {body}")

    def row_weight(self, node: Node) -> str | None:
        """If `node` is a weighted sum of a matrix's rows, the weight of row k."""
        term = node.args[0]
        if (node.detail, node.dtype, term.detail) != ("sum", "real", "({0} * {1})"):
            return None
        factors = [self.read(arg, [*index_over(node.shape)[:-1], "j", "k"]) for arg in term.args]
        weights = [factor for factor in factors if not re.search(r"\bj\b", factor)]
        by_rows = any("+k*" in factor for factor in factors)
        return weights[0] if weights and by_rows and term not in self.places else None

    def print_block(self, node: Node) -> None:
        block: Block = node.detail
        assert block.live is not None
        updates = {}
        for first, carry, update in zip(node.args, block.carries, block.updates, strict=True):
            if carry in self.needed:
                place = self.new_place(carry.shape, carry.dtype)
                copy = self.fill(place, first, first)._replace(source=self.places.get(first))
                self.lines.append(
                    copy if copy.source in copy.places else copy._replace(source=None)
                )
                self.places[carry], updates[place] = place, update
        self.lines.append(f"for (;;) {OPEN}" if block.repeats else "do {")
        self.lines += ["if (is_stopped(job, &tile)) return;"] * block.repeats
        self.depth += block.repeats
        self.print_nodes(block.nodes[: block.guard])
        self.lines.append(f"if (!{self.is_live(block.live)}) break;")
        self.print_nodes(block.nodes[block.guard :])
        self.update_in_place(updates)
        self.depth -= block.repeats
        self.lines.append(CLOSE if block.repeats else "} while (0);")

    def update_in_place(self, updates: dict[int, Node]) -> None:
        """Overwrite each carry once nothing else reads it. Break a cycle with a small copy."""
        writes = {
            place: self.fill(place, node, node)
            for place, node in updates.items()
            if self.places.get(node) != place
        }
        unsaved = sorted(writes, key=lambda place: estimate(self.cells[place].slots))

        def is_safe(place: int) -> bool:
            own_entries = set(re.findall(rf"@{place}@[^\]]*", writes[place].text))
            others = (write.text for other, write in writes.items() if other != place)
            return len(own_entries) == 1 and not any(f"@{place}@" in text for text in others)

        def reads_a_carry(place: int) -> bool:
            return any(writes[place].text.count(f"@{at}@") > (at == place) for at in writes)

        while writes:
            ready = next(filter(is_safe, writes), None)
            if ready is not None:
                self.lines.append(writes.pop(ready))
                continue
            place = next(place for place in unsaved if place in writes and reads_a_carry(place))
            unsaved.remove(place)
            node = updates[place]
            saved = replace(node, op="carry")
            self.places[saved] = self.new_place(node.shape, node.dtype)
            self.lines.append(self.fill(self.places[saved], node, node))
            writes[place] = self.fill(place, saved, saved)
