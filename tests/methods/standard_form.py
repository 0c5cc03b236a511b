"""Problems with Ax = b and x ≥ 0, the form in which the papers state their theorems."""

import numpy as np

import qpx


def standard_form(seed, n, m, rank):
    """A problem on a bounded set, its solution, its optimal value, and an interior point."""
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((n, rank))
    Q = root @ root.T
    x = rng.uniform(0.5, 2, n) * (np.arange(n) < m + min(rank, n - m) // 2)
    z = rng.uniform(0.5, 2, n) * (x == 0)
    inside = rng.uniform(0.5, 2, n)
    inside *= x.sum() / inside.sum()
    A, away = np.vstack([np.ones(n), rng.standard_normal((m - 1, n))]), inside - x
    A -= np.outer(A @ away, away) / (away @ away)
    c = z - Q @ x + rng.standard_normal(m) @ A
    return qpx.Problem(Q, c, A=A, b=A @ x, lb=0), x, x @ (0.5 * Q @ x + c), inside
