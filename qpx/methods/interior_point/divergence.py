"""When to look for a certificate.

If no x is feasible, the primal residual cannot vanish, and the steps in w grow along a Farkas
certificate. If the objective is unbounded, so it is with the dual residual and the steps in x.
Residuals and steps do not depend on the origin.
"""

from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.interior_point.polish import RAY_OF_W, RAY_OF_X, SOLUTION
from qpx.methods.interior_point.progress import Progress
from qpx_backends import Array

_GROWTH = 10.0  # a step this many times the last one that was tried is tried too
_WAIT = 2.0  # and with each further stall, that bar drops by this factor


class Divergence(NamedTuple):
    bars: Array  # (..., 2), the sizes of dw and of dx that call for a search
    seeks: Array  # (...), the ray to look for now; SOLUTION for none


def no_divergence(qp: QP, scales: Array) -> Divergence:
    """Before any step. `scales` (..., 2) are those of the first z and s."""
    return Divergence(_GROWTH * scales, qp.each(SOLUTION))


def divergence_after(qp: QP, last: Divergence, progress: Progress, move: Point) -> Divergence:
    """`move` is the Newton step from the iterate that `progress` has last seen."""
    xp, stalled = qp.xp, (progress.remains & (progress.stalls > 0))[..., :2]
    sizes = qp.backend.join([largest(xp, part)[..., None] for part in (move.w, move.x)])
    urgency = xp.where(stalled, sizes / last.bars, 0.0)
    sought = (urgency > 1) & (urgency == xp.max(urgency, axis=-1)[..., None])
    bars = xp.where(sought, _GROWTH * sizes, xp.where(stalled, last.bars / _WAIT, last.bars))
    seeks = xp.where(sought[..., 1], RAY_OF_X, qp.each(SOLUTION))
    return Divergence(bars, xp.where(sought[..., 0], RAY_OF_W, seeks))
