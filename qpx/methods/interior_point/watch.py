"""How an interior-point solve is going: when to check, when to restart, and when to give up."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, largest
from qpx.methods.interior_point.crossover import RAY_OF_W, RAY_OF_X, SOLUTION
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.optimality.residuals import Tolerance
from qpx_backends import Array

_NEAR = 100.0  # checks begin when the gap is within this factor of its tolerance
_CHECKS = 4  # in a row, each after a round of crossover
_LAST_CHECKS, _LAST_STRICT_CHECKS = 12, 36  # the same, before giving up
_PATIENCE = 15  # steps without progress before giving up; 2 once the gap has closed
_SHORT_STEP = 0.2  # early steps below this length that make no progress have jammed
_RESTARTS = 2
_PROGRESS = 0.9  # an error must fall below this share of its least value to count
_SPARE_GAP = 1e-3  # a gap below this share of its tolerance has nothing left to gain
_WIDE_GAP = 1e-3  # a gap above this share of the objective's terms marks an early step
_SETTLED = 10.0  # with a divergence above this, a small gap is no sign of a solution
_FIRST_ALARM = {True: 100.0, False: 3.0}  # in float64, and in float32, where rounding caps it at 10


class Standing(NamedTuple):
    """An iterate's residuals, and what to compare them with."""

    primal: Array  # (..., 2 rows)
    dual: Array  # (..., n)
    errors: Array  # (..., 3), the norms of these two, and s'z
    sizes: Array  # (..., 3), of x, of the gradient's terms and of the objective's
    x_diverges: Array  # (...), large if x is nearly a certificate
    w_diverges: Array  # (...)


class Watch(NamedTuple):
    """What is remembered of the steps so far."""

    least: Array  # (..., 3), the smallest errors
    stalls: Array  # (...), steps since one of them fell
    restarts: Array  # (...)
    alarm: Array  # (...), the divergence at which to look for a certificate next
    balance: Array  # (..., 1), the size of x over that of w
    seeks: Array  # (...), what the iterate is close to
    due: Array  # (...), checks to be made before the next step

    def gives_up(self, checks: Array) -> Array:
        """Whether nothing is left to try after that many checks."""
        return (self.due >= _LAST_CHECKS) & (checks == self.due)


def first_watch(qp: QP, balance: Array, due: int) -> Watch:
    """Before any step."""
    zero = qp.each(0)
    least = qp.backend.full(qp.q, math.inf, (*zero.shape, 3))
    alarm = qp.each(_first_alarm(qp))
    return Watch(least, zero, zero, alarm, balance, qp.each(SOLUTION), qp.each(due))


def _first_alarm(qp: QP) -> float:
    """The divergence at which to look for a certificate."""
    return _FIRST_ALARM[qp.is_double]


def standing_of(pairs: Pairs, iterate: Iterate) -> Standing:
    """Measure an iterate."""
    qp, xp, (_, s, z) = pairs.qp, pairs.qp.xp, iterate
    x, w = pairs.point(iterate)
    Px, pull = qp.P_times(x), qp.rows.transposed_times(w)
    room = pairs.limits - pairs.spread(qp.rows.times(x))
    primal, dual = xp.where(pairs.present, room - pairs.merge(s, -1), 0.0), -(Px + qp.q + pull)
    quadratic, linear = abs(xp.vecdot(x, Px)), xp.vecdot(x, qp.q)
    support = xp.vecdot(pairs.limits, pairs.own(z))
    x_size = largest(xp, x)
    w_size = xp.maximum(xp.max(abs(qp.q) + abs(Px), axis=-1), largest(xp, w))
    errors = largest(xp, primal), largest(xp, dual), xp.vecdot(s, z)
    sizes = x_size, w_size, quadratic + abs(linear)
    figures = qp.backend.join([figure[..., None] for figure in (*errors, *sizes)]) + qp.eps**4
    # At a solution neither ratio is above 1, since x'Px + q'x + support = 0 and w'Cx = support.
    x_diverges = -linear / (quadratic + abs(support) + qp.eps**4)
    w_diverges = -support / (x_size * xp.sum(abs(pull), axis=-1) + qp.eps**4)
    return Standing(primal, dual, figures[..., :3], figures[..., 3:], x_diverges, w_diverges)


def after_step(
    qp: QP,
    last: Watch,
    standing: Standing,
    gap: Array,
    length: Array,
    tolerance: Tolerance,
    cost: Array,
) -> tuple[Watch, Array]:
    """The watch after a step of `length` from `standing` to `gap`, and whether it jammed.

    Steps jam when the start was far smaller than the solution. `cost` is the objective's scale.
    """
    xp, (_, _, errors, sizes, x_diverges, w_diverges) = qp.xp, standing
    allowed = tolerance.absolute * cost + (tolerance.relative + qp.eps) * sizes[..., 2]
    falls = (errors < _PROGRESS * last.least) & (errors > qp.eps * sizes)
    progress = falls[..., 0] | falls[..., 1] | (falls[..., 2] & (gap > _SPARE_GAP * allowed))
    stalls = xp.where(progress, 0, last.stalls + 1)

    divergence = xp.maximum(x_diverges, w_diverges)
    diverges = divergence > last.alarm
    ray = xp.where(x_diverges > w_diverges, RAY_OF_X, qp.each(RAY_OF_W))

    closed = (gap < _NEAR * allowed) & (divergence < _SETTLED)
    spent = ((stalls > _PATIENCE) | (closed & (stalls > 2))) & ~diverges
    early = (gap > _WIDE_GAP * sizes[..., 2]) & (divergence < _first_alarm(qp))
    jammed = early & (last.restarts < _RESTARTS) & (stalls > 2) & (length < _SHORT_STEP) & ~spent
    due = xp.where(closed | diverges, _CHECKS, xp.where(stalls == 1, 1, qp.each(0)))
    last_checks = qp.backend.when(
        tolerance.is_strict(qp.eps), lambda: qp.each(_LAST_STRICT_CHECKS), qp.each(_LAST_CHECKS)
    )
    watch = Watch(
        least=xp.where(jammed[..., None], math.inf, xp.minimum(errors, last.least)),
        stalls=stalls,
        restarts=xp.where(jammed, last.restarts + 1, last.restarts),
        alarm=xp.where(diverges, math.sqrt(_first_alarm(qp)) * divergence, last.alarm),
        balance=sizes[..., :1] / sizes[..., 1:2],
        seeks=xp.where(diverges, ray, SOLUTION),
        due=xp.where(spent, last_checks, due),
    )
    return watch, jammed
