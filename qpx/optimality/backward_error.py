"""The default rule: a point must solve the problem exactly once its last digits are changed.

Each equation is compared with the size of its own terms, as in Oettli and Prager, "Compatibility
of approximate solution of linear equations with given error bounds". No change of units alters
such a ratio. The terms grow with the distance to the origin, so only their rounding is allowed
for; the relative tolerance applies to forces and distances, which no origin alters.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point
from qpx_backends import Array

ROUNDINGS = 8  # times eps: the share of its terms by which an equation may miss
_RELATIVE = {True: 1e-9, False: 2e-6}  # in float64 and float32: the same for forces and distances
_CANCELLING = 0.4  # multipliers, however large, excuse eps to this power of the gradient's terms
_RUNAWAY = 0.1  # the rounding of x'Px must stay below this share of the objective's linear terms
# Far from the origin, a ray is nearly at right angles to q. If those linear terms are below this
# share of |q|'|x|, x'Px may cancel only to about its square.
_SIDEWAYS = 1e-3


class Products(NamedTuple):
    """What both rules need of a point."""

    gradient: Array  # (..., n), Px + q
    pull: Array  # (..., n), C'w
    values: Array  # (..., rows), Cx
    limits: Array  # (..., rows), those that the multipliers press on; 0 elsewhere
    outside: Array  # (..., rows), the violations, of soft rows too
    dual: Array  # (..., n), |Px + q + C'w|


class _Terms(NamedTuple):
    """The sizes of each variable's terms, (..., n), and what follows from them in any units."""

    cost: Array  # |P||x| + |q|
    forces: Array  # |C'||w|
    length: Array  # the move that would take as much work as all terms hold; inf if none would
    force: Array  # the force that would do that much work, or the largest term if that is less


def backward_error(
    qp: QP, point: Point, at: Products, absolute: float, doubt: Array, data_eps: float
) -> tuple[Array, Array]:
    """The largest ratio of a residual to its allowance, and the multipliers that count.

    `doubt` (..., n) is the error in P's diagonal that P has shown by being slightly indefinite.
    """
    xp, (x, w), unit = qp.xp, point, ROUNDINGS * qp.eps
    relative = _RELATIVE[qp.is_double]
    size, tiny = abs(x), float(xp.finfo(x.dtype).smallest_normal)
    inside = xp.where(w > 0, at.limits - at.values, xp.where(w < 0, at.values - at.limits, 0.0))
    outside = at.outside
    if qp.penalty is not None:
        outside = xp.where(abs(w) >= (1 - relative) * qp.penalty, 0.0, outside)
    miss, bent = xp.maximum(inside, outside), qp.hessian.absolute().times(size)
    cost, rounding = bent + abs(qp.q), unit * bent

    def with_doubt() -> Array:
        spread = xp.vecdot(doubt * size, size)[..., None] / qp.n
        return rounding + doubt * size + xp.sqrt(doubt) * xp.sqrt(spread)

    rounding = qp.backend.cond(xp.any(doubt > 0, axis=-1), with_doubt, rounding)
    of_cost, strongest = rounding + unit * abs(qp.q) + tiny, xp.max(cost, axis=-1)[..., None]

    # Far enough along a direction of descent, rounding would hide the slope.
    linear = xp.vecdot(qp.q, x)
    held = xp.vecdot(abs(w), abs(at.limits)) - linear
    sideways = held < _SIDEWAYS * xp.vecdot(abs(qp.q), size)
    held = xp.where(sideways, min(_RUNAWAY, unit / _SIDEWAYS**2) * held, _RUNAWAY * held)
    runaway = xp.where(linear < 0, xp.vecdot(size, rounding) / held, 0.0)

    def for_rows(terms: Array) -> Array:
        """A row of zeros has no units, so its limit is taken at face value."""
        share = unit + ROUNDINGS * data_eps
        return xp.where(terms + qp.row_norms > 0, share * terms + tiny, absolute)

    def for_variables(forces: Array) -> Array:
        return of_cost + xp.minimum(relative * forces, qp.eps**_CANCELLING * strongest)

    def worst(*ratios: Array) -> Array:
        return xp.maximum(xp.maximum(*(xp.max(ratio, axis=-1) for ratio in ratios)), runaway)

    def look() -> tuple[Array, Array]:
        rows, longest = qp.rows.absolute(), xp.max(size, axis=-1)[..., None]
        terms = _terms(qp, size, cost, rows.transposed_times(abs(w)))
        faint = math.sqrt(qp.eps)  # refinement leaves noise of the second order where 0 belongs
        blur = xp.where(terms.length < math.inf, xp.minimum(terms.length, longest), 0.0)
        row_terms, floor = rows.times(size + faint * blur), unit * terms.force
        of_rows = for_rows(row_terms)
        of_dual = for_variables(terms.forces) + xp.where(qp.q == 0, faint * floor, 0.0)

        def look_closely() -> tuple[Array, Array]:
            allowed = of_rows + _row_floors(qp, terms, row_terms, longest)
            allowed = allowed + rows.times(relative * _clearance(qp, point, at, terms, allowed))
            # A multiplier counts only if its row is at its limit, and if there is a cost to resist.
            counted = xp.where((inside > allowed) | (strongest == 0), 0.0, w)
            dual = abs(at.gradient + qp.rows.transposed_times(counted))
            unpaid = outside if qp.penalty is None else xp.where(counted == w, outside, at.outside)
            is_zero = abs(qp.q) <= xp.where(qp.hessian.diagonal() == 0, 0.0, floor)
            error = worst(unpaid / allowed, dual / (of_dual + xp.where(is_zero, floor, 0.0)))
            return error, xp.where(error[..., None] <= 1, counted, w)

        error = worst(miss / of_rows, at.dual / of_dual)
        near = xp.max(at.dual - of_dual, axis=-1) <= relative * strongest[..., 0]
        hopeful = (error > 1) & (near | (strongest[..., 0] == 0))
        return qp.backend.cond(hopeful, look_closely, (error, w))

    # Each look allows more than the last, and costs more. The first takes no product with C: a
    # sum is at most as large as its terms.
    error = worst(miss / for_rows(abs(at.values)), at.dual / for_variables(abs(at.pull)))
    return qp.backend.cond(error > 1, look, (error, w))


