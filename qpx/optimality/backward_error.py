"""The default rule: a point must solve the problem exactly once its last digits are changed.

Each equation is compared with the size of its own terms, as in Oettli and Prager, "Compatibility
of approximate solution of linear equations with given error bounds". No change of units alters
such a ratio. The terms grow with the distance to the origin, so only their rounding is allowed
for. docs/statuses.md states the rule in words.
"""

import math
from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

ROUNDINGS = 8  # times eps: the fraction of its terms by which an equation may miss
# Two special errors. The first marks a point that violates rows only slightly: it passes if a
# Farkas certificate shows that no point satisfies them. The second is added to that of any failure.
CONFLICT, FAILED = 1.5, 2.0
_SLIGHT = {True: 1e-11, False: 2e-6}  # in float64 and float32, over the distance to a next limit
_FLOOR = {True: 4.0, False: 0.25}  # likewise: the factor on `_floors`
_OBJECTIVE_ROUNDING = 0.1  # that of x'Px must be below this fraction of the linear terms
# Far from the origin, a ray is nearly at right angles to q. If those linear terms are below this
# share of |q|'|x|, x'Px may cancel only to about its square.
_ORTHOGONAL = 1e-3


class Products(NamedTuple):
    """What both rules need of a point."""

    gradient: Array  # (..., n), Px + q
    Ctw: Array  # (..., n), C'w
    values: Array  # (..., rows), Cx
    limits: Array  # (..., rows), those that the multipliers belong to; 0 elsewhere
    violations: Array  # (..., rows), of soft rows too
    stationarity: Array  # (..., n), |Px + q + C'w|


def backward_error(
    qp: QP, point: Point, at: Products, absolute: float, P_shift: Array, data_eps: float
) -> tuple[Array, Array]:
    """The largest ratio of a residual to its allowance, and the multipliers that count.

    The ratio is at most 1 for a pass, `CONFLICT`, or else above `FAILED`. `P_shift` (..., n) is
    the error in P's diagonal that P has shown by being slightly indefinite.
    """
    xp, (x, w), unit = qp.xp, point, ROUNDINGS * qp.eps
    size, tiny = abs(x), float(xp.finfo(x.dtype).smallest_normal)
    slack = xp.where(w > 0, at.limits - at.values, xp.where(w < 0, at.values - at.limits, 0.0))
    violations = at.violations
    if qp.penalty is not None:
        violations = xp.where(abs(w) >= (1 - unit) * qp.penalty, 0.0, violations)
    primal = xp.maximum(slack, violations)  # feasibility and complementarity in one
    P_terms = qp.hessian.absolute().times(size)
    gradient_terms = P_terms + abs(qp.q)
    largest_term = xp.max(gradient_terms, axis=-1)[..., None]
    if qp.penalty is not None:  # soft rows at their penalties are terms of the objective too
        at_penalty = abs(w) >= (1 - qp.tol.loose) * qp.penalty
        slopes = xp.where(at_penalty, abs(w) * qp.row_norms, 0.0)
        largest_term = xp.maximum(largest_term, xp.max(slopes, axis=-1)[..., None])
    Px_error = _error_of_Px(qp, size, P_terms, P_shift)
    gradient_error = Px_error + unit * abs(qp.q) + tiny
    of_objective = _objective_rounding(qp, point, at, Px_error)

    def for_rows(terms: Array) -> Array:
        """A row of zeros has no units, so its limit is taken at face value."""
        share = unit + ROUNDINGS * data_eps
        return xp.where(qp.row_norms > 0, share * terms + tiny, absolute)

    def for_variables(w_terms: Array) -> Array:
        """The cap keeps huge multipliers that cancel from excusing any residual."""
        return gradient_error + xp.minimum(unit * w_terms, qp.tol.small * largest_term)

    def worst(*ratios: Array) -> Array:
        return xp.maximum(xp.maximum(*(xp.max(ratio, axis=-1) for ratio in ratios)), of_objective)

    def by_terms() -> tuple[Array, Array]:
        rows = qp.rows.absolute()
        w_terms = rows.transposed_times(abs(w))
        x_floor, dual_floor = _floors(qp, size, gradient_terms + w_terms, largest_term)
        row_terms = rows.times(size + xp.where(x_floor < math.inf, x_floor, 0.0))
        w_terms = w_terms + dual_floor
        error = worst(primal / for_rows(row_terms), at.stationarity / for_variables(w_terms))

        def in_full() -> tuple[Array, Array]:
            # A sum of k terms has about √k roundings.
            entries = rows.map(Matrix.nonzeros)
            in_row = 1 + xp.sqrt(entries.times(qp.backend.full(x, 1.0))) / ROUNDINGS
            in_column = 1 + xp.sqrt(entries.transposed_times(xp.sign(abs(w)))) / ROUNDINGS
            floor = xp.where(x_floor < math.inf, x_floor, _size_from_rows(qp, x, row_terms))
            allowed = for_rows(in_row * rows.times(size + floor))
            distance = rows.times(_distance_to_next_limit(qp, point, at, allowed))
            loosened = allowed + _SLIGHT[qp.is_double] * distance
            # A multiplier counts only if its row is at its limit, and the objective is not 0.
            counted = xp.where((slack > loosened) | (largest_term == 0), 0.0, w)
            dual = abs(at.gradient + qp.rows.transposed_times(counted))
            dual = dual / for_variables(in_column * w_terms)
            missed = xp.where(counted == w, primal, at.violations)
            slight = worst(missed / loosened, dual) <= 1
            error = worst(missed / allowed, dual)
            error = xp.where(error <= 1, error, xp.where(slight, CONFLICT, FAILED + error))
            return error, xp.where(slight[..., None], counted, w)

        cap = qp.tol.small * largest_term[..., 0]
        may_pass = (xp.max(at.stationarity - gradient_error, axis=-1) <= 2 * cap) | (cap == 0)
        otherwise = xp.where(error > 1, FAILED + error, error), w
        return qp.backend.cond((error > 1) & may_pass, in_full, otherwise)

    # Each of the three tests allows more than the last, and costs more. The first takes no product
    # with C: a sum is at most as large as its terms.
    error = worst(primal / for_rows(abs(at.values)), at.stationarity / for_variables(abs(at.Ctw)))
    return qp.backend.cond(error > 1, by_terms, (error, w))


