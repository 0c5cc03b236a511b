"""The constraint matrix C = [A; G; I], as an operator.

The blocks stay apart, so a shared one stays shared and bounds never become dense rows.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

from qpx_backends import Array
from qpx_backends.base import Operations


class Rows(NamedTuple):
    """Vectors over the rows, such as limits and multipliers, have `count` entries."""

    backend: Operations
    A: Array | None  # (..., p, n); None rather than empty
    G: Array | None  # (..., m, n)
    bounds: int  # n if the identity is part of C, otherwise 0

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of rows in each block."""
        _, A, G, bounds = self
        return 0 if A is None else A.shape[-2], 0 if G is None else G.shape[-2], bounds

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of rows, at least 1."""
        return sum(self.sizes)

    def split(self, vector: Array) -> tuple[Array | None, Array | None, Array | None]:
        """The entries that belong to A, to G and to the bounds; None for an absent block."""
        p, m, bounds = self.sizes
        return (
            vector[..., :p] if p else None,
            vector[..., p : p + m] if m else None,
            vector[..., p + m :] if bounds else None,
        )

    def by_row(self, of_matrix: Callable[[Array], Array], of_bounds: Array) -> Array:
        """Join `of_matrix(A)`, `of_matrix(G)` and `of_bounds`, for the blocks that exist."""
        parts = [of_matrix(block) for block in (self.A, self.G) if block is not None]
        return self.backend.join([*parts, of_bounds] if self.bounds else parts)

    def by_block(
        self,
        vector: Array,
        of_matrix: Callable[[Array, Array], Array],
        of_bounds: Callable[[Array], Array],
    ) -> list[Array]:
        """Apply a function to each block and its part of `vector`."""
        y, z, z_box = self.split(vector)
        pairs = ((self.A, y), (self.G, z))
        terms = [of_matrix(block, part) for block, part in pairs if block is not None]
        return terms if z_box is None else [*terms, of_bounds(z_box)]

    def times(self, x: Array) -> Array:
        """Cx."""
        return self.by_row(lambda block: self.backend.matvec(block, x), x)

    def transposed_times(self, w: Array) -> Array:
        """C'w."""
        terms = self.by_block(w, lambda M, part: self.backend.vecmat(part, M), lambda part: part)
        return reduce(add, reversed(terms))

    def plus_gram(self, matrix: Array, weights: Array) -> tuple[Array, Array | float]:
        """matrix + C' diag(weights) C, as a lower triangle and a diagonal from the bounds."""
        y, z, z_box = self.split(weights)
        for block, part in ((self.A, y), (self.G, z)):
            matrix = matrix if block is None else matrix + self.backend.gram(block, part)
        return matrix, 0.0 if z_box is None else z_box

    def absolute(self) -> "Rows":
        """|C|, entry by entry."""
        A, G = (None if block is None else abs(block) for block in (self.A, self.G))
        return self._replace(A=A, G=G)

    def row(self, index: Array, like: Array) -> Array:
        """One row for each member: (...) -> (..., n). `like` is any vector over the variables."""
        backend, xp = self.backend, self.backend.xp
        first, found = 0, None
        for block in (self.A, self.G):
            if block is not None:
                size = block.shape[-2]
                row = backend.pick_row(block, xp.minimum(xp.maximum(index - first, 0), size - 1))
                found = row if found is None else xp.where((index >= first)[..., None], row, found)
                first += size
        if not self.bounds:
            return found
        column = (index - first)[..., None]
        unit = xp.astype(backend.arange(self.bounds, like) == column, like.dtype)
        return unit if found is None else xp.where(column >= 0, unit, found)
