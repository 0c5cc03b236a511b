"""The allowances for rounding that the bound on ‖x - x*‖ is built from."""

from typing import Any

from qpx.algebra.qp import QP, Point
from qpx.optimality.residuals import active_limits, violations
from qpx_backends import Array


def gamma(qp: QP, terms: int = 0) -> float:
    """The relative error of a sum of n + `terms` products, and of the scaling of rows before it."""
    return (qp.n + terms + 12) * qp.eps / 2


def tiny(qp: QP) -> float:
    """What underflow can take from such a sum."""
    return (qp.n + qp.rows.count) * float(qp.xp.finfo(qp.q.dtype).smallest_normal)


def norm(qp: QP, vector: Array) -> Array:
    """The 2-norm, which underflow cannot make smaller."""
    return qp.xp.sqrt(qp.xp.vecdot(vector, vector) + tiny(qp))


def frobenius(xp: Any, matrix: Array) -> Array:
    """The Frobenius norm."""
    return xp.sqrt(xp.sum(xp.vecdot(matrix, matrix), axis=-1))


def soft_gaps(qp: QP, point: Point, delta: Array) -> Array:
    """A soft row's part in the duality gap, rounded up: w(limit - Cx) + penalty · violation."""
    values, w = qp.rows.times(point.x), point.w
    complementarity = w * (active_limits(qp, w) - values)
    penalised = qp.penalty * violations(qp, values)
    near = qp.xp.minimum(qp.upper - values, values - qp.lower) < delta
    of_delta = (abs(w) + qp.xp.where(near, qp.penalty, 0.0)) * delta
    return complementarity + penalised + of_delta + 4 * qp.eps * (abs(complementarity) + penalised)
