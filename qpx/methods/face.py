"""Newton's method on a guess of the active rows: how an interior-point solve ends.

Each round holds the guessed rows at their limits, solves for x and w, and corrects the guess.
A certificate is a solution of the same problem with q and the finite limits set to 0, so the
same rounds turn a diverging iterate into one. Everything here is equilibrated, by powers of two,
so a residual that vanishes here vanishes for the caller too.
"""

import math
from typing import NamedTuple

from qpx import kkt
from qpx.optimality import precise
from qpx.qp import QP, Point, largest
from qpx_backends import Array

SOLUTION, RAY_OF_X, RAY_OF_W = 0, 1, 2
_REFINEMENTS = 8
_RHO = 1e-2
_MARGIN = 16
_POWER = 1
_FLOOR = 1e-8
_JUNK = 0.85


class Face(NamedTuple):
    """A candidate, and the rows that it takes to be active."""

    point: Point
    side: Array  # (..., rows), 1 for a row held at its upper limit, -1 at its lower one, else 0
    seeks: Array  # (...), SOLUTION, RAY_OF_X or RAY_OF_W
    rounds: Array  # (...), how many it has had


def face_of(qp: QP, start: Point) -> Face:
    """The rows that a warm start presses on or, if it has no multipliers, touches."""
    xp, (x, w) = qp.xp, start
    values, near = qp.rows.times(x), math.sqrt(qp.eps)
    reach, strongest = near * largest(xp, x)[..., None], largest(xp, w)[..., None]
    up = xp.where(strongest > 0, w > near * strongest, values >= qp.upper - reach)
    down = xp.where(strongest > 0, w < -near * strongest, values <= qp.lower + reach)
    up, down = up & (qp.upper < math.inf), down & (qp.lower > -math.inf)
    side = xp.astype(up, x.dtype) - xp.astype(down & ~up, x.dtype)
    return Face(Point(x, xp.where(up | down, w, 0.0)), side, qp.each(SOLUTION), qp.each(0))


def improve(qp: QP, face: Face, delta: Array) -> Face:
    """One round, with `delta` (..., 1) as the dual regularisation."""
    backend, xp = qp.backend, qp.xp
    seeks = face.seeks[..., None]
    qp = _homogeneous(qp, seeks != SOLUTION)
    delta = xp.where(seeks == SOLUTION, delta, math.sqrt(qp.eps))
    x, w = face.point
    point = x, w = Point(xp.where(seeks == RAY_OF_W, 0.0, x), xp.where(seeks == RAY_OF_X, 0.0, w))
    dual, values = backend.cond(
        face.rounds > 0,
        lambda: (precise.dual_residual(qp, point), precise.row_values(qp, x)),
        (
            qp.P_times(x) + qp.q + qp.rows.transposed_times(w),
            precise.Wide(qp.rows.times(x), backend.full(w, 0.0)),
        ),
    )
    over, under = (values.head - qp.upper) + values.tail, (values.head - qp.lower) + values.tail

    # A row joins if it is violated or, at its penalty, if it no longer is.
    cap = math.inf if qp.penalty is None else qp.penalty
    up = xp.where(w == 0, over > 0, (w > 0) & (over < 0))
    down = xp.where(w == 0, under < 0, (w < 0) & (under > 0))
    equal = qp.lower == qp.upper
    side = xp.where(face.side == 0, xp.astype(up, x.dtype) - xp.astype(down, x.dtype), face.side)
    limit = xp.where(side < 0, under, over)
    held = ((side != 0) | (equal & (abs(w) < cap))) & xp.isfinite(limit)

    shift = _RHO * qp.eps / delta * backend.full(qp.q, 1.0)
    share = xp.where(
        seeks == RAY_OF_W, (abs(w) / largest(xp, w)[..., None] + _FLOOR) ** _POWER, 1.0
    )
    factor = kkt.factor(qp, shift, xp.where(held, share / delta, 0.0), _MARGIN * qp.eps)
    dx, dw = kkt.solve_exactly(qp, factor, -dual, xp.where(held, -limit, 0.0), _REFINEMENTS)

    # A row leaves if its multiplier has left its range.
    low = xp.where((side > 0) & ~equal, 0.0, -cap + 0 * side)
    high = xp.where((side < 0) & ~equal, 0.0, cap + 0 * side)
    x, free = x + dx, xp.where(seeks == RAY_OF_X, 0.0, w + dw)
    w = xp.minimum(xp.maximum(free, low), high)
    improved = Face(Point(x, w), xp.where(w == free, side, 0.0), face.seeks, face.rounds + 1)
    return backend.select(factor.exists & xp.isfinite(largest(xp, x)), improved, face)


def without_noise(qp: QP, ray: Array) -> Array:
    """Zero the entries that are only rounding, since nothing could cancel them."""
    return qp.xp.where(abs(ray) > qp.eps**_JUNK * largest(qp.xp, ray)[..., None], ray, 0.0)


def _homogeneous(qp: QP, wanted: Array) -> QP:
    """Where `wanted`, the problem with q and the finite limits at 0, and no soft rows."""
    xp = qp.xp

    def recession(limit: Array, infinity: float) -> Array:
        if qp.penalty is not None:
            limit = xp.where(wanted & (qp.penalty < math.inf), infinity, limit)
        return xp.where(wanted & xp.isfinite(limit), 0.0, limit)

    return qp._replace(
        q=xp.where(wanted, 0.0, qp.q),
        lower=recession(qp.lower, -math.inf),
        upper=recession(qp.upper, math.inf),
    )
