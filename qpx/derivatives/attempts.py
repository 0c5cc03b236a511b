"""How the linearised conditions are solved: quickly if that suffices, and otherwise carefully."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.derivatives import krylov
from qpx.derivatives.activity import apparent_curvature
from qpx.derivatives.refinement import System, is_null, refine, residual, system_of
from qpx.derivatives.units import Units, at_curvature, balanced, dominated
from qpx_backends import Array

ROUNDING = 16  # a backward error of this many eps is as good as any
# The rows' give and P's shift, as powers of eps. A factor's rounding is eps / give, which the shift
# must cover. The first pair leaves directions without curvature at rest, the second resolves rows
# that are nearly dependent, and the third resolves slight curvature.
_IN_DOUBLE = (0.45, 0.3), (0.7, 0.2), (0.15, 0.7)
_IN_SINGLE = (1 / 3, 1 / 3), *_IN_DOUBLE[1:]
_ATTEMPTS = 2 * len(_IN_DOUBLE)


class Question(NamedTuple):
    """A system in the terms of `refinement`, and the accuracy that is asked for."""

    qp: QP
    point: Point  # where the conditions are linearised
    compliance: Array  # (..., rows)
    side: Point
    goal: Array  # (...), for the backward error
    smoothing: float


class Answer(NamedTuple):
    """The best move so far."""

    move: Point
    steady: Array  # (...), whether it is at least a least-squares solution
    pending: Array  # (...), whether `carefully` should look at it


def quickly(question: Question, needed: Array) -> Answer:
    """One factor with stiff rows and no shift, in Jacobi's units. It settles most problems."""
    (qp, point, compliance, side, goal, _), xp = question, question.qp.xp
    units, give = at_curvature(qp, abs(qp.hessian.diagonal())), qp.eps**0.5
    misleads = xp.any(units.curvature == 0, axis=-1)
    misleads = misleads | xp.any(dominated(qp, units, compliance)[0], axis=-1)
    system = system_of(qp, units, compliance, point)

    def attempt() -> Answer:
        factored = system.factor(0.0, give)
        found = refine(
            system, factored, system.masked(side), goal, qp.each(give), needed & ~misleads
        )
        move = Point(*(xp.where(found.steady[..., None], part, 0.0) for part in found.move))
        return Answer(move, found.steady, ~found.settled)

    return qp.backend.cond(needed & ~misleads, attempt, Answer(qp.origin(), qp.each(False), needed))


def units_at(qp: QP, point: Point, compliance: Array, smoothing: float) -> Units:
    """Units that suit any P."""
    own, apparent = abs(qp.hessian.diagonal()), apparent_curvature(qp, point, 1.0 * smoothing)
    # On the central path every row bends the objective, even where P does not.
    own = qp.backend.when(smoothing > 0, lambda: own + qp.eps**0.25 * apparent, own)
    return balanced(qp, own, compliance, apparent)


def measured(question: Question) -> System:
    """The system in those units."""
    qp, point, compliance, _, _, smoothing = question
    return system_of(qp, units_at(qp, point, compliance, smoothing), compliance, point)


class _Best(NamedTuple):
    move: Point
    steady: Array
    error: Array
    tried: Array  # _ATTEMPTS once there is no use in another


def carefully(question: Question, earlier: Answer) -> Answer:
    """Try each regularisation, with Krylov's corrections, until the backward error is rounding.

    Then try them in the caller's own units, which show what entries are mere noise. If none comes
    near, or a null vector is in the way, the first least-squares solution stands.
    """
    qp, xp, system = question.qp, question.qp.xp, measured(question)

    def unfinished(constants: tuple, best: _Best) -> Array:
        return (best.error > constants[-1]) & (best.tried < _ATTEMPTS)

    side = system.masked(question.side)
    error = xp.where(earlier.steady, residual(system, side, earlier.move).error, math.inf)
    count = xp.where(earlier.pending, qp.each(0), _ATTEMPTS)
    constants = system, _callers_units(qp, system), side, question.goal
    start = _Best(earlier.move, earlier.steady, error, count)
    best = qp.backend.while_loop(unfinished, _attempt, constants, start)
    return Answer(best.move, best.steady, qp.each(False))


def _attempt(constants: tuple[System, Units, Point, Array], best: _Best) -> _Best:
    system, callers, side, goal = constants
    qp, backend, xp = system.qp, system.qp.backend, system.qp.xp
    powers = _IN_DOUBLE if qp.is_double else _IN_SINGLE
    units = backend.select(best.tried < len(powers), system.units, callers)
    system, give, shift = system._replace(units=units), qp.each(0.0), qp.each(0.0)
    for k, (of_give, of_shift) in enumerate(powers):
        give = xp.where(best.tried % len(powers) == k, qp.eps**of_give, give)
        shift = xp.where(best.tried % len(powers) == k, qp.eps**of_shift, shift)

    factored = system.factor(shift[..., None], give[..., None])
    rough = refine(system, factored, side, goal, xp.maximum(give, shift), factored.exists)
    hopeless = is_null(system, factored, rough.drift)
    usable = factored._replace(exists=factored.exists & ~hopeless)
    move, (_, _, error), *_ = krylov.polish(system, usable, shift[..., None], side, rough, goal)

    # Any system is solved to rounding by a large enough move along a null vector.
    modest = 4 * ROUNDING * qp.eps * units.of_move(qp, move).x <= units.of_side(qp, side)
    better = usable.exists & (modest | rough.settled) & (error < best.error) & (error < qp.eps**0.6)
    fallback = backend.select(factored.exists & ~best.steady, rough.move, best.move)
    return _Best(
        backend.select(better, move, fallback),
        best.steady | factored.exists,
        xp.where(better, error, best.error),
        xp.where(hopeless, _ATTEMPTS, best.tried + 1),
    )


def solve(question: Question, needed: Array) -> Answer:
    """Both in turn, within one stage of a program."""
    quick = quickly(question, needed)
    return question.qp.backend.cond(quick.pending, lambda: carefully(question, quick), quick)


def _callers_units(qp: QP, system: System) -> Units:
    """P's diagonal, kept away from 0."""
    xp, own = qp.xp, abs(qp.hessian.diagonal())
    most = largest(xp, own)
    floor = xp.where(most > 0, qp.eps**0.25 * most, xp.min(system.units.curvature, axis=-1))
    return at_curvature(qp, xp.maximum(own, floor[..., None]))
