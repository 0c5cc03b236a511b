"""A backend for any library that follows the Array API and computes as it goes."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import array_api_compat
import numpy as np

from qpx_backends.array import Native
from qpx_backends.base import Backend, Constants, State
from qpx_backends.memory import entries_within, working_entries
from qpx_backends.program import Mode, Output, Program, batch_shape, time_limit_of
from qpx_backends.progress import spans
from qpx_backends.tree import leaves, rebuild, skeleton, tree_map

_MANY_READS = 4  # in one step; beside those, one more costs little


@dataclass
class _Loop:
    """Reading a flag synchronises the host with the device. So a loop takes several steps, and
    both sides of every `cond`, between reads. It stops that once one step has needed many reads."""

    reads: int = 0  # by this loop and those within it
    before: int = 0  # the reads before the current step
    synchronises_anyway: bool = False

    def defers_reads(self) -> bool:
        self.synchronises_anyway |= self.reads - self.before >= _MANY_READS
        return not self.synchronises_anyway


_loop: ContextVar[_Loop | None] = ContextVar("loop", default=None)
_started: ContextVar[float] = ContextVar("started")


class EagerBackend(Backend):
    """Everything is built from the standard, so a subclass overrides only what it does faster."""

    chunk_entries = 2**24  # of the members solved together, where `free_bytes` is unknown
    steps_between_reads = 4

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp

    def owns(self, value: object) -> bool:
        return (
            array_api_compat.is_array_api_obj(value)
            and array_api_compat.array_namespace(value) is self.xp
        )

    def to_numpy(self, array: Native) -> Any:
        return np.from_dlpack(array, device="cpu")

    def cholesky(self, matrix: Native) -> tuple[Native, Native]:
        # The standard's own raises for the whole batch if one member fails.
        xp, n = self.xp, matrix.shape[-1]
        index = self.arange(n, matrix)
        columns = []
        for j in range(n):
            column = xp.where(index >= j, matrix[..., j], 0.0) / xp.sqrt(matrix[..., j, j : j + 1])
            matrix = matrix - column[..., None] * column[..., None, :]
            columns.append(column)
        return self.flag_factor(xp.stack(columns, axis=-1))

    def flag_factor(self, lower: Native) -> tuple[Native, Native]:
        """Judge a factor by its diagonal, and put the identity in place of one that failed."""
        xp = self.xp
        diagonal = xp.linalg.diagonal(lower)
        exists = xp.all((diagonal > 0) & (diagonal < math.inf), axis=-1)
        identity = xp.eye(lower.shape[-1], dtype=lower.dtype, device=self.device_of(lower))
        return xp.where(exists[..., None, None], lower, identity), exists

    def solve_triangular(self, lower: Native, vector: Native, *, transpose: bool = False) -> Native:
        # LU of an upper triangle exchanges no rows, so it is plain back substitution.
        xp = self.xp
        if transpose:
            return xp.linalg.solve(lower.mT, vector[..., None])[..., 0]
        upper, backwards = xp.flip(lower, axis=(-2, -1)), xp.flip(vector, axis=-1)
        return xp.flip(xp.linalg.solve(upper, backwards[..., None])[..., 0], axis=-1)

    def invert_triangular(self, lower: Native) -> Native:
        return self.xp.linalg.inv(lower.mT).mT

    def while_loop(
        self,
        running: Callable[[Constants, State], Native],
        step: Callable[[Constants, State], State],
        constants: Constants,
        state: State,
    ) -> State:
        outer, loop, steps = _loop.get(), _Loop(), 1
        token = _loop.set(loop)
        try:
            while self._any(live := running(constants, state)):
                for done in range(steps):
                    live, loop.before = running(constants, state) if done else live, loop.reads
                    state = self.select(live, step(constants, state), state)
                    if not loop.defers_reads():
                        break
                steps, loop.before = min(2 * steps, self.steps_between_reads), loop.reads
        finally:
            _loop.reset(token)
        if outer is not None:
            outer.reads += loop.reads
        return state

    def cond(self, needed: Native, compute: Callable[[], State], otherwise: State) -> State:
        loop = _loop.get()
        deferred = self.steps_between_reads > 1 and loop and loop.defers_reads()
        if deferred or self._any(needed):
            return self.select(needed, compute(), otherwise)
        return otherwise

    def _any(self, flags: Native) -> bool:
        if loop := _loop.get():
            loop.reads += 1
        return bool(self.xp.any(flags))

    def overdue(self, seconds: float) -> Any:
        return time.monotonic() - _started.get() > seconds

    def report(self, listener: Callable[[Any], None], values: Any) -> None:
        listener(tree_map(self.to_numpy, values))

    def computing(self, like: Native) -> AbstractContextManager[Any]:
        return np.errstate(all="ignore")  # masked entries and failed members hold inf and NaN

    def free_bytes(self, like: Native) -> int | None:
        """The memory left on `like`'s device; None on the host, or if the library cannot tell."""
        return None

    def chunk_size(self, inputs: Any, rank: int) -> int:
        """The number of members to solve together."""
        like, entries = leaves(inputs)[0], self.chunk_entries
        if (free := self.free_bytes(like)) is not None:
            entries = entries_within(free, self.xp.finfo(like.dtype).bits // 8)
        return max(1, entries // working_entries(inputs, rank))

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        if mode.fuse:
            raise ValueError(
                f"fuse=True: the {self.name} backend has no fused path on this device. "
                "Leave fuse at None."
            )
        runner = partial(self.run_stages, program, rank=1)
        xp, batch = self.xp, batch_shape(inputs, rank)
        count, like = math.prod(batch), leaves(inputs)[0]

        def filled(batch: tuple[int, ...], output: Output, value: float = False) -> Native:
            dtype, shape = self.output_dtype(output.kind, like.dtype), (*batch, *output.shape)
            return xp.full(shape, value, dtype=dtype, device=self.device_of(like))

        if count == 0:
            return tree_map(partial(filled, batch), program.layout(inputs))
        size = count if program.observed or count == 1 else self.chunk_size(inputs, rank)
        chunks: list[Any] = []
        limit = time_limit_of(program, inputs) if size < count else None
        _started.set(time.monotonic())
        with self.computing(like):
            for first, last in spans(count, size):
                if first and limit and self.overdue(limit.seconds):
                    rest = zip(leaves(program.layout(inputs)), limit.first, strict=True)
                    chunks.append(tuple(filled((count - first,), *each) for each in rest))
                    break
                window = itemgetter((slice(first, last), ...))
                chunks.append(runner(self.members(inputs, batch, window)))
        # Joined one array at a time, so that the results are never in memory twice.
        layout, columns = skeleton(chunks[0]), list(zip(*map(leaves, chunks), strict=True))
        chunks.clear()
        results = []
        while columns:
            whole = xp.concat(columns.pop(0), axis=0)  # a copy, so that no result is an input
            results.append(xp.reshape(whole, (*batch, *whole.shape[1:])))
        return rebuild(layout, results)
