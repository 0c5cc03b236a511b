"""Which rows will be active, and when that guess is worth a polish."""

import math
from typing import NamedTuple

from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.methods.interior_point.progress import GAP, Standing
from qpx_backends import Array

_CLEAR_TREND = 0.5
_NEAR = 100.0
_RETRY = 0.03  # the share to which the gap must fall before a polish is tried again


class Partition(NamedTuple):
    inactive: Array  # (..., pairs), those whose z seems to tend to 0
    retry_gap: Array  # (...)
    ripe: Array  # (...), whether to polish now


def no_partition(pairs: Pairs) -> Partition:
    """Before any step."""
    return Partition(pairs.paired, pairs.qp.each(math.inf), pairs.qp.each(False))


def partition_after(
    pairs: Pairs, last: Partition, standing: Standing, iterate: Iterate, trend: Array, gaps: Array
) -> Partition:
    """`trend` (..., pairs) is the relative change of s in the last step, less that of z.

    It tends to ±1, and has no units (El-Bakry, Tapia and Zhang, "A study of indicators for
    identifying zero variables in interior-point methods"). The guess is ripe when every trend is
    clear or, since that of a pair with s = z = 0 never is, when the gap is near its tolerance.
    `gaps` (...) is the ratio of those two.
    """
    xp, (_, s, z), sizes = pairs.qp.xp, iterate, standing.sizes
    gap, clear = xp.vecdot(s, z), abs(trend) > _CLEAR_TREND
    inactive = xp.where(clear, trend > 0, s * sizes[..., 1:2] > z * sizes[..., :1])
    # While the gap exceeds the objective, only a guess of no active row is worth its rounds.
    clear = clear & (inactive | (gap < sizes[..., GAP])[..., None])
    ripe = ((gaps < _NEAR) | xp.all(clear | ~pairs.paired, axis=-1)) & (gap <= last.retry_gap)
    return Partition(inactive, xp.where(ripe, _RETRY * gap, last.retry_gap), ripe)
