"""The batches that the speed benchmarks solve. Every member has its own copy of each matrix."""

from functools import partial

import numpy as np

import qpx
from benchmarks import datasets
from qpx_backends.tree import tree_map

BATCH = 1200


def real(name, count=BATCH):
    """A public set, repeated in a shuffled order up to `count` members."""
    problem = datasets.real_batch(name)
    order = np.random.default_rng(0).permutation(count) % len(problem.q)
    return tree_map(lambda part: part[order], problem)


def random(n, m, count=BATCH, *, equalities=0, bounds=False):
    """P = MM'/n + 0.1 I, with M, q, G, A and a feasible x₀ standard normal."""
    rng = np.random.default_rng(0)
    M, q = rng.standard_normal((count, n, n)), rng.standard_normal((count, n))
    G, x = rng.standard_normal((count, m, n)), rng.standard_normal((count, n))
    parts = {"G": G, "h": np.matvec(G, x) + rng.random((count, m))}
    if equalities:
        A = rng.standard_normal((count, equalities, n))
        parts |= {"A": A, "b": np.matvec(A, x)}
    if bounds:
        parts |= {"lb": x - rng.random((count, n)), "ub": x + rng.random((count, n))}
    return qpx.Problem(M @ M.mT / n + 0.1 * np.eye(n), q, **parts)


def two_sided(n, rank, count=BATCH):
    """P = MM'/n with M of that rank, so an LP for 0. Each of n random rows has an upper and a
    lower limit, 1 to 2 apart, written as two rows of G."""
    rng = np.random.default_rng(0)
    M, q = rng.standard_normal((count, n, rank)), rng.standard_normal((count, n))
    rows, x = rng.standard_normal((count, n, n)), rng.standard_normal((count, n))
    G = np.concatenate([rows, -rows], axis=1)
    h = np.matvec(G, x) + rng.uniform(0.5, 1, (count, 2 * n))
    return qpx.Problem(M @ M.mT / n, q, G, h)


REAL = ("arm_ur10", "LIPMWALK", "humanoid_draco3", "WHLIPBAL")
WORKLOADS = {
    **{name: partial(real, name) for name in REAL if datasets.ROOT.is_dir()},
    "random (3, 6)": partial(random, 3, 6, 4800),
    "random (10, 20)": partial(random, 10, 20),
    "random (10, 10) + 3 equalities + bounds": partial(random, 10, 10, equalities=3, bounds=True),
    "random (32, 64)": partial(random, 32, 64, 480),
    "random (100, 200)": partial(random, 100, 200, 96),
}
WIDER = {
    "random (200, 400)": partial(random, 200, 400, 16),
    "LP, n = 10": partial(two_sided, 10, 0),
    "LP, n = 30": partial(two_sided, 30, 0, 240),
    "P of rank 10, n = 30": partial(two_sided, 30, 10, 240),
}
