"""Certificates: the only way to PRIMAL_INFEASIBLE and DUAL_INFEASIBLE.

Each sum is compared with the size of its own terms, so no scaling of the rows, the variables
or the cost can turn a direction that proves nothing into one that passes.
"""

import math

from qpx.algebra.qp import QP, largest
from qpx.optimality.residuals import Tolerance, admissible, pressed_limits, row_tolerances
from qpx_backends import Array


def _slack(qp: QP) -> float:
    """The relative change of the matrices under which a certificate is exact."""
    return qp.eps**0.65


def _unit(qp: QP, ray: Array) -> Array:
    size = largest(qp.xp, ray)[..., None]
    return ray / qp.xp.where(size > 0, size, 1.0)


def primal_infeasibility(qp: QP, w: Array, tolerance: Tolerance) -> tuple[Array, Array]:
    """Whether C'w = 0 and w'Cx < 0 for all Cx within the limits; and w with max-norm 1."""
    xp = qp.xp
    if qp.penalty is not None:
        w = xp.where(qp.penalty < math.inf, 0.0, w)
    w = _unit(qp, admissible(qp._replace(penalty=None), w))
    limits = pressed_limits(qp, w)
    terms = qp.rows.absolute().transposed_times(abs(w))
    cancels = xp.all(abs(qp.rows.transposed_times(w)) <= _slack(qp) * terms, axis=-1)
    # The limits must conflict by more than a solution would be allowed to violate them.
    allowed = row_tolerances(qp, tolerance, limits) + _slack(qp) * abs(limits)
    return cancels & (xp.vecdot(w, limits) < -xp.vecdot(abs(w), allowed)), w


def dual_infeasibility(qp: QP, x: Array) -> tuple[Array, Array]:
    """Whether Px = 0, q'x < 0 and x runs into no limit; and x with max-norm 1."""
    xp = qp.xp
    x = _unit(qp, x)
    flat = abs(qp.P_times(x)) <= _slack(qp) * qp.hessian.absolute().times(abs(x))
    values = qp.rows.times(x)
    blocked = xp.where(values > 0, qp.upper < math.inf, qp.lower > -math.inf)
    outside, slope = xp.where(blocked, abs(values), 0.0), xp.vecdot(qp.q, x)
    if qp.penalty is not None:
        soft = qp.penalty < math.inf
        slope = slope + xp.vecdot(xp.where(soft, qp.penalty, 0.0), outside)
        outside = xp.where(soft, 0.0, outside)
    free = outside <= _slack(qp) * qp.rows.absolute().times(abs(x))
    falls = slope < -math.sqrt(qp.eps) * xp.vecdot(abs(qp.q), abs(x))
    return xp.all(flat, axis=-1) & xp.all(free, axis=-1) & falls, x
