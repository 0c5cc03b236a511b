"""The test for insufficient progress."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx.numerics.newton import KKTResiduals
from qpx_backends import Array

_FALL = 0.9  # a norm has fallen once it is below this fraction of its best value
_PATIENCE = 15  # steps in which no norm falls, before giving up


class Progress(NamedTuple):
    """(..., 3) each: for the primal residual, the dual residual and the gap."""

    best: Array  # each norm when it last fell
    stalls: Array  # steps since then
    above_rounding: Array

    def has_ended(self, qp: QP) -> Array:
        """Whether each norm is rounding, or has not fallen for too long."""
        return qp.xp.all(~self.above_rounding | (self.stalls > _PATIENCE), axis=-1)


def no_progress(qp: QP) -> Progress:
    """Before any step."""
    shape = (*qp.each(0).shape, 3)
    return Progress(*(qp.backend.full(qp.q, value, shape) for value in (math.inf, 0, True)))


def progress_after(qp: QP, last: Progress, residuals: KKTResiduals) -> Progress:
    """Many short steps can add up to a fall that none of them makes alone."""
    xp, (_, _, norms, scales) = qp.xp, residuals
    # s'z is a sum without cancellation, and goes on telling small entries from zeros.
    of_gap = qp.tol.medium * scales[..., :1] * scales[..., 1:2]
    above_rounding = norms > 4 * qp.eps * qp.backend.join([scales[..., :2], of_gap])
    falls = norms < _FALL * last.best
    stalls = xp.where(falls, 0, last.stalls + 1)
    return Progress(xp.where(falls, norms, last.best), stalls, above_rounding)
