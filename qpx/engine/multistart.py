"""Several starting points for each problem, solved as one batch."""

import math
from collections.abc import Callable

import numpy as np

from qpx.algebra.qp import INFINITE
from qpx.inputs.data import Data, Guess
from qpx.solution import Solution
from qpx_backends import Array, Backend, Mode
from qpx_backends.tree import tree_map

MOST_ENTRIES = 2**24  # in the starting points of one problem
_ONE_UNIFORM_IN = 4  # they serve problems whose minima lie far from every vertex


def best_of_starts(
    backend: Backend,
    solve: Callable[[Data, Guess | None], Solution],
    data: Data,
    guess: Guess | None,
    starts: int,
    seed: int,
    seconds: float,
    mode: Mode,
) -> Solution:
    """Add a batch axis of seeded starts, `solve`, and keep each problem's best result.

    The first start is the warm start, or the centre of the box. Up to a quarter are uniform in the
    box, and the same for every member and backend. A tabu search finds the others from vertices.
    """
    from qpx.methods.potential_reduction.tabu import TabuSearch  # only `starts` needs it

    xp, rank, n = backend.xp, data.rank, data.q.shape[-1]
    if starts * n > MOST_ENTRIES:
        raise ValueError(
            f"starts={starts} is too many for {n} variables: the limit is {MOST_ENTRIES // n:,}. "
            "Solve several times with different seeds."
        )
    each = (slice(None),) * rank
    data, guess = tree_map(lambda part: part[(*each, None, ...)], (data, guess))
    fractions = np.random.default_rng(seed).random((*[1] * rank, starts, n))
    fractions[..., 0, :] = 0.5
    u = backend.asarray(fractions, data.q.dtype, backend.location(data.q))
    if starts > (uniform := max(1, starts // _ONE_UNIFORM_IN)):
        vertices = xp.astype(u[..., uniform:, :] < 0.5, u.dtype)
        (found,) = backend.run(TabuSearch(), (data, vertices, seconds), rank + 1, mode)
        kept = xp.broadcast_to(u[..., :uniform, :], (*found.shape[:-2], uniform, n))
        u = xp.concat([kept, found], axis=-2)
    lb, ub = (xp.where(xp.abs(bound) < INFINITE, bound, 0.0) for bound in (data.lb, data.ub))
    x = lb + (ub - lb) * u
    if guess is not None:
        x = xp.where(backend.arange(starts, x)[(*[None] * rank, ..., None)] == 0, guess.x, x)
    results = solve(data, Guess(x))

    eligible = results.usable | ~xp.any(results.usable, axis=-1, keepdims=True)
    eligible = xp.where(xp.any(results.solved, axis=-1, keepdims=True), results.solved, eligible)
    best = xp.argmin(xp.where(eligible, results.objective, math.inf), axis=-1)

    def of_best(field: Array) -> Array:
        index = best[(..., *[None] * (field.ndim - rank))]
        index = xp.broadcast_to(index, (*best.shape, 1, *field.shape[rank + 1 :]))
        return xp.take_along_axis(field, index, axis=rank)[(*each, 0, ...)]

    return tree_map(of_best, results)
