"""A warp of a GPU for each member, or several warps: their threads share each loop.

Every thread computes every scalar for itself, in its registers, so all take the same branches.
"""

import math
from collections.abc import Sequence
from functools import reduce

from qpx_backends.fused import loops
from qpx_backends.fused.loops import (
    WARP,
    Apply,
    Buffer,
    Call,
    Expression,
    Index,
    Map,
    Product,
    Reduce,
    Spread,
    Statement,
)
from qpx_backends.fused.lower.base import Lowering, axes_of, entry, index_of
from qpx_backends.fused.record.graph import Node
from qpx_backends.program import Shape

_UNROLLED = 8  # passes of a loop that are in flight at once, to hide the latency of their loads
_SHUFFLE_COST = 4  # in terms of a product
_LANES_IN_A_SECTOR = 4  # a device reads its memory 32 bytes at a time
_COMBINE = {
    "sum": "add",
    "max": "maximum",
    "min": "minimum",
    "any": "bitwise_or",
    "all": "bitwise_and",
}


class AcrossThreads(Lowering):
    """For fixed sizes. A slot is one number."""

    def __init__(self, threads: int, inputs: int, shared_slots: int) -> None:
        """The first `inputs` of the kernel's arrays are never written."""
        self.threads, self.inputs, self.shared_slots = threads, inputs, shared_slots

    def padded(self, shape: Shape) -> Shape:
        """With an odd stride, the entries of a column lie in different banks of shared memory."""
        return (*shape[:-1], shape[-1] | 1) if len(shape) > 1 else shape

    def extent(self, shape: Shape) -> Shape:
        return (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else shape

    def load(self, node: Node, index: Sequence[Index]) -> Expression:
        return entry(self.buffers[node], index)

    def compute(self, buffer: Buffer, node: Node) -> list[Statement]:
        if node.op == "input" and self.is_read_in_place(node):
            buffer.memory, buffer.offset, buffer.strides = node.detail, 0, (node.shape[1], 1)
            return [Call(None, "locate", (node.detail, math.prod(node.shape)))]
        if node.op == "reduce" and not node.shape:
            return self.to_scalar(buffer, node)
        statements = super().compute(buffer, node)
        if isinstance(call := statements[0], Call):  # a routine is told its matrix's stride
            strides = [each.strides[0] for each in call.operands if len(each.shape) == 2]
            return [call._replace(parameters=(*call.parameters, *strides))]
        return statements

    def is_read_in_place(self, node: Node) -> bool:
        """A matrix is copied only if a loop reads it, and it leaves room for the rest."""
        if node.ndim != 2 or node.detail >= self.inputs:
            return False
        return 4 * math.prod(node.shape) > self.shared_slots or not self.is_read_in_a_loop(node)

    def is_far(self, buffer: Buffer) -> bool:
        """Whether a matrix is sure to be, or is likely to be, outside shared memory."""
        return buffer.memory != loops.WORKSPACE or 2 * buffer.slots > self.shared_slots

    def is_read_in_a_loop(self, node: Node) -> bool:
        readers = (each for each in self.needed if node in set(each.args))
        return any(
            each.block.loops or (each not in self.stored and self.is_read_in_a_loop(each))
            for each in readers
        )

    def spread(self, variable: str, length: int, ways: int, every: int = 1) -> Spread:
        frequency = math.prod(loops.FREQUENCY[each.kind] for each in self.current.lineage)
        return Spread(variable, length, ways, every, _UNROLLED if frequency >= 0.5 else 1)

    def shared_axes(self, shape: Shape) -> tuple[Spread, ...]:
        """Neighbouring threads take neighbouring entries of a row, and the rest take more rows.

        A thread keeps its column while it goes down the rows, so the last axis is the outer loop.
        """
        found: list[Spread] = []
        every = 1
        *others, first = (axes_of(shape) or [loops.Axis("i0", 1)])[::-1]
        for variable, length in others:
            ways = max(1, min(length, self.threads // every))
            found.append(self.spread(variable, length, ways, every))
            every *= ways
        return (*found, self.spread(*first, self.threads // every, every))

    def map(self, buffer: Buffer, node: Node, start: Shape = ()) -> Map:
        index = index_of(node.shape)
        axes = self.shared_axes(node.shape) if buffer.shape else ()
        return Map(entry(buffer, index, start), self.read(node, index), axes)

    def reduce(self, buffer: Buffer, node: Node) -> Reduce | Product:
        """A thread computes a result alone, unless it is quicker for several lanes to share it."""
        index, terms = index_of(node.shape), node.args[0].shape[-1]
        target, term = entry(buffer, index), self.read(node.args[0], [*index, Index("k")])
        axes = self.shared_axes(node.shape)

        def cost(lanes: int) -> float:
            rounds = math.ceil(axes[0].length * lanes / self.threads)
            return rounds * (math.ceil(terms / lanes) + _SHUFFLE_COST * math.log2(lanes))

        along_rows = [each for each in loops.find(loops.Entry, term) if each.stride("k") == 1]
        is_far = any(len(each.steps) > 1 and self.is_far(each.buffer) for each in along_rows)
        fewest = _LANES_IN_A_SECTOR if is_far and terms >= WARP else 1
        lanes = min((2**k for k in range(WARP.bit_length()) if 2**k >= fewest), key=cost)
        if lanes == 1 or len(axes) > 1 or node.detail.startswith("arg"):
            return Reduce(target, term, node.detail, self.spread("k", terms, 1), axes)
        results = axes[0]._replace(ways=self.threads // lanes, every=lanes)
        return Product(target, term, node.detail, self.spread("k", terms, lanes), (), results)

    def to_scalar(self, buffer: Buffer, node: Node) -> list[Statement]:
        """An argmax finds the largest term that is not NaN, and then the first that equals it."""
        term, (terms,) = self.read(node.args[0], [Index("i0")]), node.args[0].shape
        if not node.detail.startswith("arg"):
            return self.folded(buffer, term, node.detail, terms)
        operation, dtype = node.detail.removeprefix("arg"), term.dtype
        best, worst = self.allocate((), dtype), loops.identity(operation, dtype)
        term = Apply("where", dtype, (Apply("equal", "bool", (term, term)), term, worst))
        is_best = Apply("equal", "bool", (term, entry(best)))
        places = Apply("broadcast", "int", (Index("i0"),)), loops.identity("min", "int")
        return [
            *self.folded(best, term, operation, terms),
            *self.folded(buffer, Apply("where", "int", (is_best, *places)), "min", terms),
        ]

    def folded(
        self, buffer: Buffer, term: Expression, operation: str, terms: int
    ) -> list[Statement]:
        """Several warps each reduce their own terms, and every thread combines their results."""
        over = self.spread("i0", terms, self.threads)
        if self.threads == WARP:
            return [Reduce(entry(buffer), term, operation, over)]
        warps = self.threads // WARP
        partial = self.allocate((warps,), buffer.dtype)
        used = max(1, min(warps, math.ceil(terms / WARP)))
        results: list[Expression] = [entry(partial, [Index(None, k)]) for k in range(used)]
        whole = reduce(lambda *pair: Apply(_COMBINE[operation], buffer.dtype, pair), results)
        own = entry(partial, [Index(loops.OWN_WARP)])
        return [Reduce(own, term, operation, over), Map(entry(buffer), whole)]
