"""The looser test, for a member that stopped short: the only other way to `usable`.

Its primal residual, dual residual and gap are relative, as in other solvers. But each equation
has a scale of its own, so no change of units alters them, and no scale holds a multiplier or a
sum of terms that cancel in Px, so a huge x or w does not lower them.
"""

import math
from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest, reciprocal
from qpx.optimality.residuals import Tolerance, active_limits, violations
from qpx.optimality.statuses import DIGIT, USABLE
from qpx_backends import Array

_DIGITS = {True: 6, False: 4}  # in float64 and float32: residuals of 1e-6 and 1e-4 are usable
_FLOOR = 1e-2  # where a scale vanishes at the solution, this fraction of a coarser one stands in
_CAP = 1e3  # a row's scale is at most this multiple of what limits account for


class _Rows(NamedTuple):
    """(..., rows) each."""

    values: Array  # Cx
    outside: Array  # the violation
    limit: Array  # the size of the limit that the row is at or beyond; 0 if it is well inside
    terms: Array  # |C||x| + limit


def grade(qp: QP, point: Point, tolerance: Tolerance) -> Array:
    """The digits to which a finite point of a convex problem is optimal, as part of a cause."""
    xp, error = qp.xp, relative_error(qp, point)
    most = int(-math.log10(qp.eps))
    powers = qp.backend.arange(most, error[..., None])
    met = error[..., None] <= xp.exp(-math.log(10) * xp.astype(powers + 1, error.dtype))
    digits = xp.sum(xp.astype(met, xp.int32), axis=-1)
    enough = digits >= _DIGITS[qp.is_double]
    enough = qp.backend.when(tolerance.data_eps > 0, lambda: digits >= _DIGITS[False], enough)
    return xp.where(enough, USABLE + DIGIT * digits, DIGIT * digits)


def is_below_rounding(qp: QP, point: Point, tolerance: Tolerance) -> Array:
    """Whether the caller's tolerance is less than one rounding of some residual's terms."""
    xp, x = qp.xp, point.x

    def compared() -> Array:
        Px = qp.P_times(x)
        of_gap = xp.maximum(abs(xp.vecdot(x, Px)), abs(xp.vecdot(x, qp.q)))
        of_dual = xp.maximum(largest(xp, Px), largest(xp, qp.q))
        size = xp.maximum(of_gap, of_dual)
        return (qp.eps - 1.0 * tolerance.relative) * size > 1.0 * tolerance.absolute

    return qp.backend.when(tolerance.given > 0, compared, qp.each(False))


def relative_error(qp: QP, point: Point) -> Array:
    """The largest of the three relative residuals. The multipliers must be admissible."""
    xp, (x, w), absolute = qp.xp, point, qp.rows.absolute()
    rows, Px, curvature = _rows_at(qp, x), qp.P_times(x), abs(qp.hessian.diagonal())
    gradient, terms = Px + qp.q, abs(Px) + abs(qp.q)
    outside, gaps = rows.outside, w * (active_limits(qp, w) - rows.values)
    penalty_cost = qp.each(0.0)
    if qp.penalty is not None:
        soft = qp.penalty < math.inf
        penalties = xp.where(soft, qp.penalty, 0.0) * outside
        outside, gaps = xp.where(soft, 0.0, outside), gaps + penalties
        penalty_cost = xp.sum(penalties, axis=-1)

    # A variable that belongs at 0 is measured by the least move that would matter to a row with a
    # limit, or to the objective. `by_rows` and `by_objective` are the reciprocals of those moves.
    by_rows = absolute.transposed_times(xp.where(rows.limit > 0, 1 / rows.terms, 0.0))
    least = _FLOOR * reciprocal(xp, by_rows)
    objective = (
        penalty_cost + xp.vecdot(terms, abs(x) + least) + xp.vecdot(curvature * least, least)
    )
    share = (objective / qp.n)[..., None]
    by_objective = _ratio(qp, abs(qp.q), share) + xp.sqrt(_ratio(qp, curvature, share))
    least_move = reciprocal(xp, by_rows + by_objective)

    of_rows = xp.minimum(rows.terms + _FLOOR * absolute.times(least_move), _cap(qp, x, rows))
    primal = xp.max(_ratio(qp, outside, of_rows), axis=-1)

    # Besides its own terms, an entry of the gradient is measured by the variable's share of the
    # objective over its size.
    inverted = qp.rows.map(Matrix.reciprocals)
    from_rows = xp.where(least_move > 0, least_move, inverted.transposed_times(of_rows))
    length = abs(x) + xp.where(by_objective > 0, 1 / by_objective, from_rows)
    stationarity = abs(gradient + qp.rows.transposed_times(w))
    dual = xp.max(_ratio(qp, stationarity, terms + share * reciprocal(xp, length)), axis=-1)

    # The gradient does not grow with the distance from the origin, as the objective's terms do.
    of_gap = penalty_cost + xp.vecdot(abs(gradient), abs(x) + least) + _FLOOR * objective
    gap = _ratio(qp, xp.sum(abs(gaps), axis=-1), of_gap)

    has_cost = xp.any((qp.P_norms > 0) | (qp.q != 0), axis=-1) | (penalty_cost > 0)
    error = xp.where(has_cost, xp.maximum(primal, xp.maximum(dual, gap)), primal)
    return xp.where(xp.isfinite(objective + xp.max(of_rows, axis=-1)), error, math.inf)


def _rows_at(qp: QP, x: Array) -> _Rows:
    xp, values = qp.xp, qp.rows.times(x)
    terms, outside = qp.rows.absolute().times(abs(x)), violations(qp, values)
    nearer = xp.where(values - qp.lower < qp.upper - values, qp.lower, qp.upper)
    binds = (outside > 0) | (abs(values - nearer) <= _FLOOR * terms)
    limit = xp.where(binds, abs(nearer), 0.0)
    return _Rows(values, outside, limit, terms + limit)


def _cap(qp: QP, x: Array, rows: _Rows) -> Array:
    """A cap on each row's scale: terms that only cancel each other may be as large as they like.

    A variable counts in so far as a limit accounts for the terms of one of its rows. No cap
    applies to a row that no limit reaches in this way.
    """
    xp, absolute = qp.xp, qp.rows.absolute()
    pattern = qp.rows.map(Matrix.nonzeros)
    explained = xp.minimum(pattern.transposed_times(_ratio(qp, rows.limit, rows.terms)), 1.0)
    accounted = rows.limit + absolute.times(explained * abs(x))
    return xp.where(accounted > 0, _CAP * accounted, math.inf)


def _ratio(qp: QP, amount: Array, scale: Array) -> Array:
    return qp.xp.where(amount == 0, 0.0, amount / scale)
