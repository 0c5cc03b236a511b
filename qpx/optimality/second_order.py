"""The check that stands between a stationary point and LOCAL_SOLUTION.

A KKT point of a QP is a local minimiser exactly if P is copositive on the directions that keep
every bound with a nonzero multiplier. Deciding that is NP-hard, so two sufficient tests stand in.
Rows other than bounds are taken to block no direction, which errs on the safe side.
"""

from typing import NamedTuple

from qpx.algebra.qp import QP, Point
from qpx.optimality.residuals import Tolerance
from qpx_backends import Array


class Corner(NamedTuple):
    """A point once its held variables are moved onto their bounds. Arrays are (..., n)."""

    qp: QP
    held: Array
    side: Array  # 1 where a lower bound holds, -1 an upper one; 0 if free or fixed
    inwards: Array  # the same for every variable that is on a bound, held or not
    g: Array  # the gradient
    noise: Array  # its rounding error


def is_local_minimiser(qp: QP, point: Point, tolerance: Tolerance) -> Array:
    """Whether a point that passes the first-order check has no direction of negative curvature."""
    if not qp.rows.bounds:
        return qp.each(False)
    backend, xp, (x, w) = qp.backend, qp.xp, point
    lb, ub, z_box = (vector[..., -qp.n :] for vector in (qp.lower, qp.upper, w))
    g = qp.P_times(x) + qp.q + qp.rows.transposed_times(w) - z_box
    noise = (qp.n + 2) * qp.eps * (qp.hessian.absolute().times(abs(x)) + abs(qp.q))

    # A bound holds its variable if the slope presses on it all the way there.
    to_bound = xp.where(g > 0, lb, ub) - x
    pressed = (ub > lb) & (abs(g) > 4 * noise + qp.P_norms * abs(to_bound))
    held = pressed | (ub <= lb)
    corner = Corner(
        qp,
        held,
        xp.where(pressed, xp.sign(g), 0.0),
        xp.astype(x <= lb, x.dtype) - xp.astype(x >= ub, x.dtype),
        g + qp.P_times(xp.where(held, to_bound, 0.0)),
        noise,
    )

    def undecided(corner: Corner, trial: tuple[Array, Array]) -> Array:
        tried, passed = trial
        has_cone = xp.any(~corner.held & (corner.inwards != 0), axis=-1)
        return ~passed & ((tried == 0) | ((tried == 1) & has_cone))

    def test(corner: Corner, trial: tuple[Array, Array]) -> tuple[Array, Array]:
        return trial[0] + 1, _is_minimal(corner, on_cone=trial[0] == 1)

    vertex = xp.all(held, axis=-1) & _bounds_hold(corner, corner.g)
    return backend.while_loop(undecided, test, corner, (qp.each(0), vertex))[1]


def _is_minimal(corner: Corner, on_cone: Array) -> Array:
    """Whether P is semidefinite on the other variables, and their minimiser keeps the held ones.

    Two variables on their bounds can only move inwards, so `on_cone` leaves out their term if
    that makes it positive.
    """
    (qp, held, _, inwards, g, noise), backend, xp = corner, corner.qp.backend, corner.qp.xp
    P = qp.hessian.dense()
    index, inwards = backend.arange(qp.n, g), xp.where(on_cone[..., None], inwards, 0.0)
    turn = xp.where(index[:, None] == index, 0.0, xp.sign(P)) * inwards[..., None]
    curvature = xp.where(
        held[..., None] | held[..., None, :] | (turn * inwards[..., None, :] > 0), 0.0, P
    )
    flat = xp.all(curvature == 0, axis=-1)
    shift = xp.where(flat, 1.0, 4 * (qp.n + 2) * qp.eps * xp.linalg.diagonal(curvature))
    lower, semidefinite = backend.shifted_cholesky(curvature, shift)
    slope = xp.where(held | (abs(g) <= 4 * noise), 0.0, g)
    level = xp.all(~flat | (slope == 0), axis=-1)
    final = g - qp.P_times(backend.solve_cholesky(lower, slope))
    return semidefinite & level & _bounds_hold(corner, final)


def _bounds_hold(corner: Corner, g: Array) -> Array:
    return corner.qp.xp.all((corner.side == 0) | (corner.side * g > corner.noise), axis=-1)
