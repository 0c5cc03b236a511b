"""Sparse storage: values on a pattern that all members share.

The product M' diag(w) M is never formed, since one dense row would fill it. What is factored is

    [ P + diag(shift)   M'         ]
    [ M                 -diag(1/w) ]
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from qpx.algebra.matrix import Matrix, as_matrix
from qpx.algebra.rows import Rows
from qpx_backends import Array
from qpx_backends.base import Operations
from qpx_backends.sparse import Compressed, Pattern, System, operations

# A tiny pivot that comes before its rows drowns their 1/w in rounding. So with a margin, no
# variable's diagonal is below this share of what a dense factor would add to it. The whole of that
# would cost the small regularisation that long chains of equalities need.
_FLOOR = 1e-2


class Augmented(NamedTuple):
    """The factor of the matrix above."""

    backend: Operations
    system: System
    factor: Array
    give: Array | None  # (..., rows of M), 1/w

    def solve(self, vector: Array) -> Array:
        if self.give is None:
            return operations(self.backend).solve(self.system, self.factor, vector)
        return self._solve(vector, self.backend.full(self.give, 0.0))[0]

    def solve_weighted(self, rows: Rows, dual: Array, weighted: Any) -> tuple[Array, Array]:
        """C dx is read off the solve. A product's rounding would be multiplied by the weights."""
        if weighted is not None and rows.bounds:
            dual = dual + rows.split(weighted)[2]
        if self.give is None:
            dx = self.solve(dual)
            return dx, dx
        primal = self.backend.full(self.give, 0.0)
        if weighted is not None:
            primal = self.give * weighted[..., : self.give.shape[-1]]
        dx, dw = self._solve(dual, primal)
        moved = primal + self.give * dw
        return dx, self.backend.join([moved, dx]) if rows.bounds else moved

    def _solve(self, dual: Array, primal: Array) -> tuple[Array, Array]:
        side, n = self.backend.join([dual, primal]), dual.shape[-1]
        both = operations(self.backend).solve(self.system, self.factor, side)
        return both[..., :n], both[..., n:]


class _Entries(NamedTuple):
    backend: Operations
    values: Array  # (..., entries)
    pattern: Pattern
    systems: tuple[System, ...]  # of a Hessian: itself alone, and then with the rows
    axis: int = 0  # that of the pattern along which the rows lie; 1 once transposed


class SparseMatrix(_Entries, Matrix):
    """Only the entries of a pattern are stored."""

    __slots__ = ()

    @property
    def size(self) -> tuple[int, int]:
        return self.pattern.sizes[self.axis], self.pattern.sizes[1 - self.axis]

    def at_rows(self, vector: Array) -> Array:
        return operations(self.backend).spread(self.pattern, vector, self.axis)

    def at_columns(self, vector: Array) -> Array:
        return operations(self.backend).spread(self.pattern, vector, 1 - self.axis)

    def row_sums(self) -> Array:
        return operations(self.backend).sums(self.pattern, self.values, self.axis)

    def times(self, x: Array) -> Array:
        return operations(self.backend).times(self.pattern, self.values, x, self.axis)

    def transposed(self) -> Self:
        return self._replace(axis=1 - self.axis)

    def symmetrised(self) -> Self:
        mirrored = operations(self.backend).mirrored(self.pattern, self.values)
        return self.with_values(0.5 * (self.values + mirrored))

    def diagonal(self) -> Array:
        return operations(self.backend).diagonal(self.pattern, self.values)

    def dense(self) -> Array:
        matrix = operations(self.backend).dense(self.pattern, self.values)
        return matrix.mT if self.axis else matrix

    def factor(
        self,
        shift: Array,
        grams: Sequence[tuple[Any, Array]] = (),
        diagonal: Array | None = None,
        margin: Array | float | None = None,
    ) -> tuple[Augmented, Array]:
        backend, xp, values = self.backend, self.backend.xp, self.values
        shared, limits = (1,) * (values.ndim - 1), xp.finfo(values.dtype)
        shift, give = shift if diagonal is None else shift + diagonal, None
        if grams:
            weights = backend.join([weights for _, weights in grams])
            # A weight of 0 becomes one that is lost in any sum.
            least = max(float(limits.eps) ** 8, float(limits.smallest_normal) ** 0.8)
            give = 1 / xp.maximum(weights, least)
            if margin is not None:
                floor = _FLOOR * margin * xp.max(weights, axis=-1)[..., None]
                shift = xp.maximum(shift, floor - abs(self.diagonal()))
        shift = xp.broadcast_to(shift, (*shift.shape[:-1], self.size[0]))
        if margin is None or isinstance(margin, float):
            margin = backend.full(values, margin or 0.0, (*shared, 1))
        system = self.systems[-1 if grams else 0]
        factor, exists = operations(backend).factor(
            system,
            [values, *(block.values for block, _ in grams)],
            shift if give is None else backend.join([shift, -give]),
            margin,
        )
        return Augmented(backend, system, factor, give), exists

    def outer_sum(self, left: Sequence[Array], right: Sequence[Array]) -> Self:
        terms = (self.at_rows(u) * self.at_columns(v) for u, v in zip(left, right, strict=True))
        total = sum(terms, next(terms))
        shared = tuple(axis for axis, length in enumerate(self.values.shape[:-1]) if length == 1)
        return self.with_values(
            self.backend.xp.sum(total, axis=shared, keepdims=True) if shared else total
        )

    def stored(self) -> Compressed:
        return Compressed(self.values, self.pattern, self.systems)


@as_matrix.register
def _(part: Compressed, backend: Operations) -> SparseMatrix:
    return SparseMatrix(backend, *part)