def _terms(qp: QP, size: Array, cost: Array, forces: Array) -> _Terms:
    """Where 0 belongs, all the terms of an equation can be noise, and it needs another scale.

    See Arioli, Demmel and Duff, "Solving sparse linear systems with sparse backward error". Here
    noise must be negligible beside the largest entry of its vector, and also in the objective.
    """
    xp, total = qp.xp, cost + forces
    work = xp.vecdot(size, total)[..., None]
    elastic = xp.sqrt(work) * xp.sqrt(abs(qp.hessian.diagonal()))
    length = xp.where(total + elastic > 0, work / (total + elastic), math.inf)
    strongest = xp.max(cost, axis=-1)[..., None]
    force = xp.where(size * strongest > work, work / size, strongest)
    return _Terms(cost, forces, length, xp.where(elastic > 0, xp.minimum(force, elastic), force))


def _row_floors(qp: QP, terms: _Terms, row_terms: Array, longest: Array) -> Array:
    """The rounding of the other variables, for rows whose own limit is no larger than that."""
    xp, rows = qp.xp, qp.rows.absolute()
    end = xp.maximum(*(xp.where(xp.isfinite(end), abs(end), 0.0) for end in (qp.lower, qp.upper)))
    # A variable that no force acts on is measured by the sizes of its rows.
    reciprocal = rows.map(lambda M: M.with_values(xp.where(M.values > 0, 1 / M.values, 0.0)))
    span = reciprocal.transposed_times(end + row_terms)
    length = xp.where(terms.length < math.inf, terms.length, xp.where(span > 0, span, math.inf))
    length = xp.minimum(length, longest)
    floors = rows.times(ROUNDINGS * qp.eps * length)
    return xp.where(xp.minimum(abs(qp.lower), abs(qp.upper)) <= floors, floors, 0.0)


def _clearance(qp: QP, point: Point, at: Products, terms: _Terms, noise: Array) -> Array:
    """How far each variable can move before it meets another limit or its forces change.

    It is at most |x|, and 0 if nothing marks a distance.
    """
    xp, (x, w) = qp.xp, point

    def nearness(slack: Array, pressed: Array) -> Array:
        return xp.where((slack > noise) & ~pressed & (qp.lower < qp.upper), 1 / slack, 0.0)

    sides = nearness(qp.upper - at.values, w > 0) + nearness(at.values - qp.lower, w < 0)
    curvature = abs(qp.hessian.diagonal())
    near = qp.rows.absolute().transposed_times(sides)
    near = near + xp.where(curvature > 0, curvature / terms.forces, 0.0)
    return xp.where(near > 0, xp.minimum(1 / near, abs(x)), 0.0)
