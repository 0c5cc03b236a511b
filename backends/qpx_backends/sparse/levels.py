"""Level scheduling for the array path: a factorisation and its solves as lists of operations.

Columns at one level of the elimination tree do not depend on each other, so a level is a few
gathers and one scatter-add, however many columns it has. The factor is stored as in ldl.h,
with the columns in the order of their levels.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qpx_backends.sparse.kkt import KKTPattern
from qpx_backends.sparse.pattern import Indices, Integers, by_key, ranges, starts_of
from qpx_backends.sparse.symbolic import EliminationTree, positions_of

MOST_PRODUCTS = 2**26  # that a factorisation may list, at 20 bytes each
_LONGEST_STEP = 2**17  # operations at once; it bounds the memory that a batch takes
_STEP_COST = 256  # what one more step of a rolled loop costs, in operations
_WIDEST = 64  # columns of a front
_SHORT_COLUMN = 12  # a column with no more entries is not worth a front


class Steps(NamedTuple):
    """Operations in order. Those of one step can be done at once."""

    operands: tuple[Indices, ...]  # each (operations,), or (steps, width) once rolled
    bounds: Integers  # where each step begins, and their end


class Front(NamedTuple):
    """Columns near the root, which are eliminated together in a dense matrix."""

    places: Integers  # of their entries in the factor, column by column
    signs: Integers  # of the pivot of each of its rows
    width: int
    parent: int  # the front that takes its Schur complement; -1 for none
    within: Integers  # where the rows of that complement are in that front


class Levels(NamedTuple):
    """The indices of a factorisation and its solves. Vectors are never permuted."""

    sources: Indices  # for each entry, where its value is in the blocks and a 0, end to end
    pivots: Indices  # for each row of K, the place of its pivot
    divisors: Indices  # for each entry, the place of its column's pivot
    signs: Indices  # of the pivots
    products: Steps  # target, two entries of a column, its pivot, and the margin's sign
    fronts: tuple[Front, ...]
    forward: Steps  # target, source and entry
    backward: Steps
    longest: tuple[int, int]  # of the factor's rows, and of its columns


def levels_of(kkt: KKTPattern, most_listed: int | None, rolled: bool) -> Levels:
    """About `most_listed` products are listed and the rest left to fronts; None lists them all.

    If `rolled`, all steps have one length. ValueError if the result would be too large.
    """
    (tree, level, _), n = kkt.lowest_tree, kkt.n
    in_front = _frontal(tree, most_listed)
    columns = by_key(level)
    counts, level, vertex = tree.counts[columns], level[columns], tree.order[columns]
    number = np.empty(n, np.int64)
    number[columns] = np.arange(n)
    start = np.cumsum(np.append(0, counts))
    column, depth = ranges(counts)
    row = number[tree.rows(columns)]
    keys, signs = column * n + row, np.where(np.arange(n) < kkt.positives, 1, -1)

    i, j = (number[tree.rank[index]] for index in positions_of(kkt.blocks))
    sources = np.full(len(keys), len(i), np.int32)
    given = np.searchsorted(keys, np.minimum(i, j) * n + np.maximum(i, j))
    sources[given] = np.arange(len(i))

    # Entries a ≥ b of one column, in rows i and j, update entry (i, j).
    below = np.flatnonzero(depth > 0)
    seconds = below[~in_front[columns][column[below]]]
    lengths = start[column[seconds] + 1] - seconds
    products = [np.empty(lengths.sum(), np.int32) for _ in range(5)]
    done = np.cumsum(np.append(0, lengths))
    cuts = np.append(np.searchsorted(done, np.arange(0, done[-1], 2**20)), len(seconds))
    for first, last in pairwise(cuts):  # in pieces, for the memory's sake
        owner, step = ranges(lengths[first:last])
        b = seconds[first:last][owner]
        target = np.searchsorted(keys, row[b] * n + row[b + step])
        sign = -signs[vertex[row[b]]] * signs[vertex[column[b]]] * (step == 0)
        for whole, part in zip(
            products, (target, b + step, b, start[column[b]], sign), strict=True
        ):
            whole[done[first] : done[last]] = part

    height = int(level[-1]) + 1
    by_level = starts_of(level[column[below]], height)
    above, own, entry = (
        each.astype(np.int32) for each in (vertex[row[below]], vertex[column[below]], below)
    )
    steps = _rolled if rolled else _ragged
    return Levels(
        sources=sources,
        pivots=start[number[tree.rank]].astype(np.int32),
        divisors=start[column].astype(np.int32),
        signs=signs.astype(np.int32),
        products=steps(products, done[starts_of(level[column[seconds]], height)]),
        fronts=_fronts(tree, in_front, start[number], columns[row], signs[tree.order]),
        forward=steps([above, own, entry], by_level),
        backward=steps(
            [each[::-1].copy() for each in (own, above, entry)], by_level[-1] - by_level[::-1]
        ),
        longest=(int(np.bincount(row).max()), int(counts.max())),
    )


def _frontal(tree: EliminationTree, most_listed: int | None) -> np.ndarray:
    """The columns that go to fronts: the longest ones, and their ancestors in the tree."""
    counts = np.sort(tree.counts)
    products = np.cumsum(counts * (counts - 1) // 2)
    if most_listed is None and products[-1] > MOST_PRODUCTS:
        raise ValueError(
            f"The sparse factor of this problem takes {products[-1]:,} multiplications, and the "
            f"limit on this backend's array path is {MOST_PRODUCTS:,}. Use fuse=True, or the "
            "numpy, torch or cupy backend."
        )
    if most_listed is None or products[-1] <= most_listed:
        return np.zeros(tree.n, bool)
    longest = max(_SHORT_COLUMN, counts[np.searchsorted(products, most_listed)] - 1)
    frontal = [*(tree.counts > longest).tolist(), False]
    for column, parent in enumerate(tree.parent.tolist()):
        frontal[parent] |= frontal[column]
    return np.array(frontal[:-1])


def _fronts(
    tree: EliminationTree, frontal: np.ndarray, start: Integers, rows: Integers, signs: Integers
) -> tuple[Front, ...]:
    """One front for each supernode of `frontal` columns. Columns have the tree's numbers."""
    begins = np.zeros(tree.n + 1, bool)
    begins[tree.supernodes(_WIDEST)] = True
    begins[1:-1] |= frontal[1:] != frontal[:-1]
    bounds = np.flatnonzero(begins)
    firsts, ends = (each[frontal[bounds[:-1]]] for each in (bounds[:-1], bounds[1:]))

    def rows_of(column: int) -> Integers:
        return rows[start[column] : start[column] + tree.counts[column]]

    fronts = []
    for first, end in zip(firsts.tolist(), ends.tolist(), strict=True):
        own, width = rows_of(first), end - first
        owner, step = ranges(tree.counts[first:end])
        parent, within = -1, own[:0]
        if len(own) > width:
            parent = int(np.searchsorted(firsts, own[width], side="right")) - 1
            within = np.searchsorted(rows_of(firsts[parent]), own[width:])
        fronts.append(Front(start[first:end][owner] + step, signs[own], width, parent, within))
    return tuple(fronts)


def _cut(bounds: Integers, longest: int) -> Integers:
    """The bounds with empty steps dropped, and steps of more than `longest` split."""
    owner, step = ranges(-(-np.diff(bounds) // longest))
    return np.append(bounds[owner] + step * longest, bounds[-1])


def _ragged(operands: list[Indices], bounds: Integers) -> Steps:
    return Steps(tuple(operands), _cut(bounds, _LONGEST_STEP))


def _rolled(operands: list[Indices], bounds: Integers) -> Steps:
    """Steps of one width, for a compiled loop. Their padding is an index that is out of range."""
    widths = [2**power for power in range(_LONGEST_STEP.bit_length())]
    lengths = np.diff(bounds)
    width = min(widths, key=lambda width: (-(-lengths // width)).sum() * (_STEP_COST + width))
    bounds = _cut(bounds, width)
    used = np.arange(width) < np.diff(bounds)[:, None]
    tables = tuple(np.full(used.shape, 2**31 - 1, np.int32) for _ in operands)
    for table, operand in zip(tables, operands, strict=True):
        table[used] = operand
    return Steps(tables, bounds)
