"""The check that stands between a stationary point and LOCAL_SOLUTION.

A KKT point of a QP is a local minimiser exactly if P is copositive on the directions that keep
every bound with a nonzero multiplier. Deciding that is NP-hard, so two sufficient tests stand in.
Rows other than bounds are taken to block no direction, which errs on the safe side.
"""

from qpx.optimality.residuals import Tolerance
from qpx.qp import QP, Point
from qpx_backends import Array


def is_local_minimiser(qp: QP, point: Point, tolerance: Tolerance) -> Array:
    """Whether a point that passes the first-order check has no direction of negative curvature."""
    if not qp.rows.bounds:
        return qp.each(False)
    backend, xp, (x, w) = qp.backend, qp.xp, point
    lb, ub, z_box = (vector[..., -qp.n :] for vector in (qp.lower, qp.upper, w))
    g = qp.P_times(x) + qp.q + qp.rows.transposed_times(w) - z_box
    rounding = (qp.n + 2) * qp.eps
    noise = rounding * (backend.matvec(abs(qp.P), abs(x)) + abs(qp.q))

    # A bound holds its variable if the slope presses on it all the way there.
    to_bound = xp.where(g > 0, lb, ub) - x
    fixed = ub <= lb
    held = fixed | (abs(g) > 4 * noise + qp.P_norms * abs(to_bound))
    moving = ~held[..., None] & ~held[..., None, :]

    def passes(curvature: Array) -> Array:
        """Whether it is semidefinite, and the held bounds hold at the face's stationary point."""
        diagonal = xp.linalg.diagonal(curvature)
        flat = xp.all(curvature == 0, axis=-1)
        shift = xp.where(flat, 1.0, 4 * rounding * diagonal)
        lower, semidefinite = backend.cholesky(curvature + backend.diagonal_matrix(shift))
        snap = xp.where(held, to_bound, 0.0)
        slope = g + qp.P_times(snap)
        slope = xp.where(held | (abs(slope) <= 4 * noise), 0.0, slope)
        final = g + qp.P_times(snap - backend.solve_cholesky(lower, slope))
        holds = fixed | (xp.where(g > 0, final, -final) > noise)
        return semidefinite & xp.all(xp.where(held, holds, ~flat | (slope == 0)), axis=-1)

    def passes_on_cone() -> Array:
        """Two variables at their bounds can only move inwards, so a positive term may go."""
        inwards = xp.astype(x <= lb, x.dtype) - xp.astype(x >= ub, x.dtype)
        index = backend.arange(qp.n, x)
        rises = (qp.P * inwards[..., None] * inwards[..., None, :] > 0) & (index[:, None] != index)
        return passes(xp.where(moving & ~rises, qp.P, 0.0))

    on_subspace = passes(xp.where(moving, qp.P, 0.0))
    cornered = xp.any(~held & ((x <= lb) | (x >= ub)), axis=-1)
    return backend.cond(~on_subspace & cornered, passes_on_cone, on_subspace)
