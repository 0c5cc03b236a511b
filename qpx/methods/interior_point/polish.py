"""The polish: Newton's method on a guess of the active rows.

Each round holds the guessed rows at their limits, solves for x and w, and corrects the guess.
A certificate is a solution of the same problem with q and the finite limits set to 0, so the
same rounds turn a diverging step into one. The problem here is the equilibrated one.
"""

import math
from typing import NamedTuple

from qpx.algebra import krylov, precise
from qpx.algebra.qp import QP, Point, largest
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.reformulations.face import onto_bounds
from qpx_backends import Array

SOLUTION, RAY_OF_X, RAY_OF_W = 0, 1, 2
_NOISE = 0.85  # as a power of eps: the share of a ray's largest entry below which one is rounding
_FAINT = 0.3  # likewise: the share of the largest force, or of a move, that need not be resolved
_PLAIN_ROUNDS = 3  # later ones, which are rare, take their residuals in extra precision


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
    values, near = qp.rows.times(x), qp.tol.medium
    reach, strongest = near * largest(xp, x)[..., None], largest(xp, w)[..., None]
    up = xp.where(strongest > 0, w > near * strongest, values >= qp.upper - reach)
    down = xp.where(strongest > 0, w < -near * strongest, values <= qp.lower + reach)
    up, down = up & (qp.upper < math.inf), down & (qp.lower > -math.inf)
    side = xp.astype(up, x.dtype) - xp.astype(down & ~up, x.dtype)
    return _first(qp, Point(x, xp.where(up | down, w, 0.0)), side)


def from_iterate(pairs: Pairs, iterate: Iterate, inactive: Array) -> Candidate:
    """The rows whose pairs are not `inactive`."""
    qp, xp, (x, _, z) = pairs.qp, pairs.qp.xp, iterate
    w = pairs.fold(xp.where(inactive & pairs.paired, 0.0, z), -1)
    side = xp.sign(w)
    if qp.penalty is not None:  # a row whose excess t is positive stays at its penalty
        exceeds = (inactive & pairs.paired)[..., 2 * qp.rows.count :]
        beyond = pairs.fold(xp.astype(exceeds, x.dtype), -1)
        w, side = xp.where(beyond != 0, beyond * qp.penalty, w), xp.where(beyond != 0, 0.0, side)
    return _first(qp, Point(x, w), side)


def from_move(qp: QP, start: Array, move: Point, seeks: Array) -> Candidate:
    """A ray of x from `start` holds no row at first. One of w holds all that it can press on."""
    xp, (x, w), of_w = qp.xp, move, (seeks == RAY_OF_W)[..., None]
    presses = of_w & xp.where(w > 0, qp.upper < math.inf, qp.lower > -math.inf)
    w = xp.where(presses if qp.penalty is None else presses & (qp.penalty == math.inf), w, 0.0)
    rises = xp.vecdot(qp.P_times(start) + qp.q, x) > 0  # a step may undo one that went too far
    x = xp.where(of_w, 0.0, xp.where(rises[..., None], -x, x))
    size = xp.maximum(largest(xp, x), largest(xp, w))[..., None]
    return _first(qp, Point(x / size, w / size), xp.sign(w))


def _first(qp: QP, point: Point, side: Array) -> Candidate:
    return Candidate(point, point, side, qp.backend.full(side, False), qp.each(0))


def improve(
    qp: QP, candidate: Candidate, seeks: Array, shift: Array, delta: Array, margin: Array
) -> tuple[Candidate, Array]:
    """One round, and whether it is sound. The last arguments are those of `krylov.factored`."""
    backend, xp = qp.backend, qp.xp
    of_x, of_w = (seeks == RAY_OF_X)[..., None], (seeks == RAY_OF_W)[..., None]
    qp, is_precise = _homogeneous(qp, of_x | of_w), candidate.rounds >= _PLAIN_ROUNDS
    x, w = candidate.point
    share = abs(w) / largest(xp, w)[..., None]
    left_out = of_w & (share < qp.eps**_NOISE)
    point = x, w = Point(xp.where(of_w, 0.0, x), xp.where(of_x | left_out, 0.0, w))
    plain = (
        qp.P_times(x) + qp.q + qp.rows.transposed_times(w),
        precise.Wide(qp.rows.times(x), backend.full(w, 0.0)),
    )
    dual, values = backend.cond(
        is_precise,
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

    # A ray's entries change in proportion to their sizes, so that the small ones keep their signs.
    diagonal = xp.where(of_w, qp.eps / share, 0.0)
    delta = xp.where(of_w, qp.eps, xp.where(of_x, qp.tol.medium, delta))
    shift = shift + xp.where(of_x, qp.tol.tight, qp.each(0.0)[..., None])  # or rounding steers x
    system = krylov.factored(qp, shift, diagonal, held, delta, margin)
    residual = Point(-dual, xp.where(held, -miss, 0.0))
    move, _ = krylov.solve(system, residual, _goal(qp, point, is_precise))

    # A row leaves if its multiplier has left its range.
    x, free = x + move.x, xp.where(of_x, 0.0, w + move.w)
    w = xp.where((free * side < 0) & ~equal, 0.0, free)
    if qp.penalty is not None:
        w = xp.minimum(xp.maximum(w, -qp.penalty), qp.penalty)
    stays, point = w == free, Point(x, w)
    # Noise where 0 belongs can fail the check, and so can 0 in place of a small entry.
    tidy = backend.cond(candidate.rounds % 2 == 1, lambda: _tidied(qp, point, move), point)
    offer, side = onto_bounds(qp, tidy), xp.where(stays, side, 0.0)
    improved = Candidate(point, offer, side, ~stays, candidate.rounds + 1)
    return improved, system.factor.exists & xp.isfinite(largest(xp, x))


def _goal(qp: QP, point: Point, is_precise: Array) -> Point:
    """The rounding of the residuals at a point. A ray of w needs no x."""
    xp, x, w = qp.xp, abs(point.x), abs(point.w)
    forces = abs(qp.q) + qp.P_norms * x + qp.rows.absolute().transposed_times(w)
    forces = forces + qp.eps**_FAINT * xp.max(forces, axis=-1)[..., None]
    unit = xp.where(is_precise, qp.tol.extended, qp.each(qp.eps))[..., None]
    sizes = forces, xp.max(x, axis=-1)[..., None]
    return Point(*(xp.where(size > 0, unit * size, math.inf) for size in sizes))


def _tidied(qp: QP, point: Point, move: Point) -> Point:
    """With 0 for entries that are within the rounding of the others, or the error of the move."""
    xp, (x, w) = qp.xp, point
    force = xp.maximum(largest(xp, w), xp.max(abs(qp.q) + qp.P_norms * abs(x), axis=-1))

    def tidied(part: Array, size: Array, change: Array) -> Array:
        noise = 2 * qp.eps * size + qp.eps**_FAINT * largest(xp, change)
        return xp.where(abs(part) > noise[..., None], part, 0.0)

    return Point(tidied(x, largest(xp, x), move.x), tidied(w, force, move.w))


def rays_of(qp: QP, candidate: Candidate) -> Point:
    """With 0 for entries that are only rounding, since nothing could cancel them."""
    xp = qp.xp
    noise = (qp.eps**_NOISE * largest(xp, ray)[..., None] for ray in candidate.point)
    pairs = zip(candidate.point, noise, strict=True)
    return Point(*(xp.where(abs(ray) > least, ray, 0.0) for ray, least in pairs))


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