def _error_of_Px(qp: QP, size: Array, P_terms: Array, P_shift: Array) -> Array:
    """(..., n), from rounding and from an error in P that is as large as its shift."""
    xp, rounding = qp.xp, ROUNDINGS * qp.eps * P_terms

    def with_shift() -> Array:
        mean_square = xp.vecdot(P_shift * size, size)[..., None] / qp.n
        return rounding + P_shift * size + xp.sqrt(P_shift) * xp.sqrt(mean_square)

    return qp.backend.cond(xp.any(P_shift > 0, axis=-1), with_shift, rounding)


def _objective_rounding(qp: QP, point: Point, at: Products, Px_error: Array) -> Array:
    """Above 1 if x is so large that the rounding of x'Px could hide a direction of descent."""
    xp, (x, w) = qp.xp, point
    linear = xp.vecdot(abs(w), abs(at.limits)) + abs(xp.vecdot(qp.q, x))
    q_terms = xp.vecdot(abs(qp.q), abs(x))
    share = min(_OBJECTIVE_ROUNDING, ROUNDINGS * qp.eps / _ORTHOGONAL**2)
    allowed = xp.where(linear < _ORTHOGONAL * q_terms, share * linear, _OBJECTIVE_ROUNDING * linear)
    return xp.where(q_terms > 0, xp.vecdot(abs(x), Px_error) / allowed, 0.0)


def _floors(qp: QP, size: Array, terms: Array, largest_term: Array) -> tuple[Array, Array]:
    """What to add to each |xⱼ|, and to the `terms` of each entry of Px + q + C'w.

    Where 0 belongs, all the terms of an equation can be noise, and it needs another scale (Arioli,
    Demmel and Duff, "Solving sparse linear systems with sparse backward error"). Here noise must
    be negligible beside the largest entry of its vector, and also in the objective. The first
    result is inf for a variable that neither the objective nor an active row depends on.
    """
    xp = qp.xp
    # The objective's terms. In float32 their rounding is large, so the variables must share it.
    objective = xp.vecdot(size, terms)[..., None] / (1 if qp.is_double else qp.n)
    # The slope that Pⱼⱼ gives once xⱼ has moved far enough to change the objective by that much.
    slope = xp.sqrt(objective) * xp.sqrt(abs(qp.hessian.diagonal()))
    of_x = xp.minimum(objective / (terms + slope), xp.max(size, axis=-1)[..., None])
    of_dual = xp.where(size * largest_term > objective, objective / size, largest_term)
    # With no curvature to show its units, a variable's own cost is never mere noise.
    most = xp.where(slope > 0, slope, xp.where(qp.q == 0, math.inf, terms / qp.tol.small))
    of_x, of_dual = xp.maximum(of_x - size, 0.0), xp.maximum(xp.minimum(of_dual, most) - terms, 0.0)
    share = _FLOOR[qp.is_double]
    return xp.where(terms + slope > 0, share * of_x, math.inf), share * of_dual


def _size_from_rows(qp: QP, x: Array, row_terms: Array) -> Array:
    """The size at which each variable would match its rows' limits and terms; at most ‖x‖∞."""
    xp = qp.xp
    inverted = qp.rows.map(Matrix.reciprocals)
    limit = xp.maximum(*(xp.where(xp.isfinite(end), abs(end), 0.0) for end in (qp.lower, qp.upper)))
    size = inverted.transposed_times(limit + row_terms)
    return xp.minimum(xp.where(size > 0, size, math.inf), largest(xp, x)[..., None])


def _distance_to_next_limit(qp: QP, point: Point, at: Products, noise: Array) -> Array:
    """How far each variable can move before it meets another limit, or else its gradient vanishes.

    It is at most |x|, and 0 if nothing marks a distance.
    """
    xp, (x, w) = qp.xp, point

    def over_slack(slack: Array, active: Array) -> Array:
        return xp.where((slack > noise) & ~active & (qp.lower < qp.upper), 1 / slack, 0.0)

    sides = over_slack(qp.upper - at.values, w > 0) + over_slack(at.values - qp.lower, w < 0)
    curvature = abs(qp.hessian.diagonal())
    inverse = qp.rows.absolute().transposed_times(sides)
    inverse = xp.where((inverse == 0) & (curvature > 0), curvature / abs(at.gradient), inverse)
    return xp.where(inverse > 0, xp.minimum(1 / inverse, abs(x)), 0.0)
