"""Factorisations in plain XLA that cannot deadlock.

On a CPU, jaxlib 0.10 splits a batched LAPACK call over XLA's thread pool, and blocks a thread of
that same pool until the parts are done. Once as many such calls are in flight as the pool has
threads, nothing is left to run the parts. A call on one matrix is never split, so on a CPU the
batch becomes a loop.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from qpx_backends.array import Native


def _one_at_a_time_on_cpu(routine: Callable[..., Native]) -> Callable[..., Native]:
    """`routine` takes matrices whose leading axes are equal."""

    def looped(*matrices: Native) -> Native:
        batch = matrices[0].shape[:-2]
        flat = [matrix.reshape(math.prod(batch), *matrix.shape[-2:]) for matrix in matrices]
        results = jax.lax.map(lambda member: routine(*member), flat)
        return results.reshape(*batch, *results.shape[1:])

    @jax.jit  # traced once for each shape
    def batched(*matrices: Native) -> Native:
        if math.prod(matrices[0].shape[:-2]) == 1:
            return routine(*matrices)
        return jax.lax.platform_dependent(*matrices, cpu=looped, default=routine)

    return batched


_triangular = partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)

cholesky = _one_at_a_time_on_cpu(partial(jax.lax.linalg.cholesky, symmetrize_input=False))
solve = _one_at_a_time_on_cpu(_triangular)
solve_transposed = _one_at_a_time_on_cpu(partial(_triangular, transpose_a=True))
eigenvalues = _one_at_a_time_on_cpu(jnp.linalg.eigvalsh)
