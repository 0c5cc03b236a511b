"""Several rounds of the polish from one guess, for callers that check only the last result.

A round of `polish.improve` adds every violated row at once. From a rough guess that can cycle,
above all where P is nearly singular. So after each round x goes only as far as the first limit that
it crosses, as in a primal active-set method.
"""

from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.numerics import polish
from qpx.numerics.krylov import Regularisation
from qpx.numerics.polish import RAY_OF_W, RAY_OF_X, SOLUTION, Candidate
from qpx_backends import Array

_ROUNDINGS = 4  # times eps: the factor's margin, and the violation that counts as rounding
_REFINING_ROUNDS = 2  # beyond the limit, if the active rows have stopped changing
_RAY_ROUNDS = 6


class _Rounds(NamedTuple):
    candidate: Candidate
    taken: Array  # (...), how many
    running: Array  # (...)


def guess_at(qp: QP, point: Point) -> Candidate:
    """The guess that each row with a multiplier is active."""
    return polish.first_candidate(qp, point, qp.xp.sign(point.w))


def solution(
    qp: QP, guess: Candidate, rounds: Array | float, *, ratio_test: bool = True
) -> Candidate:
    """Polish until x and the active rows stay the same, or for about that many rounds.

    The number of rounds is always even, since every second one sets noise to 0. The ratio test
    takes no soft rows, and adds one row a round; a guess near the solution does better without.
    """
    xp = qp.xp

    def step(fixed: tuple[QP, Array], last: _Rounds) -> _Rounds:
        (qp, rounds), old, count = fixed, last.candidate, last.taken + 1
        if ratio_test:  # after the first round, no row joins in any other way
            old = old._replace(released=old.released | (count > 1)[..., None])
        new, finite = _improve(qp, old, qp.each(SOLUTION))
        x, before = new.point.x, old.point.x
        moved = largest(xp, x - before) > qp.tol.tight * largest(xp, x)
        inexact = moved | _misses_a_limit(qp, new)
        if ratio_test:
            new = _stopped_at_first_limit(qp, before, new)
        changed = xp.any((new.side != old.side) | new.released, axis=-1)
        wanted = xp.where(changed, count < rounds, inexact & (count < rounds + _REFINING_ROUNDS))
        # Later rounds take extra precision, which is wasted while the active rows change.
        new = new._replace(rounds=xp.where(changed, new.rounds % 2, new.rounds))
        return _Rounds(new, count, finite & (wanted | (new.rounds % 2 == 1)))

    fixed, first = (qp, qp.each(0.0) + rounds), _Rounds(guess, qp.each(0.0), qp.each(True))
    return qp.backend.while_loop(lambda _, last: last.running, step, fixed, first).candidate


def has_diverged(qp: QP, candidate: Candidate) -> Array:
    """Whether x or w is far larger than q, as when the active rows admit no solution."""
    xp, (x, w) = qp.xp, candidate.point
    return qp.tol.loose * xp.maximum(largest(xp, x), largest(xp, w)) > largest(xp, qp.q)


def certificate(qp: QP, diverged: Candidate) -> Point:
    """Rays of x and w. The larger of the two is polished, and may prove there is no solution."""
    xp, (x, w) = qp.xp, diverged.point
    target = xp.where(largest(xp, w) > largest(xp, x), RAY_OF_W, qp.each(RAY_OF_X))
    ray = qp.backend.while_loop(
        lambda _, last: last.rounds < _RAY_ROUNDS,
        lambda fixed, last: _improve(fixed[0], last, fixed[1])[0],
        (qp, target),
        polish.from_move(qp, qp.origin().x, diverged.point, target),
    )
    return polish.rays_of(qp, ray)


def _improve(qp: QP, candidate: Candidate, target: Array) -> tuple[Candidate, Array]:
    """One round. The shift keeps x from following rounding along directions of no curvature."""
    delta, margin = (qp.each(size)[..., None] for size in (qp.tol.small, _ROUNDINGS * qp.eps))
    shift = qp.backend.full(qp.q, qp.tol.noise)
    return polish.improve(qp, candidate, target, Regularisation(shift, delta, margin))


def _misses_a_limit(qp: QP, candidate: Candidate) -> Array:
    """Whether an active row is off by more than its own rounding, which a small one can be."""
    xp, x, side = qp.xp, candidate.cleaned.x, candidate.side
    miss = abs(qp.rows.times(x) - xp.where(side > 0, qp.upper, qp.lower))
    return xp.any((side != 0) & (miss > qp.tol.noise * qp.rows.absolute().times(abs(x))), axis=-1)


def _stopped_at_first_limit(qp: QP, start: Array, new: Candidate) -> Candidate:
    """The ratio test on the move from `start`. The row that stops it becomes active."""
    xp, (x, w) = qp.xp, new.point
    before, after = qp.rows.times(start), qp.rows.times(x)
    violation = after - xp.minimum(xp.maximum(after, qp.lower), qp.upper)
    rounding = _ROUNDINGS * qp.eps * qp.rows.absolute().times(abs(x))
    inactive = (qp.lower < qp.upper) & (new.side == 0) & ~new.released
    crossed = inactive & (abs(violation) > rounding)
    overshoot = xp.where(crossed, xp.minimum(abs(violation / (after - before)), 1.0), 0.0)
    most = xp.max(overshoot, axis=-1)[..., None]
    side = xp.where(crossed & (overshoot == most), xp.sign(violation), new.side)
    return new._replace(point=Point(x + most * (start - x), w), side=side)
