"""The linear program (13) of Charnes and Semple: a point well inside the inequalities.

Its rows have one side and its start is feasible, so a step is one Cholesky solve. The general step
of `numerics.newton`, with its residuals and two sides, would make the bound up to 40% slower.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, largest
from qpx.bounds.polyhedron import Face, Polyhedron, project, slacks
from qpx_backends import Array

_MOST_STEPS = 60


class Path(NamedTuple):
    v: Array  # (..., n + 1), the move from the origin, and then t
    s: Array  # (..., 2 rows + 1), the slacks
    z: Array  # (..., 2 rows + 1), their multipliers
    steps: Array  # (...), _MOST_STEPS once a step has failed


def interior_point(qp: QP, rows: Polyhedron, face: Face, origin: Array, scale: Array) -> Array:
    """A point on the face that maximises t, to a factor of 2, where each slack is at least tω.

    t is at most 1, as the program may be unbounded. ω is the problem's length `scale`, or half
    the width of a thinner row, so that one thin row does not decide t for all the others.
    """
    backend, xp = qp.backend, qp.xp
    slack = slacks(qp, rows, origin)
    scale = xp.maximum(xp.maximum(scale, largest(xp, origin)), -xp.min(slack, axis=-1))
    scale = xp.where(scale > 0, scale, 1.0)[..., None]
    omega = xp.minimum(scale, 0.5 * (rows.upper - rows.lower))
    one = qp.each(1.0)[..., None]
    limits = backend.join([slack / backend.join([omega, omega]), one])
    counts = limits < math.inf

    # The constraints are D'v ≤ limits; one that does not count is t ≤ 1 once more.
    normals = backend.matmul(face.root, rows.C.mT) * (scale / omega)[..., None, :]
    normals = backend.join([normals, -normals, xp.zeros_like(normals[..., :1])])
    normals = xp.where(counts[..., None, :], normals, 0.0).mT
    D = backend.join([normals, xp.ones_like(normals[..., :1])])
    limits = xp.where(counts, limits, 1.0)
    t = 2 * xp.minimum(xp.min(limits, axis=-1)[..., None], 0.0) - 1
    s = limits - t
    z = 1 / (s * xp.sum(1 / s, axis=-1)[..., None])

    def unfinished(D: Array, path: Path) -> Array:
        return (path.steps < _MOST_STEPS) & (xp.vecdot(path.s, path.z) > path.v[..., -1])

    def step(D: Array, path: Path) -> Path:
        """A primal-dual Newton step. The term ½μ‖move‖² keeps the path from running off."""
        v, s, z, steps = path
        is_t = backend.arange(qp.n + 1, v) == qp.n
        mu = 0.1 * xp.vecdot(s, z)[..., None] / s.shape[-1]
        matrix = backend.gram(D, z / s)
        shift = xp.where(is_t, 0.0, mu) + qp.n * qp.eps * xp.linalg.diagonal(matrix)
        lower, exists = backend.shifted_cholesky(matrix, shift)
        rhs = xp.where(is_t, 1.0, -mu * v) - backend.vecmat(mu / s, D)
        dv = backend.solve_cholesky(lower, rhs)
        ds = -backend.matvec(D, dv)
        dz = (mu - z * ds) / s - z
        primal, dual = (
            1 / xp.maximum(xp.max(-change / value, axis=-1) / 0.99, 1.0)[..., None]
            for change, value in ((ds, s), (dz, z))
        )
        stepped = Path(v + primal * dv, s + primal * ds, z + dual * dz, steps + 1)
        return backend.select(exists, stepped, path._replace(steps=0 * steps + _MOST_STEPS))

    start = Path(backend.join([xp.zeros_like(origin), t]), s, z, qp.each(0))
    move = backend.while_loop(unfinished, step, D, start).v[..., :-1]
    return project(qp, face, origin + scale * backend.vecmat(move, face.root))
