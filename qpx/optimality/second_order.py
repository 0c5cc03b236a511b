"""The check that stands between a stationary point and LOCAL_SOLUTION.

A KKT point of a QP is a local minimiser exactly if P is copositive on the directions that keep
every bound with a nonzero multiplier. Deciding that is NP-hard, so two sufficient tests stand in.
Rows other than bounds are taken to block no direction, which errs on the safe side.
"""

from typing import NamedTuple

from qpx.algebra.qp import QP, Point
from qpx_backends import Array


class Reduced(NamedTuple):
    """A point once it is moved onto its strongly active bounds. Arrays are (..., n)."""

    qp: QP
    fixed: Array  # those variables, and those with equal bounds
    side: Array  # 1 where a lower bound holds, -1 an upper one; 0 if free, or with equal bounds
    inwards: Array  # the same for every variable that is on a bound, even weakly
    g: Array  # the gradient
    noise: Array  # its rounding error


def is_local_minimiser(qp: QP, point: Point) -> Array:
    """Whether a point that passes the first-order check has no direction of negative curvature."""
    if not qp.rows.bounds:
        return qp.each(False)
    backend, xp, (x, w) = qp.backend, qp.xp, point
    lb, ub, z_box = (vector[..., -qp.n :] for vector in (qp.lower, qp.upper, w))
    g = qp.P_times(x) + qp.q + qp.rows.transposed_times(w) - z_box
    noise = (qp.n + 2) * qp.eps * (qp.hessian.absolute().times(abs(x)) + abs(qp.q))

    # A bound is strongly active if the gradient points to it all the way there.
    to_bound = xp.where(g > 0, lb, ub) - x
    active = (ub > lb) & (abs(g) > 4 * noise + qp.P_norms * abs(to_bound))
    fixed = active | (ub <= lb)
    reduced = Reduced(
        qp,
        fixed,
        xp.where(active, xp.sign(g), 0.0),
        xp.astype(x <= lb, x.dtype) - xp.astype(x >= ub, x.dtype),
        g + qp.P_times(xp.where(fixed, to_bound, 0.0)),
        noise,
    )

    def undecided(reduced: Reduced, trial: tuple[Array, Array]) -> Array:
        tried, passed = trial
        has_cone = xp.any(~reduced.fixed & (reduced.inwards != 0), axis=-1)
        return ~passed & ((tried == 0) | ((tried == 1) & has_cone))

    def test(reduced: Reduced, trial: tuple[Array, Array]) -> tuple[Array, Array]:
        return trial[0] + 1, _is_minimal(reduced, on_cone=trial[0] == 1)

    vertex = xp.all(fixed, axis=-1) & _bounds_hold(reduced, reduced.g)
    return backend.while_loop(undecided, test, reduced, (qp.each(0), vertex))[1]


def _is_minimal(reduced: Reduced, on_cone: Array) -> Array:
    """Whether P is semidefinite on the other variables, and their minimiser keeps these bounds.

    Two variables on their bounds can only move inwards, so `on_cone` leaves out their term if
    that makes it positive.
    """
    (qp, fixed, _, inwards, g, noise), backend, xp = reduced, reduced.qp.backend, reduced.qp.xp
    P = qp.hessian.dense()
    index, inwards = backend.arange(qp.n, g), xp.where(on_cone[..., None], inwards, 0.0)
    signs = xp.where(index[:, None] == index, 0.0, xp.sign(P)) * inwards[..., None]
    curvature = xp.where(
        fixed[..., None] | fixed[..., None, :] | (signs * inwards[..., None, :] > 0), 0.0, P
    )
    flat = xp.all(curvature == 0, axis=-1)
    shift = xp.where(flat, 1.0, 4 * (qp.n + 2) * qp.eps * xp.linalg.diagonal(curvature))
    lower, semidefinite = backend.shifted_cholesky(curvature, shift)
    slope = xp.where(fixed | (abs(g) <= 4 * noise), 0.0, g)
    level = xp.all(~flat | (slope == 0), axis=-1)
    final = g - qp.P_times(backend.solve_cholesky(lower, slope))
    return semidefinite & level & _bounds_hold(reduced, final)


def _bounds_hold(reduced: Reduced, g: Array) -> Array:
    return reduced.qp.xp.all((reduced.side == 0) | (reduced.side * g > reduced.noise), axis=-1)
