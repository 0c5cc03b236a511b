"""The analysis for kernels: the table that ldl.h reads."""

from typing import NamedTuple

import numpy as np

from qpx_backends.sparse.ordering import Graph, minimum_degree, nested_dissection
from qpx_backends.sparse.pattern import Indices, Integers, by_key, ranges, starts_of
from qpx_backends.sparse.symbolic import Tree
from qpx_backends.sparse.system import System, graph_of

_WIDEST = 48  # columns of a panel, as in ldl.h
_OVERHANG = 16  # the most rows or columns by which a tile can pass the end of a panel
# The work of a factorisation, for each edge of the graph, at which METIS may repay its own time.
_WORTH_DISSECTING = 4000


class Sizes(NamedTuple):
    """In slots."""

    factor: int
    scratch: int


class Panels(NamedTuple):
    """A `Table`'s two parts."""

    sizes: Sizes
    words: Indices


def table_of(system: System) -> Panels:
    """ValueError if the factor would be too large."""
    triangle, n = system.triangle(), system.n
    tree = _cheapest_tree(graph_of(triangle, n))
    first = tree.panels(_WIDEST)
    widths, heights = np.diff(first), tree.counts[first[:-1]]
    rows, panel_of = tree.rows(first[:-1]), np.repeat(np.arange(len(widths)), widths)
    tops = np.cumsum(heights) - heights
    lists = (tops - first[:-1])[panel_of] + np.arange(n)
    start = np.cumsum(np.append(1, tree.counts))

    ranks = tree.rank[triangle.rows], tree.rank[triangle.columns]
    columns = np.minimum(*ranks)
    fills = np.stack([tree.order[np.maximum(*ranks)], 4 * triangle.entry + triangle.block], axis=1)
    parts = [
        *(start, lists, tree.order[rows], first),
        *(starts_of(columns, n), fills.take(by_key(columns), axis=0).ravel()),
        *_updates(first, tops, rows, panel_of),
    ]
    head = [n, system.positives, len(widths)]
    offsets = np.cumsum([len(head) + len(parts), *map(len, parts[:-1])])
    words = np.concatenate([head, offsets, *parts], dtype=np.int32)
    scratch = n + _WIDEST * (int(widths.max()) + _OVERHANG)
    return Panels(Sizes(int(start[-1]) + _OVERHANG, scratch), words)


def _cheapest_tree(graph: Graph) -> Tree:
    tree = Tree(graph, minimum_degree(graph), compiled=True)
    if tree.work > _WORTH_DISSECTING * (len(graph.neighbours) + graph.n):
        other = Tree(graph, nested_dissection(graph), compiled=True)
        tree = other if other.work < tree.work else tree
    tree.require_fit()
    return tree


def _updates(
    first: Integers, tops: Integers, rows: Integers, panel_of: Integers
) -> tuple[Integers, Integers]:
    """A panel's rows fall into runs, one in each later panel that it updates."""
    ends, targets = np.append(tops[1:], len(rows)), panel_of[rows]
    sources = np.repeat(np.arange(len(tops)), ends - tops)
    begins = np.flatnonzero(np.diff(targets, prepend=-1) | np.diff(sources, prepend=-1))
    inside = np.diff(begins, append=len(rows))
    later = np.flatnonzero(targets[begins] != sources[begins])
    later = later[by_key(targets[begins[later]])]
    begins, inside = begins[later], inside[later]
    source, target = sources[begins], targets[begins]

    # Columns with the same rows left make one product, though they are not one panel. Those
    # that are worth it are brought together by a sum over their rows, and then compared.
    left = ends[source] - begins
    sums = np.cumsum(np.append(0, rows * rows))
    mark = np.where(left > 2, sums[ends[source]] - sums[begins], 0)
    together = np.argsort(target << 32 | mark & (2**32 - 1), kind="stable")
    source, begins, inside, left, mark = (
        each[together] for each in (source, begins, inside, left, mark)
    )
    alike = np.flatnonzero((mark[:-1] == mark[1:]) & (left[:-1] == left[1:]) & (left[1:] > 2))
    joins = np.zeros(len(source), np.int64)
    if len(alike):
        owner, step = ranges(left[alike])
        differ = rows[begins[alike][owner] + step] != rows[begins[alike + 1][owner] + step]
        joins[alike] = np.bincount(owner[differ], minlength=len(alike)) == 0
    fields = first[source], np.diff(first)[source], begins - tops[source], inside, joins
    return starts_of(target, len(tops)), np.stack(fields, axis=1).ravel()
