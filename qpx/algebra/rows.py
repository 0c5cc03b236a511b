"""The constraint matrix C = [A; G; I], as an operator.

The blocks stay apart, so a shared one stays shared and bounds never become dense rows.
In a general kernel all three are there, and any of them may turn out to have no rows.
"""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

from qpx.algebra.matrix import Matrix, as_matrix
from qpx.inputs.data import Data
from qpx_backends import Array
from qpx_backends.base import Operations
from qpx_backends.program import if_any


class Rows(NamedTuple):
    """Vectors over the rows, such as limits and multipliers, have `count` entries."""

    backend: Operations
    A: Matrix | None  # p by n; None rather than empty
    G: Matrix | None  # m by n
    bounds: int  # n if the identity is part of C, otherwise 0

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of rows in each block."""
        _, A, G, bounds = self
        return 0 if A is None else A.size[0], 0 if G is None else G.size[0], bounds

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of rows, at least 1."""
        return sum(self.sizes)

    @property
    def blocks(self) -> list[Matrix]:
        """Those of A and G that exist."""
        return [block for block in (self.A, self.G) if block is not None]

    def split(self, vector: Array) -> tuple[Array | None, Array | None, Array | None]:
        """The entries that belong to A, to G and to the bounds; None for an absent block."""
        p, m, bounds = self.sizes
        return (
            vector[..., :p] if p else None,
            vector[..., p : p + m] if m else None,
            vector[..., p + m :] if bounds else None,
        )

    def by_row(self, of_matrix: Callable[[Matrix], Array], of_bounds: Array) -> Array:
        """Join `of_matrix(A)`, `of_matrix(G)` and `of_bounds`, for the blocks that exist."""
        parts = [of_matrix(block) for block in self.blocks]
        return self.joined(parts, of_bounds)

    def joined(self, of_blocks: list[Array], of_bounds: Array) -> Array:
        """A vector over the rows. `of_bounds`, over the variables, counts if there are bounds."""
        if not self.bounds:
            return self.backend.join(of_blocks)
        return self.backend.join([*of_blocks, self.backend.with_length(of_bounds, self.bounds)])

    def if_bounds(self, change: Callable[..., Any], state: Any, n: int, *parts: Any) -> Any:
        """`change(state, *parts)` if the `n` variables have bounds, whose entries the parts are."""

        def changed(state: Any) -> Any:
            return change(state, *(self.backend.with_length(part, n) for part in parts))

        return self.backend.unless_empty(self.bounds, changed, state)

    def with_parts(self, vector: Array) -> tuple[list[tuple[Matrix, Array]], Array | None]:
        """Each of `blocks` with its entries of `vector`, and the entries for the bounds."""
        y, z, z_box = self.split(vector)
        parts = [part for part in (y, z) if part is not None]
        return list(zip(self.blocks, parts, strict=True)), z_box

    def times(self, x: Array) -> Array:
        """Cx."""
        return self.by_row(lambda block: block.times(x), x)

    def transposed_times(self, w: Array) -> Array:
        """C'w."""
        pairs, z_box = self.with_parts(w)
        if not pairs:
            return z_box  # type: ignore[return-value]
        last, own = pairs.pop()
        total = last.transposed_times(own)
        total = self.if_bounds(add, total, total.shape[-1], z_box)
        for block, part in pairs:
            plus_block = partial(_plus_product, block, part)
            total = self.backend.unless_empty(block.size[0], plus_block, total)
        return total

    def map(self, change: Callable[[Matrix], Matrix]) -> "Rows":
        """Apply a function to A and G."""
        A, G = (None if block is None else change(block) for block in (self.A, self.G))
        return self._replace(A=A, G=G)

    def absolute(self) -> "Rows":
        """|C|, entry by entry."""
        return self.map(Matrix.absolute)

    def scaled(self, rows: Array, columns: Array) -> "Rows":
        """diag(rows) C diag(columns), given that this leaves the bounds' rows as they are."""
        A, G = (
            None if block is None or factors is None else block.scaled(factors, columns)
            for block, factors in zip((self.A, self.G), self.split(rows), strict=False)
        )
        return self._replace(A=A, G=G)

    def row(self, index: Array, like: Array) -> Array:
        """One row for each member: (...) -> (..., n). `like` is any vector over the variables."""
        backend, xp = self.backend, self.backend.xp
        first, found = 0, None
        for block in self.blocks:
            size = block.size[0]
            row = block.row(xp.minimum(xp.maximum(index - first, 0), size - 1))
            found = row if found is None else xp.where((index >= first)[..., None], row, found)
            first += size
        if found is not None and not self.bounds:
            return found
        column = (index - first)[..., None]
        unit = xp.astype(backend.arange(like.shape[-1], like) == column, like.dtype)
        return unit if found is None else xp.where(column >= 0, unit, found)


def _plus_product(block: Matrix, w: Array, total: Array) -> Array:
    return total + block.transposed_times(w)


def rows_of(backend: Operations, data: Data) -> Rows:
    """The caller's blocks. A problem with no constraint gets infinite bounds."""
    p, m, bounds = data.sizes
    A, G = (as_matrix(part, backend) if size else None for part, size in [(data.A, p), (data.G, m)])
    return Rows(backend, A, G, if_any(p + m, bounds, data.q.shape[-1]))
