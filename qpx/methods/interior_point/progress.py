"""How far an iterate is from a solution, and whether the steps are getting anywhere."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, largest
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx_backends import Array

PRIMAL, DUAL, GAP = 0, 1, 2  # places in the last axis of the arrays below
_FALL = 0.9  # an error has fallen once it is below this share of its mark
_PATIENCE = 15  # steps in which no error falls, before giving up


class Standing(NamedTuple):
    """An iterate's residuals, and what to compare them with."""

    primal: Array  # (..., 2 rows)
    dual: Array  # (..., n)
    errors: Array  # (..., 3), the norms of these two, and s'z
    sizes: Array  # (..., 3), of x, of the gradient's terms and of the objective's


def standing_of(pairs: Pairs, iterate: Iterate) -> Standing:
    """Measure an iterate."""
    qp, xp, (_, s, z) = pairs.qp, pairs.qp.xp, iterate
    x, w = pairs.point(iterate)
    Px, pull = qp.P_times(x), qp.rows.transposed_times(w)
    room = pairs.limits - pairs.spread(qp.rows.times(x))
    primal, dual = xp.where(pairs.present, room - pairs.merge(s, -1), 0.0), -(Px + qp.q + pull)
    errors = largest(xp, primal), largest(xp, dual), xp.vecdot(s, z)
    force = xp.maximum(xp.max(abs(qp.q) + abs(Px), axis=-1), largest(xp, w))
    sizes = largest(xp, x), force, abs(xp.vecdot(x, Px)) + abs(xp.vecdot(x, qp.q))
    figures = qp.backend.join([figure[..., None] for figure in (*errors, *sizes)]) + qp.tol.tiny
    return Standing(primal, dual, figures[..., :3], figures[..., 3:])


class Progress(NamedTuple):
    """(..., 3) each."""

    marks: Array  # each error when it last fell
    stalls: Array  # steps since then
    remains: Array  # whether it is more than rounding

    def is_spent(self, qp: QP) -> Array:
        """Whether each error is rounding, or has not fallen for too long."""
        return qp.xp.all(~self.remains | (self.stalls > _PATIENCE), axis=-1)


def no_progress(qp: QP) -> Progress:
    """Before any step."""
    shape = (*qp.each(0).shape, 3)
    return Progress(*(qp.backend.full(qp.q, value, shape) for value in (math.inf, 0, True)))


def progress_after(qp: QP, last: Progress, standing: Standing) -> Progress:
    """Many short steps can add up to a fall that none of them makes alone."""
    xp, (_, _, errors, sizes) = qp.xp, standing
    # s'z is a sum without cancellation, and goes on telling small entries from zeros.
    of_gap = qp.tol.medium * sizes[..., :1] * sizes[..., 1:2]
    remains = errors > 4 * qp.eps * qp.backend.join([sizes[..., :2], of_gap])
    falls = errors < _FALL * last.marks
    stalls = xp.where(falls, 0, last.stalls + 1)
    return Progress(xp.where(falls, errors, last.marks), stalls, remains)
