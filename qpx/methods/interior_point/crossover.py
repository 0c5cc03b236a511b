"""Newton's method on a guess of the active rows: how an interior-point solve ends.

Each round holds the guessed rows at their limits, solves for x and w, and corrects the guess.
A certificate is a solution of the same problem with q and the finite limits set to 0, so the
same rounds turn a diverging iterate into one. The problem here is the equilibrated one.
"""

import math
from functools import partial
from typing import NamedTuple

from qpx.algebra import kkt, precise
from qpx.algebra.qp import QP, Point, largest
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.optimality.residuals import precise_residuals, pressed_limits
from qpx.reformulations import face
from qpx_backends import Array

SOLUTION, RAY_OF_X, RAY_OF_W = 0, 1, 2
_RHO_DELTA = 1e-4  # times eps: the product of the two regularisations
_NOISE = 0.85  # as a power of eps: the share of a ray's largest entry below which one is rounding
_PLAIN_ROUNDS = 2  # later ones take their residuals in extra precision
_MARGIN = 4.0  # times eps: the share of the diagonal that is added before factoring


class Candidate(NamedTuple):
    """A candidate, and the rows that it takes to be active."""

    point: Point
    offer: Point  # the same, made tidy for the check
    side: Array  # (..., rows), 1 for a row held at its upper limit, -1 at its lower one, else 0
    released: Array  # (..., rows), those that just left: still at their limit, give or take a bit
    rounds: Array  # (...), how many it has had


def from_start(qp: QP, start: Point | None) -> Candidate:
    """The rows that a warm start presses on or, if it has no multipliers, touches."""
    if start is None:
        return _first(qp, qp.origin(), qp.origin().w)
    xp, (x, w) = qp.xp, start
    values, near = qp.rows.times(x), math.sqrt(qp.eps)
    reach, strongest = near * largest(xp, x)[..., None], largest(xp, w)[..., None]
    up = xp.where(strongest > 0, w > near * strongest, values >= qp.upper - reach)
    down = xp.where(strongest > 0, w < -near * strongest, values <= qp.lower + reach)
    up, down = up & (qp.upper < math.inf), down & (qp.lower > -math.inf)
    side = xp.astype(up, x.dtype) - xp.astype(down & ~up, x.dtype)
    return _first(qp, Point(x, xp.where(up | down, w, 0.0)), side)


def from_iterate(pairs: Pairs, iterate: Iterate, loose: Array, seeks: Array) -> Candidate:
    """The rows whose pairs are not `loose`; for a ray of w, all rows."""
    qp, xp, (x, s, z) = pairs.qp, pairs.qp.xp, iterate
    # A row that x leaves behind as it runs off must not be held, whatever its trend.
    loose = loose | ((seeks == RAY_OF_X)[..., None] & (s > 0.01 * largest(xp, x)[..., None]))
    loose = loose & (seeks != RAY_OF_W)[..., None]
    w = pairs.fold(xp.where(loose, 0.0, z), -1)
    side = xp.sign(w)
    if qp.penalty is not None:  # a row whose excess t is positive stays at its penalty
        beyond = pairs.fold(xp.astype(loose[..., 2 * qp.rows.count :], x.dtype), -1)
        w, side = xp.where(beyond != 0, beyond * qp.penalty, w), xp.where(beyond != 0, 0.0, side)
    return _first(qp, Point(x, w), side)


def _first(qp: QP, point: Point, side: Array) -> Candidate:
    return Candidate(point, point, side, qp.backend.full(side, False), qp.each(0))


