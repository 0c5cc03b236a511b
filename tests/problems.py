"""Problems with known answers, and checks that use none of the library's code."""

import numpy as np
import piqp
import pytest

import qpx
from benchmarks import datasets
from qpx.algebra.qp import from_data
from qpx.inputs.data import place
from qpx_backends import placement
from qpx_backends.tree import tree_map

needs_data = pytest.mark.skipif(
    not datasets.ROOT.is_dir(), reason="the public problem sets are not in ../shared/data"
)


def stacked(*parts, **named):
    """One problem in the form that methods work on, as a batch of one."""
    problem = tree_map(lambda part: part[None], qpx.Problem(*parts, **named))
    where = placement.infer({"q": problem.q})
    return from_data(where.backend, place(where, problem, sparse=False)[0])


def planted(seed, batch=(), n=5, m=6, p=1, rank=None):
    """A problem with every block, built around a strictly complementary solution.

    Returns the problem and a dict of x, y, z and z_box. With `rank` below n, x may not be unique.
    """
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((*batch, n, n if rank is None else rank))
    P = root @ root.mT / n + (0.1 * np.eye(n) if rank is None else 0)
    G, A = rng.standard_normal((*batch, m, n)), rng.standard_normal((*batch, p, n))
    x, y = rng.standard_normal((*batch, n)), rng.standard_normal((*batch, p))
    order = rng.random((*batch, m + n)).argsort(axis=-1)
    side = np.where(order < (n - p + 1) // 2, rng.choice([-1, 1], order.shape), 0)
    w = side * rng.uniform(0.5, 2, side.shape)
    values = np.concatenate([np.matvec(G, x), x], axis=-1)
    upper = values + np.where(side > 0, 0, rng.uniform(0.5, 2, side.shape))
    lower = values - np.where(side < 0, 0, rng.uniform(0.5, 2, side.shape))
    z, z_box = w[..., :m], w[..., m:]
    q = -(np.matvec(P, x) + np.vecmat(z, G) + np.vecmat(y, A) + z_box)
    problem = qpx.Problem(
        P, q, G, upper[..., :m], A, np.matvec(A, x), lower[..., m:], upper[..., m:],
        h_lower=lower[..., :m],
    )  # fmt: skip
    return problem, {"x": x, "y": y, "z": z, "z_box": z_box}


def member(problem, index):
    """One problem of a batch."""
    ranks = {"P": 2, "G": 2, "A": 2, "offset": 0}
    parts = {}
    for name, part in problem._asdict().items():
        if part is not None:
            core = part.shape[part.ndim - ranks.get(name, 1) :]
            parts[name] = np.broadcast_to(part, problem.batch_shape + core)[index]
    return qpx.Problem(**parts)


def peer_solution(problem, tolerance=1e-11):
    """PIQP's x for one problem."""
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 100
    names = ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")
    parts = [getattr(problem, name) for name in names]
    solver.setup(*(None if part is None else np.array(part, float, order="F") for part in parts))
    assert solver.solve() == piqp.PIQP_SOLVED
    return np.array(solver.result.x)
