"""Which nodes are needed, which get a buffer, and which are the same for every member."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import chain

from qpx_backends.fused.record.graph import Block, Node
from qpx_backends.fused.sizes import estimate, may_be_zero

_ALWAYS_INLINED = ("constant", "iota", "view")
_FREE = ("abs", "negative", "bitwise_invert", "from_bool")  # cheaper to repeat than to store


def size(node: Node) -> int:
    """The number of entries, or a typical one."""
    return math.prod(map(estimate, node.shape))


def sources(node: Node) -> Iterable[Node]:
    """The nodes that `node` is computed from. A carry depends on its own part of the block."""
    if node.op == "carry":
        block = node.args[0].detail
        at = [carry is node for carry in block.carries].index(True)
        return node.args[0], node.args[0].args[at], block.updates[at]
    return (node.detail.live,) if node.op == "block" else node.args


def reachable(roots: Iterable[Node]) -> set[Node]:
    """The roots and all that they are computed from."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting.extend(sources(node))
    return found


def stored(top: Block, outputs: list[Node], needed: set[Node], uniform: set[Node]) -> set[Node]:
    """The nodes that get a buffer. The rest are expressions inside the loops that read them.

    An elementwise node is inlined into its reader unless that would compute an entry twice.
    """
    kept = set(outputs)
    reads: Counter[Node] = Counter()  # entries that will be asked of each node

    def ask(node: Node, entries: int, reader: Block, *, every_tile: bool) -> None:
        """A reader that runs more often than the node counts as too many reads to inline it."""
        repeated = reader.loops > node.block.loops or (every_tile and node in uniform)
        reads[node] += entries + (size(node) + 1 if repeated else 0)

    def visit(block: Block) -> None:
        for node in reversed(block.nodes):
            if node not in needed:
                continue
            every_tile = node not in uniform
            if node.op == "block":
                inner = node.detail
                kept.add(inner.live)
                for first, carry, update in zip(
                    node.args, inner.carries, inner.updates, strict=True
                ):
                    if carry in needed:
                        ask(first, size(carry), block, every_tile=every_tile)
                        ask(update, size(carry), inner, every_tile=False)
                visit(inner)
                continue
            if not _is_inlined(node, reads[node]):
                kept.add(node)
            if node.op == "call":
                kept.update(node.args)
            for arg in node.args:
                whole = size(arg if node.op in ("reduce", "concat") else node)
                entries = whole if node in kept else reads[node]
                ask(arg, entries, block, every_tile=every_tile)

    visit(top)
    return kept


def joined_reductions(outputs: Iterable[Node], needed: set[Node]) -> dict[Node, Node]:
    """The reductions that can be written straight into a `concat`, their only reader; with that.

    Only parts that may be empty are taken, where the copy would often be of the whole.
    """
    parts = {
        part: node
        for node in needed
        if node.op == "concat" and node.ndim == 1
        for part in node.args
        if part.op == "reduce" and may_be_zero(part.shape[0])
    }
    readers = Counter(chain(outputs, *map(sources, needed)) if parts else ())
    return {part: whole for part, whole in parts.items() if readers[part] == 1}


def _is_inlined(node: Node, reads: int) -> bool:
    return is_free(node) or (node.op == "map" and reads <= size(node))


def is_free(node: Node) -> bool:
    """Whether a node is cheaper to compute at every use than to store."""
    if node.op != "map":
        return node.op in _ALWAYS_INLINED
    return node.detail in _FREE or _is_index_formula(node)


def _is_index_formula(node: Node, depth: int = 3) -> bool:
    """Whether a node is a short expression of its index alone, such as a mask of the diagonal."""
    if node.op == "map":
        return depth > 0 and all(_is_index_formula(arg, depth - 1) for arg in node.args)
    return node.op in _ALWAYS_INLINED and all(_is_index_formula(arg, depth) for arg in node.args)


def uniform_nodes(top: Block, needed: set[Node], shared: set[int]) -> set[Node]:
    """The outermost nodes that depend on shared inputs alone. They come before the tiles."""
    varying: set[Node] = set()

    def visit(block: Block) -> None:
        for node in filter(needed.__contains__, block.nodes):
            if node.op == "block":  # it moves as a whole or not at all
                inner = node.detail
                visit(inner)
                parts = *node.args, inner.live, *inner.nodes, *inner.updates
                varies = not varying.isdisjoint(parts)
            elif node.op == "input":
                varies = node.detail not in shared
            else:
                varies = node.op == "clock" or not varying.isdisjoint(node.args)
            if varies:
                varying.add(node)

    visit(top)
    return needed.intersection(top.nodes) - varying
