"""The optimality check: the only way to SOLVED."""

import math
from typing import NamedTuple

from qpx.qp import QP, Point, largest
from qpx_backends import Array


class Tolerance(NamedTuple):
    """A residual passes if it is at most `absolute + relative * (the size of its terms)`."""

    absolute: float
    relative: float


class Residuals(NamedTuple):
    """One number for each member."""

    objective: Array
    primal: Array
    dual: Array
    gap: Array
    error: Array  # the largest ratio of a residual to its tolerance; inf if any is not finite


def admissible(qp: QP, w: Array) -> Array:
    """`w` with no weight on an infinite limit, and none beyond a soft row's penalty."""
    xp = qp.xp
    w = xp.where(((w > 0) & (qp.upper == math.inf)) | ((w < 0) & (qp.lower == -math.inf)), 0.0, w)
    return w if qp.penalty is None else xp.minimum(xp.maximum(w, -qp.penalty), qp.penalty)


def pressed_limits(qp: QP, w: Array) -> Array:
    """The limit that each admissible multiplier presses on; 0 where it is 0."""
    return qp.xp.where(w > 0, qp.upper, qp.xp.where(w < 0, qp.lower, 0.0))


def violations(qp: QP, values: Array) -> Array:
    """How far each entry of Cx is outside its limits."""
    return qp.xp.maximum(qp.xp.maximum(values - qp.upper, qp.lower - values), 0.0)


def row_tolerances(qp: QP, tolerance: Tolerance, values: Array) -> Array:
    """The violation that each row may have. Writing a row in small units does not loosen it."""
    unit = qp.xp.where((qp.row_norms > 0) & (qp.row_norms < 1), qp.row_norms, 1.0)
    return tolerance.absolute * unit + tolerance.relative * abs(values)


def measure(qp: QP, point: Point, tolerance: Tolerance) -> Residuals:
    """The residuals of a point whose multipliers are admissible."""
    xp, (x, w) = qp.xp, point
    Px, values, pull = qp.P_times(x), qp.rows.times(x), qp.rows.transposed_times(w)
    quadratic, linear = xp.vecdot(x, Px), xp.vecdot(x, qp.q)
    support = xp.vecdot(w, pressed_limits(qp, w))
    outside = violations(qp, values)
    if qp.penalty is not None:
        soft = qp.penalty < math.inf
        linear = linear + xp.vecdot(xp.where(soft, qp.penalty, 0.0), outside)
        outside = xp.where(soft, 0.0, outside)
    dual = largest(xp, Px + qp.q + pull)
    gap = abs(quadratic + linear + support)

    # A cost in small units does not loosen the absolute tolerance either.
    cost = xp.maximum(xp.max(qp.P_norms, axis=-1), largest(xp, qp.q))
    absolute = tolerance.absolute * xp.where((cost > 0) & (cost < 1), cost, 1.0)
    dual_size = largest(xp, xp.maximum(xp.maximum(abs(Px), abs(qp.q)), abs(pull)))
    gap_size = xp.maximum(xp.maximum(abs(quadratic), abs(linear)), abs(support))
    tiny = float(xp.finfo(x.dtype).smallest_normal)
    error = xp.maximum(
        xp.max(outside / (row_tolerances(qp, tolerance, values) + tiny), axis=-1),
        xp.maximum(
            dual / (absolute + tolerance.relative * dual_size + tiny),
            gap / (absolute + tolerance.relative * gap_size + tiny),
        ),
    )
    objective, primal = 0.5 * quadratic + linear, xp.max(outside, axis=-1)
    finite = xp.isfinite(objective + primal + dual + gap)
    error = xp.where(finite, xp.minimum(error, float(xp.finfo(x.dtype).max)), math.inf)
    return Residuals(objective, primal, dual, gap, error)
