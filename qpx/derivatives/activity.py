"""Which rows a solution holds at a limit, judged from the point alone, whatever method found it.

Of a multiplier and its slack, one is zero up to the tolerance. A row is held if its multiplier
would move it by more than its slack. That depends neither on the units nor on the origin.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.derivatives.degeneracy import implicit_equalities
from qpx.derivatives.scaling import at_curvature, inverse
from qpx_backends import Array

_ROUNDING = 8  # a slack of this many eps, relative to the terms of its row, is no slack
_TRACE = 100  # forces this many times those of P alone mark it as a mere regularisation
_LEAST_ENERGY = 1e3  # in gaps: a row that carries 3% of a variable's force is never noise


class Activity(NamedTuple):
    """Masks of shape (..., rows). A row in none of them is free: its multiplier stays 0."""

    held: Array  # at a limit
    above: Array | None = None  # soft and over its upper limit: its multiplier is the penalty
    below: Array | None = None


def apparent_curvature(qp: QP, point: Point, least_gap: float = 0.0) -> Array:
    """(..., n), the diagonal of a P that would match the multipliers. An LP has no other scale.

    It is f² / E. The force f = |C'||w| is what the rows exert on a variable, and the energy E is
    the most that it costs to close one slack against such forces.
    """
    xp, (x, w) = qp.xp, point
    values, magnitudes = qp.rows.times(x), qp.rows.absolute()
    force = magnitudes.transposed_times(abs(w))
    slack = abs(xp.minimum(qp.upper - values, values - qp.lower))
    slack = xp.where(slack < math.inf, slack, 0.0)
    work = largest(xp, slack * inverse(qp, magnitudes.times(inverse(qp, force))))
    stored = largest(xp, force * inverse(qp, abs(qp.hessian.diagonal())) * force)
    gap = xp.maximum(largest(xp, _free_part(qp, w) * slack), least_gap)
    # If no slack is more than the method's noise, only P can give a scale. Neither a far limit nor
    # a trace of curvature must make that noise look like a force.
    energy = xp.where(work > _LEAST_ENERGY * gap, work, qp.tol.loose * stored)
    within = xp.minimum(xp.maximum(energy, _LEAST_ENERGY * gap), gap / qp.tol.tight)
    energy = xp.where(gap > 0, within, energy)
    return force / xp.where(energy > 0, energy, 1.0)[..., None] * force


def _free_part(qp: QP, w: Array) -> Array:
    """A multiplier's distance from 0 or from its penalty, whichever is less; 0 if it has no end."""
    xp, equal = qp.xp, qp.lower == qp.upper
    if qp.penalty is None:
        return xp.where(equal, 0.0, abs(w))
    to_penalty = qp.penalty - abs(w)
    free = xp.where(equal, to_penalty, xp.minimum(abs(w), to_penalty))
    return xp.where(free < math.inf, free, 0.0)


def classify(qp: QP, point: Point) -> Activity:
    """Sort the rows. One with neither force nor slack counts as free, if x can leave it."""
    backend, xp, (x, w) = qp.backend, qp.xp, point
    values, equal = qp.rows.times(x), qp.lower == qp.upper
    over, under = values - qp.upper, qp.lower - values
    slack = xp.where(w > 0, -over, xp.where(w < 0, -under, math.inf))
    curvature = abs(qp.hessian.diagonal())

    def weighed() -> tuple[Array, Array]:
        """The slacks that are more than rounding, and how far a unit multiplier moves each row."""
        own = curvature + apparent_curvature(qp, point)
        scaling = at_curvature(qp, xp.where(own > 0, own, 1.0))
        noise = _ROUNDING * qp.eps * qp.rows.absolute().times(abs(x))
        return xp.where(abs(slack) > noise, slack, 0.0), scaling.schur

    # In most solutions each multiplier is 0, or its row is all but at the limit.
    jacobi = at_curvature(qp, curvature)
    length, force = jacobi.solution_norms(qp, point)
    # A mere trace of curvature would make any slack look small.
    length = length * xp.minimum(_TRACE * length * inverse(qp, force), 1.0)
    tight = abs(slack) <= (4 * qp.tol.tight * length)[..., None] * jacobi.roots.w
    unclear = xp.any((_free_part(qp, w) > 0) & ~tight, axis=-1)
    plain = xp.where(tight, 0.0, slack), backend.full(w, 1.0)
    slack, schur = backend.cond(unclear, weighed, plain)
    held = ((w != 0) & ((slack <= 0) | (abs(w) * schur > slack))) | equal
    if qp.penalty is None:
        return Activity(held | implicit_equalities(qp, point, held, values))
    spent = (qp.penalty - abs(w)) * schur <= xp.maximum(-slack, 0.0)
    above = spent & ((w > 0) | ((w == 0) & (over > 0)))  # w is 0 if the penalty is
    below = spent & ((w < 0) | ((w == 0) & (under > 0)))
    held = held & ~spent
    return Activity(held | (implicit_equalities(qp, point, held, values) & ~spent), above, below)
