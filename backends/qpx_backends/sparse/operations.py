"""What can be done with sparse matrices, on any backend. Leading axes are the batch."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from qpx_backends.base import Array, Operations
from qpx_backends.sparse.pattern import Pattern
from qpx_backends.sparse.system import System


class SparseOperations(ABC):
    """`values` has a matrix's entries in the order of its pattern."""

    def __init__(self, backend: Any) -> None:
        self.backend, self.xp = backend, backend.xp

    @abstractmethod
    def spread(self, pattern: Pattern, vector: Array, axis: int) -> Array:
        """For each entry, the vector's entry for its row (axis 0) or its column (axis 1)."""

    @abstractmethod
    def sums(self, pattern: Pattern, values: Array, axis: int) -> Array:
        """The sum of each row (axis 0) or column (axis 1)."""

    @abstractmethod
    def times(self, pattern: Pattern, values: Array, vector: Array, axis: int) -> Array:
        """Mv (axis 0) or M'v (axis 1)."""

    @abstractmethod
    def mirrored(self, pattern: Pattern, values: Array) -> Array:
        """The values of M', for a symmetric pattern."""

    @abstractmethod
    def diagonal(self, pattern: Pattern, values: Array) -> Array:
        """Of a square matrix."""

    def dense(self, pattern: Pattern, values: Array) -> Array:
        """(..., m, n)."""
        raise NotImplementedError("A kernel cannot make a sparse matrix dense; use fuse=False.")

    @abstractmethod
    def factor(
        self,
        system: System,
        blocks: Sequence[Array],
        diagonal: Array,
        margin: Array,
        *,
        evenly: bool = False,
    ) -> tuple[Array, Array]:
        """A factor for `solve`, and for each member whether K has the inertia that it should.

        That is one positive eigenvalue for each row of S, so that with S alone this tests for
        definiteness. Each pivot is moved the way of its row's sign by `margin` (..., 1) times
        the size of its terms; or, if `evenly`, all the way of the margin's own sign.
        """

    @abstractmethod
    def longest(self, system: System) -> tuple[int, int]:
        """The most entries in a row of the factor, and in a column."""

    @abstractmethod
    def solve(self, system: System, factor: Array, vector: Array) -> Array:
        """K⁻¹v."""


class Recorded(SparseOperations):
    """Calls of the routines in products.h and ldl.h."""

    def spread(self, pattern: Pattern, vector: Array, axis: int) -> Array:
        routine = "sparse_of_columns" if axis else "sparse_of_rows"
        vector = self.xp.broadcast_to(vector, (pattern.sizes[axis],))
        return self.backend.call(routine, pattern, vector, shape=(pattern.sizes.entries,))

    def sums(self, pattern: Pattern, values: Array, axis: int) -> Array:
        routine = "sparse_column_sums" if axis else "sparse_row_sums"
        return self.backend.call(routine, pattern, values, shape=(pattern.sizes[axis],))

    def times(self, pattern: Pattern, values: Array, vector: Array, axis: int) -> Array:
        routine = "sparse_transposed_times" if axis else "sparse_times"
        vector = self.xp.broadcast_to(vector, (pattern.sizes[1 - axis],))
        return self.backend.call(routine, pattern, values, vector, shape=(pattern.sizes[axis],))

    def mirrored(self, pattern: Pattern, values: Array) -> Array:
        return self.backend.call("sparse_mirrored", pattern, values, shape=values.shape)

    def diagonal(self, pattern: Pattern, values: Array) -> Array:
        return self.backend.call("sparse_diagonal", pattern, values, shape=(pattern.sizes.rows,))

    def factor(
        self,
        system: System,
        blocks: Sequence[Array],
        diagonal: Array,
        margin: Array,
        *,
        evenly: bool = False,
    ) -> tuple[Array, Array]:
        margin = self.backend.join([margin, margin if evenly else -margin])
        arrays = diagonal, margin, *[*blocks, blocks[0], blocks[0]][:3]
        shape, scratch = (system.sizes.factor,), system.sizes.scratch
        factor = self.backend.call("sparse_factor", system, *arrays, shape=shape, scratch=scratch)
        return factor, factor[0] > 0

    def longest(self, system: System) -> tuple[int, int]:
        return system.sizes.row, system.sizes.column

    def solve(self, system: System, factor: Array, vector: Array) -> Array:
        return self.backend.call("sparse_solve", system, factor, vector, shape=vector.shape)


def operations(backend: Operations) -> SparseOperations:
    """Those of a backend, or of the tracer that records a kernel."""
    if hasattr(backend, "graph"):
        return Recorded(backend)
    return import_module("qpx_backends.sparse.libraries").on(backend)
