"""Sparse matrices on the array path: everything is gathers and scatter-adds."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qpx_backends.base import Array
from qpx_backends.program import batch_shape
from qpx_backends.sparse.interface import SparseOperations
from qpx_backends.sparse.kkt import KKTPattern
from qpx_backends.sparse.levels import Front, Levels, Steps, levels_of
from qpx_backends.sparse.pattern import Integers, Pattern


class OnArrays(SparseOperations):
    """A library supplies the scatter-add, which the Array API lacks."""

    rolled = False  # whether `sweep` is one loop of the compiled program
    # Products beyond these are left to the multifrontal method, which must assign to indices.
    most_listed: int | None = None

    @abstractmethod
    def add_at(self, array: Array, index: Array, values: Array) -> Array:
        """Add values[..., k] to array[..., index[k]], for every k. It may overwrite `array`."""

    def take(self, array: Array, index: Array) -> Array:
        """array[..., index]."""
        return self.xp.take(array, index, axis=-1)

    def sweep(self, change: Callable[..., Array], array: Array, steps: Steps) -> Array:
        """Step by step, add `change(array, *other operands)` at the first operand."""
        operands = [self.backend.constant(each, array) for each in steps.operands]
        for first, last in pairwise(steps.bounds.tolist()):
            target, *others = (each[first:last] for each in operands)
            array = self.add_at(array, target, change(array, *others))
        return array

    def _take_constant(self, array: Array, index: Any) -> Array:
        return self.take(array, self.backend.constant(index, array))

    def _scatter_sum(self, values: Array, index: Any, length: int) -> Array:
        zeros = self.backend.full(values, 0.0, (*values.shape[:-1], length))
        return self.add_at(zeros, self.backend.constant(index, values), values)

    def gather(self, pattern: Pattern, vector: Array, axis: int) -> Array:
        vector = self.xp.broadcast_to(vector, (*vector.shape[:-1], pattern.size[axis]))
        return self._take_constant(vector, pattern.columns if axis else pattern.rows)

    def sums(self, pattern: Pattern, values: Array, axis: int) -> Array:
        index = pattern.columns if axis else pattern.rows
        return self._scatter_sum(values, index, pattern.size[axis])

    def times(self, pattern: Pattern, values: Array, vector: Array, axis: int) -> Array:
        return self.sums(pattern, values * self.gather(pattern, vector, 1 - axis), axis)

    def mirrored(self, pattern: Pattern, values: Array) -> Array:
        return self._take_constant(values, pattern.by_column)

    def diagonal(self, pattern: Pattern, values: Array) -> Array:
        on_diagonal = self.backend.constant(pattern.derived(_on_diagonal), values)
        return self.sums(pattern, self.xp.where(on_diagonal > 0, values, 0.0), 0)

    def dense(self, pattern: Pattern, values: Array) -> Array:
        flat = self._scatter_sum(values, pattern.derived(_flat_places), math.prod(pattern.size))
        return self.xp.reshape(flat, (*values.shape[:-1], *pattern.size))

    def _levels(self, kkt: KKTPattern) -> Levels:
        return kkt.derived(levels_of, self.most_listed, self.rolled)

    def longest(self, kkt: KKTPattern) -> tuple[int, int]:
        return self._levels(kkt).longest

    def factor(
        self,
        kkt: KKTPattern,
        blocks: Sequence[Array],
        diagonal: Array,
        margin: Array,
        *,
        same_sign: bool = False,
    ) -> tuple[Array, Array]:
        backend, xp, levels, take = self.backend, self.xp, self._levels(kkt), self.take
        batch = batch_shape((*blocks, diagonal, margin), diagonal.ndim - 1)
        given = backend.join([*blocks, backend.full(margin, 0.0, (*batch, 1))])
        U, at = self._take_constant(given, levels.sources), backend.constant(levels.pivots, given)
        signs = 1.0 if same_sign else xp.astype(self.backend.constant(levels.signs, U), U.dtype)
        U = self.add_at(U, at, diagonal + signs * margin * abs(take(U, at) + diagonal))

        def product(U: Array, a: Array, b: Array, pivot: Array, sign: Array) -> Array:
            term, sign = take(U, a) / take(U, pivot) * take(U, b), xp.astype(sign, U.dtype)
            return margin * abs(sign * term) - term if same_sign else term * (-1 - margin * sign)

        U = self.sweep(product, U, levels.products)
        U = self._eliminate(U, levels.fronts, margin, same_sign)
        pivots = take(U, at)
        positives = xp.sum(xp.astype(pivots > 0, xp.int32), axis=-1)
        exists = xp.all(xp.isfinite(pivots + 1 / pivots), axis=-1) & (positives == kkt.positives)
        return backend.join([U / self._take_constant(U, levels.divisors), pivots]), exists

    def _eliminate(self, U: Any, fronts: Sequence[Front], margin: Any, same_sign: bool) -> Array:
        """The multifrontal method. A front holds its upper triangle, so columns of U are rows."""
        backend, xp, batch = self.backend, self.xp, U.shape[:-1]
        assembled: dict[int, Any] = {}

        def matrix(number: int) -> Any:
            if number not in assembled:
                assembled[number] = backend.full(U, 0.0, (*batch, *fronts[number].signs.shape * 2))
            return assembled[number]

        for number, front in enumerate(fronts):
            F, width, index = matrix(number), front.width, backend.arange(len(front.signs), U)
            places, within, signs = (
                self.backend.constant(each, U) for each in (front.places, front.within, front.signs)
            )
            top, stored = F[..., :width, :], index[:width, None] <= index
            top[..., stored] += self.take(U, places)
            signs = abs(signs) if same_sign else signs
            scaled, margins = xp.zeros_like(top), margin * xp.astype(signs, U.dtype)
            for j in range(width):
                if j:
                    earlier, above = scaled[..., :j, j], top[..., :j, j:]
                    top[..., j, j:] -= backend.vecmat(earlier, above)
                    terms = xp.sum(abs(earlier * above[..., 0]), axis=-1)
                    top[..., j, j] += margins[..., j] * terms
                scaled[..., j, j:] = top[..., j, j:] / top[..., j, j : j + 1]
            U[..., places] = top[..., stored]
            if front.parent >= 0:
                left, right, index = scaled[..., width:], top[..., width:], index[: len(within)]
                rest = F[..., width:, width:] - backend.matmul(left.mT, right)
                rest[..., index, index] += margins[..., width:] * xp.sum(abs(left * right), axis=-2)
                matrix(front.parent)[..., within[:, None], within] += rest
            del assembled[number]
        return U

    def solve(self, kkt: KKTPattern, factor: Array, vector: Array) -> Array:
        levels, batch = self._levels(kkt), batch_shape((factor, vector), vector.ndim - 1)

        def substitution(x: Array, source: Array, entry: Array) -> Array:
            return -self.take(factor, entry) * self.take(x, source)

        x = vector + self.backend.full(vector, 0.0, (*batch, 1))  # an array of our own
        x = self.sweep(substitution, x, levels.forward) / factor[..., len(levels.sources) :]
        return self.sweep(substitution, x, levels.backward)


def _on_diagonal(pattern: Pattern) -> Any:
    return (pattern.rows == pattern.columns).astype(np.int32)


def _flat_places(pattern: Pattern) -> Integers:
    return pattern.rows.astype(np.int64) * pattern.size[1] + pattern.columns
