"""The test for when to polish, and the guess of the active rows to polish from."""

import math
from typing import NamedTuple

from qpx.algebra.qp import Point
from qpx.numerics.newton import GAP, KKTResiduals
from qpx.numerics.polish import Candidate, first_candidate
from qpx.numerics.sides import Iterate, Sides
from qpx_backends import Array

_CLEAR = 0.5  # an indicator of this size decides its pair
_NEAR = 100.0  # a gap within this multiple of its tolerance is worth a polish anyway
_RETRY = 0.03  # the fraction to which the gap must fall before a polish is tried again


class Partition(NamedTuple):
    inactive: Array  # (..., pairs), those whose z seems to tend to 0
    retry_gap: Array  # (...)
    polish_now: Array  # (...)


def no_partition(sides: Sides) -> Partition:
    """Before any step."""
    return Partition(sides.paired, sides.qp.each(math.inf), sides.qp.each(False))


def partition_after(
    sides: Sides,
    last: Partition,
    residuals: KKTResiduals,
    iterate: Iterate,
    indicator: Array,
    gap_ratio: Array,
) -> Partition:
    """`indicator` (..., pairs) is the relative change of s in the last step, less that of z.

    It tends to ±1, and has no units (El-Bakry, Tapia and Zhang, "A study of indicators for
    identifying zero variables in interior-point methods"). A polish is due when every indicator is
    clear or, since that of a pair with s = z = 0 never is, when the gap is near its tolerance.
    `gap_ratio` (...) is the ratio of those two.
    """
    xp, (_, s, z), scales = sides.qp.xp, iterate, residuals.scales
    gap, clear = xp.vecdot(s, z), abs(indicator) > _CLEAR
    inactive = xp.where(clear, indicator > 0, s * scales[..., 1:2] > z * scales[..., :1])
    # While the gap exceeds the objective, only a guess of no active row is worth a polish.
    clear = clear & (inactive | (gap < scales[..., GAP])[..., None])
    due = ((gap_ratio < _NEAR) | xp.all(clear | ~sides.paired, axis=-1)) & (gap <= last.retry_gap)
    return Partition(inactive, xp.where(due, _RETRY * gap, last.retry_gap), due)


def candidate_of(sides: Sides, iterate: Iterate, partition: Partition) -> Candidate:
    """The iterate, with the rows whose pairs are not inactive at their limits."""
    qp, xp, inactive = sides.qp, sides.qp.xp, partition.inactive & sides.paired
    w = sides.net(xp.where(inactive, 0.0, iterate.z))
    side = xp.sign(w)
    if qp.penalty is not None:  # a row whose excess t is positive stays at its penalty
        beyond = sides.net(xp.astype(sides.of_excesses(inactive), w.dtype))
        w, side = xp.where(beyond != 0, beyond * qp.penalty, w), xp.where(beyond != 0, 0.0, side)
    return first_candidate(qp, Point(iterate.x, w), side)
