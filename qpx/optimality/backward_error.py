"""The default rule: a point must solve the problem exactly once its last digits are changed.

Each equation is compared with the size of its own terms, as in Oettli and Prager, "Compatibility
of approximate solution of linear equations with given error bounds". No change of units alters
such a ratio. The terms grow with the distance to the origin, so only their rounding is allowed
for. docs/statuses.md states the rule in words.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

ROUNDINGS = 8  # times eps: the share of its terms by which an equation may miss
CONFLICT = 1.5  # the error of a point that passes if the rows are proved to conflict
_SLIGHT = {True: 1e-11, False: 2e-6}  # in float64 and float32: such a conflict, over the clearance
_FLOOR = {
    True: 4.0,
    False: 0.25,
}  # likewise: the factor on `_floors`; float32 has no digit to spare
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


def backward_error(
    qp: QP, point: Point, at: Products, absolute: float, P_shift: Array, data_eps: float
) -> tuple[Array, Array]:
    """The largest ratio of a residual to its allowance, and the multipliers that count.

    The ratio is at most 1 for a pass, `CONFLICT`, or else above 2. `P_shift` (..., n) is the error
    in P's diagonal that P has shown by being slightly indefinite.
    """
    xp, (x, w), unit = qp.xp, point, ROUNDINGS * qp.eps
    size, tiny = abs(x), float(xp.finfo(x.dtype).smallest_normal)
    inside = xp.where(w > 0, at.limits - at.values, xp.where(w < 0, at.values - at.limits, 0.0))
    outside = at.outside
    if qp.penalty is not None:
        outside = xp.where(abs(w) >= (1 - unit) * qp.penalty, 0.0, outside)
    miss, bent = xp.maximum(inside, outside), qp.hessian.absolute().times(size)
    cost, rounding = bent + abs(qp.q), unit * bent

    def with_P_shift() -> Array:
        spread = xp.vecdot(P_shift * size, size)[..., None] / qp.n
        return rounding + P_shift * size + xp.sqrt(P_shift) * xp.sqrt(spread)

    rounding = qp.backend.cond(xp.any(P_shift > 0, axis=-1), with_P_shift, rounding)
    of_cost, strongest = rounding + unit * abs(qp.q) + tiny, xp.max(cost, axis=-1)[..., None]

    # Far enough along a direction of descent, rounding would hide the slope.
    linear = xp.vecdot(qp.q, x)
    held = xp.vecdot(abs(w), abs(at.limits)) + abs(linear)
    sideways = held < _SIDEWAYS * xp.vecdot(abs(qp.q), size)
    held = xp.where(sideways, min(_RUNAWAY, unit / _SIDEWAYS**2) * held, _RUNAWAY * held)
    runaway = xp.where(xp.vecdot(abs(qp.q), size) > 0, xp.vecdot(size, rounding) / held, 0.0)

    def for_rows(terms: Array) -> Array:
        """A row of zeros has no units, so its limit is taken at face value."""
        share = unit + ROUNDINGS * data_eps
        return xp.where(qp.row_norms > 0, share * terms + tiny, absolute)

    def for_variables(forces: Array) -> Array:
        return of_cost + xp.minimum(unit * forces, qp.eps**_CANCELLING * strongest)

    def worst(*ratios: Array) -> Array:
        return xp.maximum(xp.maximum(*(xp.max(ratio, axis=-1) for ratio in ratios)), runaway)

    def look() -> tuple[Array, Array]:
        rows = qp.rows.absolute()
        forces = rows.transposed_times(abs(w))
        length, force = _floors(qp, size, cost + forces, strongest)
        row_terms = rows.times(size + xp.where(length < math.inf, length, 0.0))
        error = worst(miss / for_rows(row_terms), at.dual / for_variables(forces + force))

        def look_closely() -> tuple[Array, Array]:
            # A sum of k terms has about √k roundings.
            entries = rows.map(lambda M: M.with_values(xp.sign(M.values)))
            ones, pressed = qp.backend.full(x, 1.0), xp.sign(abs(w))
            in_row = 1 + xp.sqrt(entries.times(ones)) / ROUNDINGS
            in_column = 1 + xp.sqrt(entries.transposed_times(pressed)) / ROUNDINGS
            # A variable that no force acts on is measured by the sizes of its rows.
            inverted = rows.map(lambda M: M.with_values(xp.where(M.values > 0, 1 / M.values, 0.0)))
            end = xp.maximum(
                *(xp.where(xp.isfinite(end), abs(end), 0.0) for end in (qp.lower, qp.upper))
            )
            span = inverted.transposed_times(end + row_terms)
            span = xp.minimum(xp.where(span > 0, span, math.inf), largest(xp, x)[..., None])
            allowed = for_rows(
                in_row * rows.times(size + xp.where(length < math.inf, length, span))
            )
            loosened = allowed + _SLIGHT[qp.is_double] * rows.times(
                _clearance(qp, point, at, allowed)
            )
            # A multiplier counts only if its row is at its limit, and if there is a cost to resist.
            counted = xp.where((inside > loosened) | (strongest == 0), 0.0, w)
            dual = abs(at.gradient + qp.rows.transposed_times(counted))
            dual = dual / for_variables(in_column * (forces + force))
            missed = xp.where(counted == w, miss, at.outside)
            slight = worst(missed / loosened, dual) <= 1
            error = worst(missed / allowed, dual)
            error = xp.where(error <= 1, error, xp.where(slight, CONFLICT, 2 + error))
            return error, xp.where(slight[..., None], counted, w)

        near = xp.max(at.dual - of_cost, axis=-1) <= 2 * qp.eps**_CANCELLING * strongest[..., 0]
        hopeful = (error > 1) & (near | (strongest[..., 0] == 0))
        return qp.backend.cond(hopeful, look_closely, (xp.where(error > 1, 2 + error, error), w))

    # Each look allows more than the last, and costs more. The first takes no product with C: a
    # sum is at most as large as its terms.
    error = worst(miss / for_rows(abs(at.values)), at.dual / for_variables(abs(at.pull)))
    return qp.backend.cond(error > 1, look, (error, w))


def _floors(qp: QP, size: Array, terms: Array, strongest: Array) -> tuple[Array, Array]:
    """For each variable a length and a force whose rounding it may inherit from the others.

    Where 0 belongs, all the terms of an equation can be noise, and it needs another scale (Arioli,
    Demmel and Duff, "Solving sparse linear systems with sparse backward error"). Here noise must
    be negligible beside the largest entry of its vector, and also in the objective. The length is
    inf for a variable that no force acts on.
    """
    xp = qp.xp
    # The objective's terms. In float32 their rounding is large, so the variables must share it.
    work = xp.vecdot(size, terms)[..., None] / (1 if qp.is_double else qp.n)
    elastic = xp.sqrt(work) * xp.sqrt(abs(qp.hessian.diagonal()))
    length = xp.minimum(work / (terms + elastic), xp.max(size, axis=-1)[..., None])
    force = xp.where(size * strongest > work, work / size, strongest)
    # With no curvature to show its units, a variable's own cost is never mere noise.
    most = xp.where(
        elastic > 0, elastic, xp.where(qp.q == 0, math.inf, terms / qp.eps**_CANCELLING)
    )
    length, force = xp.maximum(length - size, 0.0), xp.maximum(xp.minimum(force, most) - terms, 0.0)
    share = _FLOOR[qp.is_double]
    return xp.where(terms + elastic > 0, share * length, math.inf), share * force


def _clearance(qp: QP, point: Point, at: Products, noise: Array) -> Array:
    """How far each variable can move before it meets another limit, or else its gradient vanishes.

    It is at most |x|, and 0 if nothing marks a distance.
    """
    xp, (x, w) = qp.xp, point

    def nearness(slack: Array, pressed: Array) -> Array:
        return xp.where((slack > noise) & ~pressed & (qp.lower < qp.upper), 1 / slack, 0.0)

    sides = nearness(qp.upper - at.values, w > 0) + nearness(at.values - qp.lower, w < 0)
    curvature = abs(qp.hessian.diagonal())
    near = qp.rows.absolute().transposed_times(sides)
    near = xp.where((near == 0) & (curvature > 0), curvature / abs(at.gradient), near)
    return xp.where(near > 0, xp.minimum(1 / near, abs(x)), 0.0)
