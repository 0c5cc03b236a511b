"""Statuses that follow from the data, with no iteration."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx.inputs.data import Data
from qpx.optimality.residuals import Tolerance, least_conflicts, row_tolerances
from qpx.optimality.statuses import UNDECIDED, Cause, Status
from qpx_backends import Array


class Fault(NamedTuple):
    """A reason for members not to run."""

    holds: Array  # (...)
    status: int
    cause: Array | int


def marked(qp: QP, status: Array, cause: Array, faults: list[Fault]) -> tuple[Array, Array]:
    """The status and the cause of each member, replaced by those of its last fault."""
    for fault in faults:
        status = qp.xp.where(fault.holds, int(fault.status), status)
        cause = qp.xp.where(fault.holds, fault.cause, cause)
    return status, cause


def refused(cause: Array) -> Fault:
    """Members that are outside a method's class."""
    return Fault(cause != int(Cause.NONE), UNDECIDED, cause)


def not_convex(convex: Array, *, conclusive: bool) -> Fault:
    """Unless the test was conclusive, a member that failed it stays undecided."""
    if conclusive:
        return Fault(~convex, Status.NONCONVEX, int(Cause.NONE))
    return Fault(~convex, UNDECIDED, int(Cause.NOT_DEFINITE))


def in_data(qp: QP, data: Data, tolerance: Tolerance) -> list[Fault]:
    """Limits that cross by more than the tolerance, and values that mean nothing."""
    crossed = _limits_cross(qp, row_tolerances(qp, tolerance, qp.upper))
    invalid = invalid_part(qp, data)
    return [
        Fault(crossed, Status.PRIMAL_INFEASIBLE, int(Cause.CROSSED_LIMITS)),
        Fault(invalid != int(Cause.NONE), Status.INVALID_DATA, invalid),
    ]


def barely_crossed(qp: QP, tolerance: Tolerance, unsolved: Array) -> Fault:
    """Limits that cross by less count only for members that every method has left unsolved."""
    crossed = _limits_cross(qp, least_conflicts(qp, tolerance, qp.upper))
    return Fault(crossed & unsolved, Status.PRIMAL_INFEASIBLE, int(Cause.CROSSED_LIMITS))


def invalid_part(qp: QP, data: Data) -> Array:
    """The `Cause` that names the first part with a value that means nothing, or NONE."""
    xp = qp.xp
    A_norms, G_norms, _ = qp.rows.split(qp.row_norms)  # a norm is finite only if its row is

    def is_number(limit: Array) -> Array:
        return ~xp.isnan(limit)

    offset = None if data.offset is None else data.offset[..., None]
    tests = [
        (Cause.INVALID_P, qp.P_norms, xp.isfinite),
        (Cause.INVALID_Q, data.q, xp.isfinite),
        (Cause.INVALID_G, G_norms, xp.isfinite),
        (Cause.INVALID_A, A_norms, xp.isfinite),
        (Cause.INVALID_H, data.h, is_number),
        (Cause.INVALID_H_LOWER, data.h_lower, is_number),
        (Cause.INVALID_B, data.b, xp.isfinite),
        (Cause.INVALID_LB, data.lb, is_number),
        (Cause.INVALID_UB, data.ub, is_number),
        (Cause.INVALID_OFFSET, offset, xp.isfinite),
        (Cause.INVALID_SOFT, data.soft, lambda penalty: penalty >= 0),
    ]
    cause = qp.each(int(Cause.NONE))
    for fault, part, is_valid in reversed(tests):
        if part is not None and part.shape[-1]:
            cause = xp.where(xp.all(is_valid(part), axis=-1), cause, int(fault))
    return cause


def _limits_cross(qp: QP, by: Array) -> Array:
    """Whether some row's own two limits cross by more than that. They are their own certificate."""
    apart = qp.lower - qp.upper > by
    return qp.xp.any(apart | (qp.lower == math.inf) | (qp.upper == -math.inf), axis=-1)
