"""How the linearised conditions are solved: quickly if that suffices, and otherwise carefully."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.derivatives import krylov
from qpx.derivatives.activity import apparent_curvature
from qpx.derivatives.refinement import System, refine, residual, system_of
from qpx.derivatives.units import Units, at_curvature, balanced, dominated
from qpx_backends import Array

ROUNDING = 16  # a backward error of this many eps is as good as any
# The rows' give and P's shift, as powers of eps. A factor's rounding is eps / give, which the shift
# must cover. The first pair leaves directions without curvature at rest, the second resolves rows
# that are nearly dependent, and the third resolves slight curvature.
_REGULARISATIONS = ((1 / 3, 1 / 3), (0.7, 0.2), (0.15, 0.7))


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
    factored, side = system.factor(0.0, give), system.masked(side)
    move, settled, steady = refine(system, factored, side, goal, qp.each(give), needed & ~misleads)
    move = Point(*(xp.where(steady[..., None], part, 0.0) for part in move))
    return Answer(move, steady, needed & ~settled)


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
    count: Array


def carefully(question: Question, earlier: Answer) -> Answer:
    """Try each regularisation, with Krylov's corrections, until the backward error is rounding.

    Then try them in the caller's own units, which show what entries are mere noise. If none comes
    near, there is no solution, and the first least-squares one stands.
    """
    qp, backend, xp, kinds = question.qp, question.qp.backend, question.qp.xp, len(_REGULARISATIONS)

    def unfinished(constants: tuple, best: _Best) -> Array:
        return (best.error > constants[-1]) & (best.count < 2 * kinds)

    def attempt(constants: tuple[System, Units, Point, Array], best: _Best) -> _Best:
        judged, plain, side, goal = constants
        qp, kind = judged.qp, best.count % kinds
        system = judged._replace(units=backend.select(best.count < kinds, judged.units, plain))
        give, shift = qp.each(0.0), qp.each(0.0)
        for k, powers in enumerate(_REGULARISATIONS):
            give = xp.where(kind == k, qp.eps ** powers[0], give)
            shift = xp.where(kind == k, qp.eps ** powers[1], shift)
        factored = system.factor(shift[..., None], give[..., None])
        rough = refine(system, factored, side, goal, xp.maximum(give, shift), factored.exists)
        move, found, _ = krylov.polish(system, factored, shift[..., None], side, rough.move, goal)
        # Any system is solved to rounding by a large enough move along a null vector.
        modest = qp.eps * 4 * ROUNDING * system.units.of_move(qp, move).x <= system.units.of_side(
            qp, side
        )
        better = (
            factored.exists
            & (modest | rough.settled)
            & (found.error < xp.minimum(best.error, qp.eps**0.6))
        )
        first = factored.exists & ~best.steady
        move = backend.select(better, move, backend.select(first, rough.move, best.move))
        error = xp.where(better, found.error, best.error)
        return _Best(move, best.steady | factored.exists, error, best.count + 1)

    system = measured(question)
    side = system.masked(question.side)
    error = xp.where(earlier.steady, residual(system, side, earlier.move).error, math.inf)
    start = _Best(
        earlier.move, earlier.steady, error, xp.where(earlier.pending, qp.each(0), 2 * kinds)
    )
    constants = system, _callers_units(qp, system), side, question.goal
    best = backend.while_loop(unfinished, attempt, constants, start)
    return Answer(best.move, best.steady, qp.each(False))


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
