"""JAX: structured control flow, full-precision products, and placement."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qpx_backends.array import Native
from qpx_backends.base import Backend, Constants, State
from qpx_backends.derivative import Differentiable, SymmetricSystem
from qpx_backends.jax import derivative, host, lapack, primitive
from qpx_backends.jax.settings import own_settings
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves, rebuild, skeleton, tree_map


class JaxBackend(Backend):
    """A program is one JAX primitive; these operations are what it lowers to when not fused."""

    name = "jax"
    xp = jnp
    kernel_targets = ("cpu", "cuda")

    def owns(self, value: object) -> bool:
        return isinstance(value, jax.Array)

    def is_traced(self, array: Native) -> bool:
        return isinstance(array, jax.core.Tracer)

    def is_on_host(self, array: Native) -> bool:
        return not self.is_traced(array) and [d.platform for d in array.devices()] == ["cpu"]

    def device_of(self, array: Native) -> Any:
        return None  # new arrays are uncommitted, and follow the ones they meet

    def location(self, array: Native) -> Any:
        if self.is_traced(array) or not array.committed or len(array.devices()) > 1:
            return None
        return array.device

    def devices(self) -> list[Any]:
        return list(jax.devices())

    def find_device(self, device: Any) -> Any:
        if isinstance(device, jax.Device | jax.sharding.Sharding):
            return device
        platform, _, number = str(device).partition(":")
        try:
            return jax.devices(platform)[int(number or 0)]
        except (RuntimeError, IndexError, ValueError):
            raise ValueError(
                f"device={device!r} is not there: JAX sees {', '.join(map(str, jax.devices()))}. "
                "Use one of those. A GPU needs its driver and a CUDA build of JAX."
            ) from None

    def default_dtype(self) -> str:
        return "float64" if jax.config.jax_enable_x64 else "float32"

    def find_dtype(self, name: str) -> Any:
        if name == "float64" and not jax.config.jax_enable_x64:
            raise ValueError(
                "dtype='float64' needs JAX's 64-bit mode. Call "
                "jax.config.update('jax_enable_x64', True) at start-up, or use dtype='float32'."
            )
        return jnp.dtype(name)

    def has_float64(self, like: Native) -> bool:
        return jax.config.jax_enable_x64 and jax.default_backend() != "tpu"

    def asarray(self, value: Any, dtype: Any, device: Any) -> Native:
        if not (self.owns(value) and value.dtype == dtype and not value.weak_type):
            value = jnp.asarray(value, dtype=dtype)
        there = device is None or device == self.location(value)
        return value if there else jax.device_put(value, device)

    def stop_gradient(self, array: Native) -> Native:
        return jax.lax.stop_gradient(array)

    def to_numpy(self, array: Native) -> Any:
        return np.asarray(array)

    def take(self, vector: Native, indices: Native) -> Native:
        return jnp.take_along_axis(vector, indices, axis=-1, mode="clip")

    def pick_row(self, matrix: Native, index: Native) -> Native:
        return jnp.take_along_axis(matrix, index[..., None, None], axis=-2, mode="clip")[..., 0, :]

    def cholesky(self, matrix: Native) -> tuple[Native, Native]:
        lower = lapack.cholesky(matrix)
        return lower, jnp.all(jnp.isfinite(jnp.linalg.diagonal(lower)), axis=-1)

    def solve_triangular(self, lower: Native, vector: Native, *, transpose: bool = False) -> Native:
        # The axes along which the factor is shared become its right-hand sides.
        rank = vector.ndim - 1
        vector = self.broadcast_batch(vector, batch_shape((lower, vector), rank))
        shared = tuple(axis for axis in range(rank) if lower.shape[axis] == 1)
        last = tuple(range(-len(shared), 0))
        sides = jnp.moveaxis(vector, shared, last)
        lower = jnp.squeeze(lower, shared)
        solved = (lapack.solve_transposed if transpose else lapack.solve)(
            lower, sides.reshape(*lower.shape[:-1], -1)
        )
        return jnp.moveaxis(solved.reshape(sides.shape), last, shared)

    def invert_triangular(self, lower: Native) -> Native:
        identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
        return lapack.solve(lower, identity)

    def eigenvalues(self, symmetric: Native) -> Native:
        return lapack.eigenvalues(symmetric)

    def while_loop(
        self,
        running: Callable[[Constants, State], Native],
        step: Callable[[Constants, State], State],
        constants: Constants,
        state: State,
    ) -> State:
        batch = batch_shape((constants, state), running(constants, state).ndim)

        def body(arrays: list[Native]) -> list[Native]:
            old = rebuild(state, arrays)
            return leaves(self.select(running(constants, old), step(constants, old), old))

        def unfinished(arrays: list[Native]) -> Native:
            return jnp.any(running(constants, rebuild(state, arrays)))

        start = [self.broadcast_batch(leaf, batch) for leaf in leaves(state)]
        return rebuild(state, jax.lax.while_loop(unfinished, body, start))

    def cond(self, needed: Native, compute: Callable[[], State], otherwise: State) -> State:
        chosen = jax.jit(lambda: leaves(self.select(needed, compute(), otherwise)))
        shapes = jax.eval_shape(chosen)  # jit keeps this trace, so compute runs once

        def unchanged() -> list[Native]:
            pairs = zip(leaves(otherwise), shapes, strict=True)
            return [jnp.broadcast_to(leaf, like.shape) for leaf, like in pairs]

        return rebuild(otherwise, jax.lax.cond(jnp.any(needed), chosen, unchanged))

    def report(self, listener: Callable[[Any], None], values: Any) -> None:
        empty = skeleton(values)
        jax.debug.callback(
            lambda *arrays: listener(rebuild(empty, map(np.asarray, arrays))),
            *leaves(values),
            ordered=True,
        )

    def can_lend(self, arrays: Sequence[Native]) -> bool:
        return host.can_lend(arrays)

    def from_numpy(self, results: list[Any], lent: Sequence[Native]) -> list[Native]:
        return host.from_numpy(results, lent)

    def computing(self, like: Native) -> AbstractContextManager[Any]:
        return own_settings()

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        if any(map(self.is_traced, leaves(inputs))):
            inputs = tree_map(jax.lax.stop_gradient, inputs)
        return primitive.run(self, program, inputs, rank, mode)

    def differentiable(self, function: Differentiable, inputs: Any) -> Any:
        if any(map(self.is_traced, leaves(inputs))):
            return derivative.differentiable(function, inputs)
        return function.evaluate(inputs)

    def solve_symmetric(self, system: SymmetricSystem, parameters: Any, vector: Native) -> Native:
        return derivative.solve_symmetric(system, parameters, vector)
