"""One member in plain loops, with what is known in a table of constants."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpx_backends.fused import loops
from qpx_backends.fused.loops import Buffer, Entry, Product, Reduce, Statement, Step
from qpx_backends.fused.lower import schedule
from qpx_backends.fused.lower.across import AcrossMembers
from qpx_backends.fused.record.folding import FoldingTracer
from qpx_backends.fused.record.graph import Node


class Plain(AcrossMembers):
    """A slot is one number. Constants are real, since C99 and C++ cannot both initialise others."""

    def __init__(self, tracer: FoldingTracer) -> None:
        super().__init__()
        self.tracer, self.constants = tracer, dict[Buffer, Any]()

    def statements(self, outputs: dict[int, Node]) -> Sequence[Statement]:
        """Those that compute the outputs, which go to the arrays at their keys."""
        graph = self.tracer.graph
        needed = schedule.reachable(outputs.values())
        stored = schedule.stored(graph.top, list(outputs.values()), needed, set())
        # A known matrix that is cheap to compute where it is read takes no room of its own.
        for node in [node for node in graph.values if node in needed and node.shape]:
            if node in stored or (node.ndim == 1 and not schedule.is_free(node)):
                self.look_up(node)
        (tiles,) = self.lower(graph.top, outputs, set())
        assert isinstance(tiles, loops.Block)
        return tiles.body

    def look_up(self, node: Node) -> None:
        """Turn a known node into a constant."""
        graph = self.tracer.graph
        if node.dtype == "real":
            node.op, node.args = "data", ()
            return
        as_reals = self.tracer.constant(graph.values[node].astype(float))
        node.op, node.args, node.detail = "map", (as_reals,), "from_real"
        if node.dtype == "bool":
            node.args, node.detail = (as_reals, graph.lift(0, "real")), "not_equal"

    def compute(self, buffer: Buffer, node: Node) -> list[Statement]:
        if node.op != "data":
            return super().compute(buffer, node)
        buffer.memory, self.constants[buffer] = loops.CONSTANTS, self.tracer.graph.values[node]
        return []

    def reduce(self, buffer: Buffer, node: Node) -> Reduce | Product:
        loop = super().reduce(buffer, node)
        if not isinstance(loop, Product) or loop.operation.startswith("arg"):
            return loop
        loop = loops.rewrite(loop, {Entry: self.by_columns})
        are_neighbours = all(each.stride("j") <= 1 for each in loops.find(Entry, loop))
        return loop._replace(width=None) if are_neighbours else loop

    def by_columns(self, entry: Entry) -> Entry:
        """A product's results should read neighbours in a constant, so that SIMD can take them."""
        values = self.constants.get(entry.buffer)
        if values is None or values.ndim != 2 or entry.offset:
            return entry
        if dict(entry.steps) != {"j": values.shape[1], "k": 1}:
            return entry
        transposed = self.allocate(values.shape[::-1])
        transposed.memory, self.constants[transposed] = loops.CONSTANTS, values.T
        return Entry(transposed, "real", (Step("k", len(values)), Step("j", 1)))

    def table(self, body: Sequence[Statement]) -> Any:
        """The constants that the body reads, in one vector. This sets their offsets."""
        offsets: dict[bytes, int] = {}
        end = 0
        for buffer in dict.fromkeys(loops.find(Buffer, *body)):
            if buffer in self.constants:
                content = self.constants[buffer].tobytes()
                if content not in offsets:
                    offsets[content], end = end, end + buffer.slots
                buffer.offset = offsets[content]
        return np.frombuffer(b"".join(offsets), self.tracer.precision)
