"""What may be asked of a matrix, however it is stored; and dense storage.

A format is a named tuple with the fields `backend` and `values`, so that loops can carry it. It
says how its stored values line up with rows and columns, and the rest follows from that.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple, Protocol, Self

from qpx_backends import Array
from qpx_backends.base import Operations


class Inverse(Protocol):
    """A factored matrix."""

    def solve_kkt(
        self, rows: Any, weights: Array, dual: Array, primal: Array
    ) -> tuple[Array, Array]:
        """dx and dw of `kkt`, for the `Rows` and the weights that the matrix was made with."""


class Matrix:
    """An m by n matrix for each member."""

    __slots__ = ()
    backend: Operations
    values: Array  # the batch axes, and then those of the format

    @property
    @abstractmethod
    def size(self) -> tuple[int, int]:
        """m and n."""

    @abstractmethod
    def at_rows(self, vector: Array) -> Array:
        """For each stored value, its row's entry of (..., m). It broadcasts with `values`."""

    @abstractmethod
    def at_columns(self, vector: Array) -> Array:
        """The same for its column's entry of (..., n)."""

    @abstractmethod
    def row_sums(self) -> Array:
        """(..., m)."""

    @abstractmethod
    def transposed(self) -> "Matrix":
        """M'."""

    @abstractmethod
    def diagonal(self) -> Array:
        """(..., n), of a square matrix."""

    @abstractmethod
    def dense(self) -> Array:
        """(..., m, n). Only for mathematics that is dense by nature."""

    @abstractmethod
    def factor(
        self,
        shift: Array,
        grams: Sequence[tuple[Any, Array]] = (),
        diagonal: Array | None = None,
        margin: Array | float | None = None,
    ) -> tuple[Inverse, Array]:
        """Factor K + diag(shift + margin * diag(K)), and say for each member if it is definite.

        K is this matrix, plus diag(diagonal), plus M' diag(w) M for each (M, w) in `grams`.
        A format may meet the margin in another way that covers the same rounding.
        """

    @abstractmethod
    def outer_sum(self, left: Sequence[Array], right: Sequence[Array]) -> Self:
        """Σ left right' where values are stored, summed over the members that share them too."""

    def with_values(self, values: Array) -> Self:
        """Other values in the same places."""
        return self._replace(values=values)  # type: ignore[attr-defined]

    def times(self, x: Array) -> Array:
        """Mx."""
        return self.with_values(self.values * self.at_columns(x)).row_sums()

    def transposed_times(self, w: Array) -> Array:
        """M'w."""
        return self.transposed().times(w)

    def row(self, index: Array) -> Array:
        """One row for each member: (...) -> (..., n)."""
        chosen = self.backend.arange(self.size[0], index) == index[..., None]
        return self.transposed_times(self.backend.xp.astype(chosen, self.values.dtype))

    def row_norms(self) -> Array:
        """(..., m), the 2-norms."""
        return self.backend.xp.sqrt(self.squared().row_sums())

    def absolute(self) -> Self:
        """|M|, entry by entry."""
        return self.with_values(abs(self.values))

    def squared(self) -> Self:
        """M², entry by entry."""
        return self.with_values(self.values * self.values)

    def nonzeros(self) -> Self:
        """1 for each entry that is not 0."""
        return self.with_values(self.backend.xp.astype(self.values != 0, self.values.dtype))

    def reciprocals(self) -> Self:
        """1/|M| for each entry that is not 0."""
        return self.with_values(self.backend.xp.where(self.values != 0, 1 / abs(self.values), 0.0))

    def finite(self) -> Self:
        """With 0 for NaN and inf."""
        xp = self.backend.xp
        return self.with_values(xp.where(xp.isfinite(self.values), self.values, 0.0))

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) M diag(columns)."""
        return self.with_values(self.values * self.at_rows(rows) * self.at_columns(columns))

    def symmetrised(self) -> Self:
        """(M + M')/2, of a matrix whose stored places are symmetric."""
        return self.with_values(0.5 * (self.values + self.transposed().values))

    def stored(self) -> Any:
        """As a part of `Data`: the inverse of `as_matrix`."""
        return self.values


class Cholesky(NamedTuple):
    """LL'."""

    backend: Operations
    lower: Array  # (..., n, n)

    def solve_kkt(
        self, rows: Any, weights: Array, dual: Array, primal: Array
    ) -> tuple[Array, Array]:
        dx = self.backend.solve_cholesky(self.lower, dual + rows.transposed_times(weights * primal))
        return dx, weights * (rows.times(dx) - primal)


class _Entries(NamedTuple):
    backend: Operations
    values: Array  # (..., m, n)


class Dense(_Entries, Matrix):
    """Every entry is stored."""

    __slots__ = ()

    @property
    def size(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def at_rows(self, vector: Array) -> Array:
        return vector[..., None]

    def at_columns(self, vector: Array) -> Array:
        return vector[..., None, :]

    def row_sums(self) -> Array:
        return self.backend.xp.sum(self.values, axis=-1)

    def transposed(self) -> "Dense":
        return Dense(self.backend, self.values.mT)

    def diagonal(self) -> Array:
        return self.backend.xp.linalg.diagonal(self.values)

    def dense(self) -> Array:
        return self.values

    def times(self, x: Array) -> Array:
        return self.backend.matvec(self.values, x)

    def transposed_times(self, w: Array) -> Array:
        return self.backend.vecmat(w, self.values)

    def row(self, index: Array) -> Array:
        return self.backend.pick_row(self.values, index)

    def row_norms(self) -> Array:
        return self.backend.xp.sqrt(self.backend.xp.vecdot(self.values, self.values))

    def factor(
        self,
        shift: Array,
        grams: Sequence[tuple[Any, Array]] = (),
        diagonal: Array | None = None,
        margin: Array | float | None = None,
    ) -> tuple[Cholesky, Array]:
        backend, K, added = self.backend, self.values, 0.0 if diagonal is None else diagonal
        for block, weights in grams:
            K = K + backend.gram(block.dense(), weights)
        if margin is not None:
            shift = shift + margin * (backend.xp.linalg.diagonal(K) + added)
        lower, exists = backend.shifted_cholesky(K, shift + added)
        return Cholesky(backend, lower), exists

    def outer_sum(self, left: Sequence[Array], right: Sequence[Array]) -> Self:
        xp, batch = self.backend.xp, self.values.shape[:-2]
        rank, shared = len(batch), [axis for axis, length in enumerate(batch) if length == 1]
        own = [axis for axis in range(rank) if axis not in shared]
        terms = len(left) * math.prod(left[0].shape[axis] for axis in shared)

        def tall(vectors: Sequence[Array]) -> Array:
            stacked = xp.permute_dims(xp.stack(vectors, axis=-2), (*own, *shared, rank, rank + 1))
            return xp.reshape(stacked, (*batch, terms, stacked.shape[-1]))

        return self.with_values(self.backend.matmul(tall(left).mT, tall(right)))


@singledispatch
def as_matrix(part: Any, backend: Operations) -> Matrix:
    """P, G or A of a `Data`, or its tangent. Another format registers the type that it stores."""
    return Dense(backend, part)
