"""Certificates: the only way to PRIMAL_INFEASIBLE and DUAL_INFEASIBLE.

Each sum is compared with the size of its own terms, so no scaling of the rows, the variables
or the cost can turn a direction that proves nothing into one that passes.
"""

import math

from qpx.algebra.qp import QP, largest
from qpx.optimality.backward_error import ROUNDINGS
from qpx.optimality.residuals import Tolerance, active_limits, admissible, least_conflicts
from qpx_backends import Array
from qpx_backends.program import if_any

_SAFETY = 10.0  # how much larger than the limits, or than q, the terms at a solution may be


def _unit(qp: QP, ray: Array) -> Array:
    size = largest(qp.xp, ray)[..., None]
    return ray / qp.xp.where(size > 0, size, 1.0)


def _largest_share(qp: QP, sums: Array, terms: Array) -> Array:
    return qp.xp.max(qp.xp.where(terms == 0, 0.0, abs(sums) / terms), axis=-1)


def primal_infeasibility(qp: QP, w: Array, tolerance: Tolerance) -> tuple[Array, Array]:
    """Whether w is a Farkas certificate; and w with max-norm 1.

    That is, C'w = 0 and w'Cx < 0 for all Cx within the limits.
    """
    xp = qp.xp
    if qp.penalty is not None:
        w = xp.where(qp.penalty < math.inf, 0.0, w)
    w = _unit(qp, admissible(qp._replace(penalty=None), w))
    blocks = qp.rows._replace(bounds=0)

    def cancelled(w: Array) -> Array:
        """A bound's multiplier can cancel its column exactly."""
        own = w[..., : blocks.count]
        Ctw, sizes = blocks.transposed_times(own), blocks.absolute().transposed_times(abs(own))
        Ctw = xp.where(abs(Ctw) > ROUNDINGS * qp.eps * sizes, Ctw, 0.0)
        return _unit(qp, admissible(qp._replace(penalty=None), qp.rows.joined([own], -Ctw)))

    w = qp.backend.unless_empty(if_any(blocks.count, qp.rows.bounds, 0), cancelled, w)
    limits = active_limits(qp, w)
    terms = qp.rows.absolute().transposed_times(abs(w))
    left = _largest_share(qp, qp.rows.transposed_times(w), terms)
    # The limits must conflict by more than a solution would be allowed to violate them, and by
    # more than what is left of C'w could explain.
    allowed = least_conflicts(qp, tolerance, limits) + _SAFETY * left[..., None] * abs(limits)
    return (left <= qp.tol.fine) & (xp.vecdot(w, limits) < -xp.vecdot(abs(w), allowed)), w


def dual_infeasibility(qp: QP, x: Array) -> tuple[Array, Array]:
    """Whether Px = 0, q'x < 0 and x runs into no limit; and x with max-norm 1."""
    xp = qp.xp
    x = _unit(qp, x)
    of_P = _largest_share(qp, qp.P_times(x), qp.hessian.absolute().times(abs(x)))
    values = qp.rows.times(x)
    blocked = xp.where(values > 0, qp.upper < math.inf, qp.lower > -math.inf)
    outside, slope = xp.where(blocked, abs(values), 0.0), xp.vecdot(qp.q, x)
    if qp.penalty is not None:
        soft = qp.penalty < math.inf
        slope = slope + xp.vecdot(xp.where(soft, qp.penalty, 0.0), outside)
        outside = xp.where(soft, 0.0, outside)
    of_rows = _largest_share(qp, outside, qp.rows.absolute().times(abs(x)))
    # The slope must be more than what is left of Px and Cx could explain.
    margin = _SAFETY * (xp.maximum(of_P, of_rows) + ROUNDINGS * qp.eps)
    falls = slope < -margin * xp.vecdot(abs(qp.q), abs(x))
    # Px must be nearer to 0 than Cx, since a smoothing weight of 1e12 still leaves curvature.
    return (of_P <= qp.tol.noise) & (of_rows <= qp.tol.fine) & falls, x