def improve(
    qp: QP, candidate: Candidate, seeks: Array, delta: Array, doubt: Array, strict: bool
) -> Candidate:
    """One round, with `delta` (..., 1) as the dual regularisation; `strict` if last bits count."""
    backend, xp = qp.backend, qp.xp
    of_x, of_w = (seeks == RAY_OF_X)[..., None], (seeks == RAY_OF_W)[..., None]
    qp = _homogeneous(qp, of_x | of_w)
    x, w = candidate.point
    share = abs(w) / largest(xp, w)[..., None]
    left_out = of_w & (share < qp.eps**_NOISE)
    if qp.penalty is not None:
        left_out = left_out | (of_w & (qp.penalty < math.inf))
    point = x, w = Point(xp.where(of_w, 0.0, x), xp.where(of_x | left_out, 0.0, w))
    plain = (
        qp.P_times(x) + qp.q + qp.rows.transposed_times(w),
        precise.Wide(qp.rows.times(x), backend.full(w, 0.0)),
    )
    dual, values = backend.cond(
        candidate.rounds >= _PLAIN_ROUNDS,
        lambda: (precise.dual_residual(qp, point), precise.row_values(qp, x)),
        plain,
    )
    over, under = (values.head - qp.upper) + values.tail, (values.head - qp.lower) + values.tail

    # A row joins if it is violated or, at its penalty, if it no longer is.
    up, down, equal = over > 0, under < 0, qp.lower == qp.upper
    if qp.penalty is not None:
        up = xp.where(w == 0, up, (w > 0) & (over < 0)) & (qp.penalty > 0)
        down = xp.where(w == 0, down, (w < 0) & (under > 0)) & (qp.penalty > 0)
    joining = xp.astype(up, x.dtype) - xp.astype(down, x.dtype)
    side = xp.where((candidate.side == 0) & ~candidate.released, joining, candidate.side)
    miss = xp.where(side < 0, under, over)
    always = equal if qp.penalty is None else equal & (abs(w) < qp.penalty)
    held = ((side != 0) | always) & xp.isfinite(miss) & ~left_out

    delta = xp.where(of_x | of_w, math.sqrt(qp.eps), delta)
    # A ray's entries change in proportion to their sizes, so that the small ones keep their signs.
    weights = xp.where(held, xp.where(of_w, share / qp.eps, 1 / delta), 0.0)
    factor = kkt.factor(qp, _RHO_DELTA * qp.eps / delta + doubt, weights, _MARGIN * qp.eps)
    dx, dw = kkt.solve_exactly(qp, factor, -dual, xp.where(held, -miss, 0.0), point)

    def back_onto_rows() -> Array:
        """Along negative curvature the corrections never settle, nor so do the rows."""
        left = xp.where(held, -miss - qp.rows.times(dx), 0.0)
        return dx + kkt.solve(qp, factor, 0 * dx, left).x

    dx = backend.cond(xp.any(doubt > 0, axis=-1), back_onto_rows, dx)

    # A row leaves if its multiplier has left its range.
    x, free = x + dx, xp.where(of_x, 0.0, w + dw)
    w = xp.where((free * side < 0) & ~equal, 0.0, free)
    if qp.penalty is not None:
        w = xp.minimum(xp.maximum(w, -qp.penalty), qp.penalty)
    stays, point = w == free, Point(x, w)
    # Noise where 0 belongs can fail the check, and so can 0 in place of a small entry.
    tidy = backend.select(
        candidate.rounds % 2 == 1, face.without_noise(qp, point, candidate.point), point
    )
    offer = face.onto_bounds(qp, tidy)

    def with_care() -> Point:
        careful = (seeks == SOLUTION) & (candidate.rounds >= _PLAIN_ROUNDS)
        return backend.cond(
            careful, partial(_rounded_with_care, qp, point, candidate.rounds), offer
        )

    offer = backend.when(strict, with_care, offer)
    improved = Candidate(point, offer, xp.where(stays, side, 0.0), ~stays, candidate.rounds + 1)
    return backend.select(factor.exists & xp.isfinite(largest(xp, x)), improved, candidate)


def _rounded_with_care(qp: QP, point: Point, rounds: Array) -> Point:
    """A neighbour of the point, in the last bits, that has no duality gap.

    With an objective of 1e7, rounding alone leaves a gap of 1e-9. One multiplier takes it up: a
    small one, whose last bits are fine enough, on a row with a large limit, so that it need hardly
    move. The check also sums plainly, so later rounds offer neighbours whose sums round otherwise.
    """
    backend, xp, (x, w) = qp.backend, qp.xp, point
    scrambled = (backend.arange(qp.n, rounds) + 1) * rounds[..., None] * 37 % 101
    nudges = xp.where(
        (rounds > _PLAIN_ROUNDS)[..., None], xp.astype(scrambled, x.dtype) / 50 - 1, 0.0
    )
    x, limits = x + qp.eps * nudges * x, pressed_limits(qp, w)
    gap, terms = precise_residuals(qp, Point(x, w)).gap[..., None], abs(w * limits)
    fits = (terms > 10 * abs(gap)) & (terms < 0.01 * xp.sum(terms, axis=-1)[..., None])
    row = xp.argmax(xp.where(fits, abs(limits), 0.0), axis=-1)
    chosen = fits & (backend.arange(qp.rows.count, row) == row[..., None])
    return Point(x, xp.where(chosen, w - gap / limits, w))


def without_noise(qp: QP, ray: Array) -> Array:
    """Zero the entries that are only rounding, since nothing could cancel them."""
    return qp.xp.where(abs(ray) > qp.eps**_NOISE * largest(qp.xp, ray)[..., None], ray, 0.0)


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
