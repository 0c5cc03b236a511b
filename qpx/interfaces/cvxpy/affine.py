"""Matrices that depend on parameters, and their algebra, worked out on the host ahead of any call.

Each entry of an `Affine` is a weighted sum of sources. Source 0 is the number 1. The others come in
blocks: an input, such as a parameter, or what is not affine in the inputs, such as a product. So a
formula is written once, with + and @, and all that is constant in it is multiplied out here.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

# A multiplication of gathered entries costs about as much as this many in a dense product.
GATHER_COST = 16
# Up to this many operations, a step costs what calling it does.
NEGLIGIBLE = 4096
# A sum below this fraction of its terms is rounding, and is made 0. The solver, which is
# indifferent to units, would take a row or a curvature of that size seriously.
CANCELLED = 1e-13


class Product(NamedTuple):
    """A block that is computed in each call: the matrix product, or the one entry by entry."""

    left: "Affine"
    right: "Affine"
    entrywise: bool


class Function(NamedTuple):
    """A block that is one of the `functions`. Its operands and its result go row by row."""

    name: str
    operands: tuple["Affine", ...]  # as columns
    shapes: tuple[tuple[int, ...], ...]  # of the operands


class PositivePart(NamedTuple):
    """A block that is max(·, 0) of another."""

    block: int


class Sources:
    """The numbering of the sources, which the matrices of one model share."""

    def __init__(self) -> None:
        self.starts = [0, 1]  # of each block, and the end of the last
        self.derived: dict[int, Product | Function | PositivePart] = {}

    def add(self, size: int, formula: Product | Function | PositivePart | None = None) -> int:
        """A new block, by its number."""
        block = len(self.starts) - 1
        self.starts.append(self.starts[-1] + size)
        if formula is not None:
            self.derived[block] = formula
        return block

    def numbers(self, block: int) -> np.ndarray:
        """The sources of a block."""
        return np.arange(self.starts[block], self.starts[block + 1])

    def column(self, block: int) -> "Affine":
        """A block as a column."""
        numbers = self.numbers(block)
        return Affine(self, (len(numbers), 1), np.arange(len(numbers)), 0, numbers, 1.0)

    def positive_part(self, block: int) -> "Affine":
        return self.column(self.add(len(self.numbers(block)), PositivePart(block)))

    def entrywise(self, name: str, *columns: "Affine") -> "Affine":
        """One of the `functions` that go entry by entry."""
        size = columns[0].shape[0]
        return self.column(self.add(size, Function(name, columns, ((size,),) * len(columns))))

    def constant(self, matrix: Any) -> "Affine":
        """A dense or sparse matrix that depends on nothing."""
        entries = scipy.sparse.coo_array(matrix)
        return Affine(self, entries.shape, entries.row, entries.col, 0, entries.data)

    def zeros(self, rows: int, columns: int = 1) -> "Affine":
        return self.constant(scipy.sparse.coo_array((rows, columns)))

    def diagonal(self, values: np.ndarray) -> "Affine":
        index = np.arange(len(values))
        return Affine(self, (len(values),) * 2, index, index, 0, values)


class Affine:
    """A sparse matrix as a list of terms: entry (row, column) gains weight × source.

    The terms are sorted and distinct, and no weight is 0. A vector is a matrix of one column.
    """

    def __init__(
        self,
        sources: Sources,
        shape: tuple[int, int],
        row: Any,
        column: Any,
        source: Any,
        weight: Any,
    ) -> None:
        *keys, weight = np.broadcast_arrays(row, column, source, weight)
        order = np.lexsort(keys[::-1])
        index = np.array(keys, np.int64)[:, order]
        firsts = np.flatnonzero(np.diff(index, prepend=-1).any(axis=0))
        terms = weight[order].astype(float)
        weight = np.add.reduceat(terms, firsts)
        weight[abs(weight) < CANCELLED * np.add.reduceat(abs(terms), firsts)] = 0.0
        self.sources, self.shape = sources, (int(shape[0]), int(shape[1]))
        self.row, self.column, self.source = index[:, firsts[weight != 0]]
        self.weight = weight[weight != 0]

    def moved(self, shape: tuple[int, int], row: Any, column: Any) -> "Affine":
        """The same terms, in other places."""
        return Affine(self.sources, shape, row, column, self.source, self.weight)

    def only(self, kept: np.ndarray) -> "Affine":
        """The terms for which `kept` is true."""
        terms = (part[kept] for part in (self.row, self.column, self.source, self.weight))
        return Affine(self.sources, self.shape, *terms)

    @cached_property
    def _entry_of_term(self) -> np.ndarray:
        return np.cumsum(np.diff(self.row * self.shape[1] + self.column, prepend=-1) != 0) - 1

    @cached_property
    def pattern(self) -> scipy.sparse.coo_array:
        """1 for each entry that has a term, row by row."""
        firsts = np.flatnonzero(np.diff(self._entry_of_term, prepend=-1))
        places = self.row[firsts], self.column[firsts]
        return scipy.sparse.coo_array((np.ones(len(firsts)), places), self.shape)

    def entries(self) -> "Affine":
        """The entries of `pattern`, as a column."""
        return self.moved((self.pattern.nnz, 1), self._entry_of_term, 0)

    def fixed(self) -> scipy.sparse.coo_array:
        """The entries that are constant. The others are left out."""
        kept = ~np.isin(self._entry_of_term, self._entry_of_term[self.source != 0])
        places = self.row[kept], self.column[kept]
        return scipy.sparse.coo_array((self.weight[kept], places), self.shape)

    def row_counts(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.bincount(self.pattern.row, minlength=self.shape[0])

    def varies(self) -> np.ndarray:
        """Whether each row depends on anything."""
        return np.bincount(self.row[self.source != 0], minlength=self.shape[0]) > 0

    @cached_property
    def T(self) -> "Affine":
        return self.moved((self.shape[1], self.shape[0]), self.column, self.row)

    def diagonal(self) -> "Affine":
        """The diagonal of a square matrix, as a column."""
        terms = self.only(self.row == self.column)
        return terms.moved((self.shape[0], 1), terms.row, 0)

    def __getitem__(self, rows: np.ndarray) -> "Affine":
        """Some rows, by their numbers or by a mask."""
        rows = np.arange(self.shape[0])[rows]
        owner, term = _matches(rows, self.row)
        terms = self.column[term], self.source[term], self.weight[term]
        return Affine(self.sources, (len(rows), self.shape[1]), owner, *terms)

    def columns(self, columns: np.ndarray) -> "Affine":
        return self.T[columns].T

    def placed(self, rows: np.ndarray, length: int) -> "Affine":
        """A matrix of `length` rows, with these at the given numbers and zeros between."""
        return self.moved((length, self.shape[1]), rows[self.row], self.column)

    def __mul__(self, factors: Any) -> "Affine":
        """Each row times its number, or all times one."""
        weight = self.weight * np.broadcast_to(factors, self.shape[:1])[self.row]
        return Affine(self.sources, self.shape, self.row, self.column, self.source, weight)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __add__(self, other: "Affine") -> "Affine":
        assert self.shape == other.shape
        names = ("row", "column", "source", "weight")
        terms = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return Affine(self.sources, self.shape, *terms)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def __matmul__(self, other: "Affine") -> "Affine":
        """Whatever part of the sum has a constant on one side is multiplied out now."""
        assert self.shape[1] == other.shape[0]
        meet = (self.T.row_counts() > 0) & (other.row_counts() > 0)
        mine, its = self.T.varies(), other.varies()
        total = self.sources.zeros(self.shape[0], other.shape[1])
        for inner in (meet & ~mine, meet & mine & ~its, meet & mine & its):
            if inner.any():
                total += _multiply(self.columns(inner), other[inner])
        return total


def stack(parts: Sequence[Affine]) -> Affine:
    """The parts, one below the other."""
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    terms = [
        (part.row + start, part.column, part.source, part.weight)
        for part, start in zip(parts, starts, strict=False)
    ]
    shape = (starts[-1], parts[0].shape[1])
    return Affine(parts[0].sources, shape, *map(np.concatenate, zip(*terms, strict=True)))


def _matches(wanted: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, j) with wanted[i] = keys[j], for sorted keys."""
    first = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, wanted, side="right") - first
    owner = np.repeat(np.arange(len(wanted)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]


def _multiply(left: Affine, right: Affine) -> Affine:
    """left @ right, in the form that is cheapest to evaluate."""
    pairs = int(left.T.row_counts() @ right.row_counts())  # of entries that meet
    dense = len(np.unique(left.row)) * left.shape[1] * len(np.unique(right.column))
    budget = 2 * min(dense, GATHER_COST * pairs) + NEGLIGIBLE
    if not left.source.any() and (folded := _fold(left, right, budget)):
        return folded
    if not right.source.any() and (folded := _fold(right.T, left.T, budget)):
        return folded.T
    if dense <= GATHER_COST * pairs:
        return _by_matrices(left, right)
    return (
        _by_terms(left, right) if _meeting(left, right) <= 2 * pairs else _by_entries(left, right)
    )


def _meeting(left: Affine, right: Affine) -> int:
    """The number of pairs of terms in left @ right."""
    return int(np.bincount(right.row, minlength=right.shape[0])[left.column].sum())


def _fold(constant: Affine, other: Affine, budget: int) -> Affine | None:
    """constant @ other multiplied out, or None if evaluating that would exceed the budget."""
    width = other.sources.starts[-1]
    kinds, kind = np.unique(other.column * width + other.source, return_inverse=True)
    if min(_meeting(constant, other), constant.shape[0] * len(kinds)) > GATHER_COST * budget:
        return None
    flat = scipy.sparse.csr_array((other.weight, (other.row, kind)), (other.shape[0], len(kinds)))
    factor = constant.fixed().tocsr()
    result = (factor @ flat).tocoo()
    if result.nnz:
        sizes = (abs(factor) @ abs(flat)).sorted_indices()[result.coords]
        result.data[abs(result.data) < CANCELLED * sizes] = 0.0
    column, source = np.divmod(kinds[result.col], width)
    shape = (constant.shape[0], other.shape[1])
    folded = Affine(other.sources, shape, result.row, column, source, result.data)
    entries, varying = folded.pattern.nnz, source[source != 0]
    cost = min(GATHER_COST * (len(varying) - entries), entries * len(np.unique(varying)))
    return folded if cost <= budget else None


def _by_matrices(left: Affine, right: Affine) -> Affine:
    """left @ right as a dense product, of the rows and columns that have entries."""
    rows, columns = np.unique(left.row), np.unique(right.column)
    product = Product(left[rows], right.columns(columns), entrywise=False)
    numbers = left.sources.numbers(left.sources.add(len(rows) * len(columns), product))
    filled = (product.left.pattern @ product.right.pattern).tocoo()
    source = numbers.reshape(len(rows), -1)[filled.row, filled.col]
    shape = (left.shape[0], right.shape[1])
    return Affine(left.sources, shape, rows[filled.row], columns[filled.col], source, 1.0)


def _by_entries(left: Affine, right: Affine) -> Affine:
    """left @ right, from the products of just those entries that meet."""
    mine, its = _matches(left.pattern.col, right.pattern.row)
    product = Product(left.entries()[mine], right.entries()[its], entrywise=True)
    source = left.sources.numbers(left.sources.add(len(mine), product))
    shape = (left.shape[0], right.shape[1])
    return Affine(left.sources, shape, left.pattern.row[mine], right.pattern.col[its], source, 1.0)


def _by_terms(left: Affine, right: Affine) -> Affine:
    """The same from products of sources, so that a cost repeated at each stage is formed once."""
    sources, (mine, its) = left.sources, _matches(left.column, right.row)
    pairs = np.sort([left.source[mine], right.source[its]], axis=0)
    distinct, which = np.unique(pairs, axis=1, return_inverse=True)
    count = distinct.shape[1]
    first, second = (Affine(sources, (count, 1), np.arange(count), 0, one, 1.0) for one in distinct)
    source = sources.numbers(sources.add(count, Product(first, second, entrywise=True)))[which]
    shape, weight = (left.shape[0], right.shape[1]), left.weight[mine] * right.weight[its]
    return Affine(sources, shape, left.row[mine], right.column[its], source, weight)
