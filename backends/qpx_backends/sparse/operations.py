"""The sparse operations of a kernel that is being recorded, and the choice for any backend."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpx_backends import registry
from qpx_backends.base import Array, Backend, Operations
from qpx_backends.sparse.interface import SparseOperations
from qpx_backends.sparse.kkt import KKTPattern
from qpx_backends.sparse.pattern import Pattern
from qpx_backends.tree import leaves

_MIRRORS = 2  # the list of a pattern's table that follows those of the two axes


class Recorded(SparseOperations):
    """Calls of the routines in products.h and ldl.h."""

    def gather(self, pattern: Pattern, vector: Array, axis: int) -> Array:
        vector = self.xp.broadcast_to(vector, (pattern.sizes[axis],))
        shape = (pattern.sizes.entries,)
        return self.backend.call("sparse_gather", pattern, axis, vector, shape=shape)

    def sums(self, pattern: Pattern, values: Array, axis: int) -> Array:
        return self.times(pattern, values, self.backend.full(values, 1.0, ()), axis)

    def times(self, pattern: Pattern, values: Array, vector: Array, axis: int) -> Array:
        routine = "sparse_transposed_times" if axis else "sparse_times"
        vector = self.xp.broadcast_to(vector, (pattern.sizes[1 - axis],))
        return self.backend.call(routine, pattern, values, vector, shape=(pattern.sizes[axis],))

    def mirrored(self, pattern: Pattern, values: Array) -> Array:
        return self.backend.call("sparse_gather", pattern, _MIRRORS, values, shape=values.shape)

    def diagonal(self, pattern: Pattern, values: Array) -> Array:
        return self.backend.call("sparse_diagonal", pattern, values, shape=(pattern.sizes.rows,))

    def factor(
        self,
        kkt: KKTPattern,
        blocks: Sequence[Array],
        diagonal: Array,
        margin: Array,
        *,
        same_sign: bool = False,
    ) -> tuple[Array, Array]:
        margin = self.backend.join([margin, margin if same_sign else -margin])
        arrays = diagonal, margin, *[*blocks, blocks[0], blocks[0]][:3]
        shape, scratch = (kkt.sizes.factor,), kkt.sizes.scratch
        operands = kkt, *arrays[3].shape, *arrays
        factor = self.backend.call("sparse_factor", *operands, shape=shape, scratch=scratch)
        return factor, factor[0] > 0

    def longest(self, kkt: KKTPattern) -> tuple[int, int]:
        return kkt.sizes.row, kkt.sizes.column

    def solve(self, kkt: KKTPattern, factor: Array, vector: Array) -> Array:
        return self.backend.call("sparse_substitute", kkt, factor, vector, shape=vector.shape)


class Folded(Recorded):
    """For export: what follows from known values alone is worked out with NumPy."""

    backend: Any

    def _on_host(self, name: str, table: Any, arrays: Any, *more: Any, **options: Any) -> Any:
        """None unless all the arrays are known."""
        if (known := self.backend.known(arrays)) is None:
            return None
        host = registry.get("numpy")
        with host.computing(leaves(known)[0]):
            return getattr(operations(host), name)(table, *known, *more, **options)

    def _folded(self, name: str, pattern: Pattern, arrays: tuple[Array, ...], *more: int) -> Array:
        recorded = getattr(super(), name)(pattern, *arrays, *more)
        value = self._on_host(name, pattern, arrays, *more)
        return recorded if value is None else self.backend.constant(value)

    def gather(self, pattern: Pattern, vector: Array, axis: int) -> Array:
        vector = self.xp.broadcast_to(vector, (pattern.sizes[axis],))
        return self._folded("gather", pattern, (vector,), axis)

    def times(self, pattern: Pattern, values: Array, vector: Array, axis: int) -> Array:
        vector = self.xp.broadcast_to(vector, (pattern.sizes[1 - axis],))
        return self._folded("times", pattern, (values, vector), axis)

    def mirrored(self, pattern: Pattern, values: Array) -> Array:
        return self._folded("mirrored", pattern, (values,))

    def diagonal(self, pattern: Pattern, values: Array) -> Array:
        return self._folded("diagonal", pattern, (values,))

    def factor(self, kkt: KKTPattern, blocks: Sequence[Array], *arrays: Any, **options: Any) -> Any:  # type: ignore[override]
        """Only whether it exists: NumPy's factor has another layout than the kernel's."""
        factor, exists = super().factor(kkt, blocks, *arrays, **options)
        found = self._on_host("factor", kkt, (tuple(blocks), *arrays), **options)
        return factor, exists if found is None else self.backend.constant(np.asarray(found[1]))


def operations(backend: Operations) -> SparseOperations:
    """Those of a backend, or of the tracer that records a kernel."""
    if not isinstance(backend, Backend):
        return Folded(backend) if hasattr(backend, "known") else Recorded(backend)
    from qpx_backends.sparse import libraries  # kept out of `import qpx`, for its time

    return libraries.BY_NAME.get(backend.name, libraries.Standard)(backend)
