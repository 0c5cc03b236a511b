"""What the forms share: buffers, expressions and control flow."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Apply, Axis, Buffer, Call, Entry, Expression, Index, Map
from qpx_backends.fused.lower import schedule
from qpx_backends.fused.record.graph import Block, Node
from qpx_backends.fused.sizes import Length, estimate, may_be_zero, same
from qpx_backends.program import Shape

FIRST = Index(None)


def axes_of(shape: Shape) -> tuple[Axis, ...]:
    """An axis of length 1 needs no loop."""
    return tuple(Axis(f"i{k}", length) for k, length in enumerate(shape) if not same(length, 1))


def index_of(shape: Shape) -> list[Index]:
    """The index inside the loops of `axes_of`."""
    return [FIRST if same(length, 1) else Index(f"i{k}") for k, length in enumerate(shape)]


def entry(buffer: Buffer, index: Sequence[Index] = (), start: Shape = ()) -> Entry:
    """buffer[start + index]."""
    if not buffer.shape:
        return Entry(buffer, buffer.dtype)
    strides: dict[str, Length] = {}
    offset = sum(at * stride for at, stride in zip(start, buffer.strides, strict=False))
    for (variable, at), length, stride in zip(index, buffer.shape, buffer.strides, strict=True):
        if variable and not same(length, 1):
            strides[variable] = strides[variable] + stride if variable in strides else stride
        offset = offset if same(at, 0) else offset + at * stride
    return Entry(buffer, buffer.dtype, tuple(map(loops.Step._make, strides.items())), offset)


class Lowering(ABC):
    """One form of kernel. An instance serves for one stage."""

    def lower(
        self,
        top: Block,
        outputs: dict[int, Node],
        shared: set[int],
        groups: Sequence[tuple[int, ...]] = (),
    ) -> list[loops.Statement]:
        """What `outputs` need: first the work that members share, then the loop over tiles.

        `shared` lists the inputs that are the same for all members, and `groups` those that
        may turn out so at run time. An output is written to the kernel's array at its key.
        """
        self.needed = schedule.reachable(outputs.values())
        self.uniform = schedule.uniform_nodes(top, self.needed, shared) if shared else set()
        self.stored = schedule.stored(top, list(outputs.values()), self.needed, self.uniform)
        self.joined = schedule.joined_reductions(outputs.values(), self.needed)
        self.buffers: dict[Node, Buffer] = {}
        self.loads: dict[tuple[object, ...], Expression] = {}  # reused, which is quicker
        self.current = top  # the block that is being lowered
        self.in_tiles = False
        self.prologue = self.nodes(node for node in top.nodes if node in self.uniform)
        self.in_tiles = True
        body, done = self.reusable(top, groups)
        rest = self.nodes(node for node in top.nodes if node not in done)
        self.keep_between_tiles(body, rest, [self.buffers[node] for node in outputs.values()])
        body += rest
        for position, node in outputs.items():
            parameters = position, *self.extent(node.shape)
            body.append(Call(None, f"store_{node.dtype}", parameters, (self.buffers[node],)))
        return [*self.prologue, loops.Block("tiles", tuple(body))]

    def reusable(
        self, top: Block, groups: Sequence[tuple[int, ...]]
    ) -> tuple[list[loops.Statement], set[Node]]:
        """A branch for the work on each group of inputs and on the first few, and their nodes.

        Tiles after the first skip a branch if the batch shares its inputs.
        """
        branches: list[loops.Statement] = []
        done = set(self.uniform)
        for group in [(), *groups, *accumulate(groups)] if groups else []:
            own = schedule.uniform_nodes(top, self.needed, set(group)) - done
            done |= own
            if body := self.nodes(node for node in top.nodes if node in own):
                is_stale = Apply("is_stale", "bool", (sum(1 << k for k in group),))
                branches.append(loops.Block("branch", (loops.Break(is_stale), *body)))
        return branches, done

    def keep_between_tiles(
        self, branches: list[loops.Statement], rest: list[loops.Statement], outputs: list[Buffer]
    ) -> None:
        """What is read outside its branch must live through all tiles, so name it before them."""
        later = set(loops.find(Buffer, *rest, *outputs)) if branches else set()
        for branch in reversed(branches):
            own = dict.fromkeys(loops.find(Buffer, branch))
            self.prologue.append(Call(None, "KEEP", (), tuple(filter(later.__contains__, own))))
            later.update(own)

    # What a form decides

    def padded(self, shape: Shape) -> Shape:
        """The shape that an array takes up in memory."""
        return shape

    def overhang(self) -> Length:
        """How many slots past the last buffer a loop may read."""
        return 0

    @abstractmethod
    def extent(self, shape: Shape) -> Shape:
        """The lengths that the routines for inputs and outputs take."""

    @abstractmethod
    def load(self, node: Node, index: Sequence[Index]) -> Expression:
        """An entry of a node that has a buffer."""

    @abstractmethod
    def map(self, buffer: Buffer, node: Node, start: Shape = ()) -> Map:
        """Write the entries of `node` to the buffer, from the index `start` on."""

    @abstractmethod
    def reduce(self, buffer: Buffer, node: Node) -> loops.Reduce | loops.Product:
        """Write the result of a node that reduces."""

    # Expressions

    def allocate(self, shape: Shape, dtype: str = "real") -> Buffer:
        padded = self.padded(shape)
        strides = tuple(math.prod(padded[axis + 1 :]) for axis in range(len(shape)))
        return Buffer(shape, dtype, strides, math.prod(padded))

    def read(self, node: Node, index: Sequence[Index]) -> Expression:
        """The entry of `node` at an index that it broadcasts to."""
        own = zip(index[len(index) - node.ndim :], node.shape, strict=True)
        index = [FIRST if same(length, 1) else at for at, length in own] if node.shape else []
        if node in self.buffers:
            if (key := (node, self.in_tiles, *index)) not in self.loads:
                self.loads[key] = self.load(node, index)
            return self.loads[key]
        if node.op == "constant":
            return loops.constant(node.detail, node.dtype)
        if node.op == "setting":
            return Apply("setting", "real", (node.detail,))
        if node.op == "iota":
            operation = "iota" if index[0].variable == loops.SIMD else "broadcast"
            return Apply(operation, "int", (index[0],))
        if node.op == "view":
            pairs = ((FIRST if axis is None else index[axis], start) for axis, start in node.detail)
            return self.read(node.args[0], [Index(at.variable, at.offset + by) for at, by in pairs])
        operation = "overdue" if node.op == "clock" else node.detail
        return Apply(operation, node.dtype, tuple([self.read(arg, index) for arg in node.args]))

    def row_weight(self, node: Node) -> Expression | None:
        """If `node` is a weighted sum of a matrix's rows, the weight of row k."""
        term = node.args[0]
        is_sum_of_products = (node.detail, node.dtype, term.op) == ("sum", "real", "map")
        if not is_sum_of_products or term.detail != "multiply" or term in self.buffers:
            return None
        index = [*index_of(node.shape)[:-1], Index("j"), Index("k")]
        factors = [self.read(arg, index) for arg in term.args]
        steps = loops.find(loops.Step, *factors)
        if not any(variable == "k" and not same(stride, 1) for variable, stride in steps):
            return None  # the terms are neighbours in memory, so this is Mv and not M'v
        return next((factor for factor in factors if "j" not in loops.find(str, factor)), None)

    # Statements

    def nodes(self, nodes: Iterable[Node]) -> list[loops.Statement]:
        statements: list[loops.Statement] = []
        own = dict.fromkeys(nodes)
        in_place = {part for part, whole in self.joined.items() if part in own and whole in own}
        for node in own:
            if node.op == "block" and node in self.needed:
                statements += self.block(node)
            elif node in in_place or node.op == "carry":
                continue
            elif node in self.needed and node in self.stored:
                buffer = self.allocate(node.shape, node.dtype)
                statements += self.compute(buffer, node)
                self.buffers[node] = buffer
        return statements

    def compute(self, buffer: Buffer, node: Node) -> list[loops.Statement]:
        if node.op == "input":
            load = Call(buffer, f"load_{node.dtype}", (node.detail, *self.extent(node.shape)))
            return [load._replace(unless_empty=next(filter(may_be_zero, node.shape), None))]
        if node.op == "call":
            routine, parameters, slots = node.detail
            operands = tuple(self.buffers[arg] for arg in node.args)
            scratch = None if slots is None else self.allocate((slots,))
            return [Call(buffer, routine, parameters, operands, scratch)]
        if node.op == "reduce":
            return [self.reduce(buffer, node)]
        if node.op != "concat":
            return [self.map(buffer, node)]
        parts: list[loops.Statement] = []
        start = [0] * (node.detail + 1)
        for part in node.args:
            if part in self.joined and part not in self.buffers:
                loop = self.reduce(buffer, part)
                parts.append(loop._replace(target=loop.target._replace(offset=start[0])))
            else:
                parts.append(self.map(buffer, part, tuple(start)))
            start[-1] += part.shape[node.detail]
        return parts

    def block(self, node: Node) -> list[loops.Statement]:
        block: Block = node.detail
        assert block.live is not None
        before: list[loops.Statement] = []
        updates = {}
        for first, carry, update in zip(node.args, block.carries, block.updates, strict=True):
            if carry in self.needed:
                buffer, source = self.allocate(carry.shape, carry.dtype), self.buffers.get(first)
                loop = self.map(buffer, first)
                is_copy = source in loops.reads(loop)  # and not of a packed form of it
                before.append(loop._replace(source=source) if is_copy else loop)
                self.buffers[carry], updates[buffer] = buffer, update
        self.current = block
        body = self.nodes(block.nodes[: block.guard])
        body.append(loops.Break(entry(self.buffers[block.live])))
        body += self.nodes(block.nodes[block.guard :])
        body += self.parallel_assignment(updates)
        self.current = node.block
        return [*before, loops.Block(block.kind, tuple(body))]

    def parallel_assignment(self, updates: dict[Buffer, Node]) -> list[Map]:
        """Overwrite each carry once nothing else reads it. Break a cycle with a small temporary."""
        waiting = {
            buffer: self.map(buffer, node)
            for buffer, node in updates.items()
            if self.buffers.get(node) is not buffer
        }
        reads = {buffer: loops.reads(loop) for buffer, loop in waiting.items()}

        def is_safe(buffer: Buffer) -> bool:
            if any(buffer in reads[other] for other in waiting if other is not buffer):
                return False
            entries = loops.find(Entry, waiting[buffer])
            return len({each for each in entries if each.buffer is buffer}) == 1

        ordered = []
        while waiting:
            if ready := next(filter(is_safe, waiting), None):
                ordered.append(waiting.pop(ready))
                continue
            in_cycles = (buffer for buffer in waiting if not reads[buffer].isdisjoint(waiting))
            buffer = min(in_cycles, key=lambda buffer: estimate(buffer.slots))
            node, saved = updates[buffer], replace(updates[buffer])
            self.buffers[saved] = temporary = self.allocate(node.shape, node.dtype)
            ordered.append(self.map(temporary, node))
            waiting[buffer], reads[buffer] = self.map(buffer, saved), {temporary}
        return ordered
