"""SIMD across members: each lane, or each thread of a GPU, runs the plain loops of one member."""

import math
from collections.abc import Sequence

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Apply, Axis, Buffer, Expression, Index, Map, Product, Reduce
from qpx_backends.fused.lower.base import Lowering, axes_of, entry, index_of
from qpx_backends.fused.record.graph import Node
from qpx_backends.fused.sizes import Length, Size, same
from qpx_backends.program import Shape

_WIDEST, _WIDTH_FOR_ANY_SHAPE = 8, 4  # results at once, which share loads and hide latency


class AcrossMembers(Lowering):
    """A slot is a vector that holds the same entry of several members."""

    def __init__(self, widest: int = _WIDEST) -> None:
        self.widest = widest
        self.packed: dict[Node, Buffer] = {}

    def extent(self, shape: Shape) -> Shape:
        return (math.prod(shape),)

    def load(self, node: Node, index: Sequence[Index]) -> Expression:
        buffer = self.buffers[node]
        if not (self.in_tiles and node in self.uniform and node.ndim == 2 and node.dtype == "real"):
            return entry(buffer, index)
        # A matrix that members share is read as plain numbers, which take a fraction of the cache.
        if node not in self.packed:
            self.packed[node] = self.allocate(node.shape)
            packing = loops.Call(self.packed[node], "pack_shared", (buffer.slots,), (buffer,))
            self.prologue.append(packing)
        return Apply("broadcast", "real", (entry(self.packed[node], index)._replace(packed=True),))

    def map(self, buffer: Buffer, node: Node, start: Shape = ()) -> Map:
        index, axes = index_of(node.shape), axes_of(node.shape)
        loop = Map(entry(buffer, index, start), self.read(node, index), axes)
        return loop._replace(unrolled="columns") if node.ndim == 2 and axes else loop

    def reduce(self, buffer: Buffer, node: Node) -> Reduce | Product:
        operand, terms = node.args[0], node.args[0].shape[-1]
        if not node.shape:
            term = self.read(operand, [Index("i0")])
            return Reduce(entry(buffer), term, node.detail, Axis("i0", terms))
        index, results = [*index_of(node.shape)[:-1], Index("j")], node.shape[-1]
        product = Product(
            entry(buffer, index),
            self.read(operand, [*index, Index("k")]),
            node.detail,
            over=Axis("k", terms),
            axes=axes_of(node.shape[:-1]),
            results=Axis("j", results),
            width=_width(results, self.widest),
        )
        # A row is skipped if its weight is 0 in all lanes, which is common only in a tall matrix.
        if node.ndim == 1 and not same(terms, results) and (weight := self.row_weight(node)):
            return product._replace(weight=weight, scratch=self.allocate((terms + 1,), "int"))
        return product


def _width(results: Length, widest: int) -> int:
    """The fewest loads: a block takes one more than its width, and the last block may overlap."""
    if isinstance(results, Size):
        return _WIDTH_FOR_ANY_SHAPE
    widths = range(1, max(1, min(results, widest)) + 1)
    return min(widths, key=lambda width: math.ceil(results / width) * (width + 1))
