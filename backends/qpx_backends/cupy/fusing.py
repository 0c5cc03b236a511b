"""CuPy's array path on `Deferred` arrays, so that a step of a loop takes few launches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import numpy as np

from qpx_backends.array import Native
from qpx_backends.base import Constants, State
from qpx_backends.cupy.deferred import Deferred, Queue, Term, Whole, computed
from qpx_backends.eager import EagerBackend
from qpx_backends.program import Program, Shape, broadcast_shapes
from qpx_backends.tree import tree_map

_CLIPPED = "({0} < 0 ? 0 : {0} < {1} ? {0} : {1} - 1)"


class Namespace:
    """A namespace whose functions take and give `Deferred` arrays."""

    def __init__(self, queue: Queue, plain: Any) -> None:
        self._queue, self._plain = queue, plain

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._plain, name)
        if name in ("linalg", "fft"):
            found = Namespace(self._queue, found)
        elif name in ("where", "maximum", "minimum", "sqrt", "isfinite"):
            found = partial(self._queue.elementwise, getattr(cupy, name))
        elif callable(found) and not isinstance(found, type):
            found = partial(self._queue.call, found)
        setattr(self, name, found)
        return found

    def astype(self, array: Deferred, dtype: Any, **keywords: Any) -> Native:
        if self._queue.open and np.dtype(dtype).kind == "f":
            return self._queue.note(array.shape, np.dtype(dtype), "{0}", [array.term])
        return self._queue.call(self._plain.astype, array, dtype, **keywords)


class Fusing(EagerBackend):
    """The operations of one call. `plain` does all that is not elementwise."""

    def __init__(self, plain: EagerBackend) -> None:
        self._queue, self._plain = Queue(), plain
        self._counts: dict[int, Native] = {}
        super().__init__(plain.name, Namespace(self._queue, plain.xp))
        for name in ("matmul", "cholesky", "solve_triangular", "invert_triangular", "to_numpy"):
            setattr(self, name, partial(self._queue.call, getattr(plain, name)))

    def run_stages(self, program: Program, inputs: Any, rank: int) -> Any:
        wrapped = tree_map(self._queue.wrapped, inputs)
        return tree_map(computed, super().run_stages(program, wrapped, rank))

    def device_of(self, array: Native) -> Any:
        return None  # the current one

    def while_loop(
        self,
        running: Callable[[Constants, State], Native],
        step: Callable[[Constants, State], State],
        constants: Constants,
        state: State,
    ) -> State:
        # Each fused kernel is compiled once on a machine. That pays only for code that repeats.
        queue, was_open, repeats = self._queue, self._queue.open, False

        def fused(constants: Constants, state: State) -> State:
            nonlocal repeats
            queue.open, repeats = was_open or repeats, True
            if queue.open:  # so that each step launches the same kernels
                tree_map(computed, state)
            return step(constants, state)

        try:
            return super().while_loop(running, fused, constants, state)
        finally:
            queue.open = was_open

    def full(self, like: Native, value: bool | int | float, shape: Shape | None = None) -> Native:
        if not self._queue.open:
            return super().full(like, value, shape)
        number = like.dtype.type(value) if isinstance(value, float) else np.asarray(value)[()]
        shape = like.shape if shape is None else shape
        return self._queue.note(shape, number.dtype, "{0}", [Term.stored(number)])

    def arange(self, n: int, like: Native) -> Native:
        if n not in self._counts:
            self._counts[n] = super().arange(n, like)
        return self._counts[n]

    def take(self, vector: Native, indices: Native) -> Native:
        if vector.ndim != 2 or indices.ndim != 2:
            return super().take(vector, indices)
        return self._gather(vector, self.arange(len(vector), vector)[:, None], indices)

    def pick(self, vector: Native, index: Native) -> Native:
        if vector.ndim != 2 or index.ndim != 1:
            return super().pick(vector, index)
        return self._gather(vector, self.arange(len(vector), vector), index)

    def pick_row(self, matrix: Native, index: Native) -> Native:
        if matrix.ndim != 3 or index.ndim != 1:
            return super().pick_row(matrix, index)
        members, columns = (self.arange(matrix.shape[axis], matrix) for axis in (0, 2))
        return self._gather(matrix, members[:, None], index[:, None], columns)

    def _gather(
        self, array: Native, member: Native, index: Native, column: Native = None
    ) -> Native:
        """array[member, index] or array[member, index, column]."""
        rows, width = (np.int64(length) for length in (*array.shape, 1)[1:3])
        last = Term.stored(np.int64(0)) if column is None else column.term
        terms = [index.term, Term.stored(rows), member.term, Term.stored(width), last]
        formula = f"{{5}}[({{2}} * {{1}} + {_CLIPPED}) * {{3}} + {{4}}]"
        shape = broadcast_shapes(*(term.shape for term in terms))
        return self._queue.note(
            shape, array.dtype, formula, [*terms, Whole.stored(computed(array))]
        )
