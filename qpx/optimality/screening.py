"""Faults that show in the data, before any iteration."""

import math

from qpx.algebra.qp import QP
from qpx.inputs.data import Data
from qpx.optimality.statuses import Cause
from qpx_backends import Array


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


def limits_cross(qp: QP, by: Array) -> Array:
    """Whether some row's own two limits cross by more than that. They are their own certificate."""
    apart = qp.lower - qp.upper > by
    return qp.xp.any(apart | (qp.lower == math.inf) | (qp.upper == -math.inf), axis=-1)
