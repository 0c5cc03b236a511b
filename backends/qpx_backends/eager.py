"""A backend for any library that follows the Array API and computes as it goes."""

import math
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from qpx_backends.base import Array, Backend, Constants, State
from qpx_backends.program import Mode, Program, Shape, batch_shape
from qpx_backends.tree import leaves, tree_map


class EagerBackend(Backend):
    """Everything is built from the standard, so a subclass overrides only what it does faster."""

    chunk_entries = 2**24  # input entries, shared ones included, of the members solved together

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp

    def owns(self, value: object) -> bool:
        return (
            array_api_compat.is_array_api_obj(value)
            and array_api_compat.array_namespace(value) is self.xp
        )

    def to_numpy(self, array: Array) -> Any:
        return np.from_dlpack(array, device="cpu")

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        # The standard's own raises for the whole batch if one member fails.
        xp, n = self.xp, matrix.shape[-1]
        index = self.arange(n, matrix)
        columns = []
        for j in range(n):
            column = xp.where(index >= j, matrix[..., j], 0.0) / xp.sqrt(matrix[..., j, j : j + 1])
            matrix = matrix - column[..., None] * column[..., None, :]
            columns.append(column)
        return self.flag_factor(xp.stack(columns, axis=-1))

    def flag_factor(self, lower: Array) -> tuple[Array, Array]:
        """Judge a factor by its diagonal, and put the identity in place of one that failed."""
        xp = self.xp
        diagonal = xp.linalg.diagonal(lower)
        exists = xp.all((diagonal > 0) & (diagonal < math.inf), axis=-1)
        identity = xp.eye(lower.shape[-1], dtype=lower.dtype, device=self.device_of(lower))
        return xp.where(exists[..., None, None], lower, identity), exists

    def solve_triangular(self, lower: Array, vector: Array, *, transpose: bool = False) -> Array:
        # LU of an upper triangle exchanges no rows, so it is plain back substitution.
        xp = self.xp
        if transpose:
            return xp.linalg.solve(lower.mT, vector[..., None])[..., 0]
        upper, backwards = xp.flip(lower, axis=(-2, -1)), xp.flip(vector, axis=-1)
        return xp.flip(xp.linalg.solve(upper, backwards[..., None])[..., 0], axis=-1)

    def invert_triangular(self, lower: Array) -> Array:
        return self.xp.linalg.inv(lower.mT).mT

    def while_loop(
        self,
        running: Callable[[Constants, State], Array],
        step: Callable[[Constants, State], State],
        constants: Constants,
        state: State,
    ) -> State:
        while self.xp.any(live := running(constants, state)):
            state = self.select(live, step(constants, state), state)
        return state

    def cond(self, needed: Array, compute: Callable[[], State], otherwise: State) -> State:
        return self.select(needed, compute(), otherwise) if self.xp.any(needed) else otherwise

    def report(self, listener: Callable[[Any], None], values: Any) -> None:
        listener(tree_map(self.to_numpy, values))

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        if mode.fuse:
            raise ValueError(
                f"fuse=True: the {self.name} backend has no fused path. Leave fuse at None."
            )
        xp, batch = self.xp, batch_shape(inputs, rank)
        count, like = math.prod(batch), leaves(inputs)[0]
        if count == 0:
            return tree_map(
                lambda output: xp.zeros(
                    (*batch, *output.shape),
                    dtype=self.output_dtype(output.kind, like.dtype),
                    device=self.device_of(like),
                ),
                program.layout(inputs),
            )
        entries = sum(math.prod(leaf.shape[rank:]) for leaf in leaves(inputs))
        size = count if program.observed else max(1, self.chunk_entries // entries)
        with np.errstate(all="ignore"):  # masked entries and failed members hold inf and NaN
            chunks = [
                self.run_stages(program, self._members(inputs, batch, first, first + size), 1)
                for first in range(0, count, size)
            ]
        return tree_map(
            lambda *parts: xp.reshape(xp.concat(parts, axis=0), (*batch, *parts[0].shape[1:])),
            *chunks,
        )

    def _members(self, inputs: Any, batch: Shape, first: int, last: int) -> Any:
        """Members `first` to `last` of the flattened batch, with one batch axis."""
        xp, rank, count = self.xp, len(batch), math.prod(batch)
        last = min(last, count)

        def cut(leaf: Array) -> Array:
            own = math.prod(leaf.shape[:rank])
            flat = xp.reshape(leaf, (own, *leaf.shape[rank:]))
            if own == 1:
                return flat
            if own == count:
                return flat[first:last, ...]
            source = xp.broadcast_to(xp.reshape(self.arange(own, leaf), leaf.shape[:rank]), batch)
            return xp.take(flat, xp.reshape(source, (count,))[first:last], axis=0)

        return tree_map(cut, inputs)
