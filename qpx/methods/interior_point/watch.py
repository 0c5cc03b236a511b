"""How an interior-point solve is going: when to check, when to restart, and when to give up."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, largest
from qpx.methods.interior_point.crossover import RAY_OF_W, RAY_OF_X, SOLUTION
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.optimality.residuals import Tolerance
from qpx_backends import Array

_NEAR = 100.0  # checks begin when the gap is within this factor of its tolerance
_CLEAR_TREND = 0.5  # or when every pair shows this plainly which of s and z will vanish
_ROUNDS = 3  # of crossover in a row, each followed by a check
_RETRY = 0.03  # the share to which the gap must fall before the next ones
_LAST_CHECKS, _LAST_STRICT_CHECKS = 12, 36  # checks in a row before giving up
_PATIENCE = 15  # steps without progress before giving up; 2 once the gap has closed
_SHORT_STEP = 0.2  # early steps below this length that make no progress have jammed
_MANY_PAIRS = 600  # with more, sound steps too are shorter, by the square root
_RESTARTS = 2
_PROGRESS = 0.9  # an error must fall below this share of its least value to count
_CREEP = 0.7  # or the primal one below this share, over several steps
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


class Move(NamedTuple):
    """A step that has just been taken."""

    iterate: Iterate  # where it ended
    gap: Array  # (...), s'z there
    length: Array  # (...)
    trend: Array  # (..., pairs), the relative change of s less that of z: it tends to ±1


class Watch(NamedTuple):
    """What is remembered of the steps so far."""

    least: Array  # (..., 3), the smallest errors
    stalls: Array  # (...), steps since one of them fell
    mark: Array  # (...), the primal error when the steps were last getting anywhere
    idle: Array  # (...), steps since then
    restarts: Array  # (...)
    alarms: Array  # (..., 2), the divergences of x and of w at which to look for a certificate next
    first_size: Array  # (...), of x
    first_gap: Array  # (...)
    retry_gap: Array  # (...), below which a crossover that has failed is tried again
    loose: Array  # (..., pairs), those whose z seems to tend to 0
    seeks: Array  # (...), what the iterate is close to
    rounds: Array  # (...), of crossover before the next step
    due: Array  # (...), checks before the next step: one for each round, and perhaps the iterate's

    def gives_up(self, checks: Array) -> Array:
        """Whether nothing is left to try after that many checks."""
        return (self.due >= _LAST_CHECKS) & (checks == self.due)


def first_watch(pairs: Pairs, due: int) -> Watch:
    """Before any step."""
    qp, zero = pairs.qp, pairs.qp.each(0)
    least = qp.backend.full(qp.q, math.inf, (*zero.shape, 3))
    alarms = qp.backend.full(qp.q, _first_alarm(qp), (*zero.shape, 2))
    gaps = (qp.each(0.0), qp.each(0.0), qp.each(math.inf))
    checks = qp.each(max(due - 1, 0)), qp.each(due)
    return Watch(
        least,
        zero,
        qp.each(0.0),
        zero,
        zero,
        alarms,
        *gaps,
        pairs.paired,
        qp.each(SOLUTION),
        *checks,
    )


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
    pairs: Pairs, last: Watch, standing: Standing, move: Move, tolerance: Tolerance, cost: Array
) -> tuple[Watch, Array]:
    """The watch after a move from `standing`, and whether the steps have jammed.

    They jam when the start was far smaller than the solution. `cost` is the objective's scale.
    """
    qp, xp, (_, _, errors, sizes, x_diverges, w_diverges) = pairs.qp, pairs.qp.xp, standing
    (_, s, z), gap, length, trend = move
    first_gap = xp.where(last.first_gap > 0, last.first_gap, gap)
    # The objective's terms grow with the square of the distance to the origin, and vanish there.
    terms = xp.minimum(sizes[..., 2], sizes[..., 0] * xp.sum(abs(z), axis=-1))
    terms = terms + _WIDE_GAP * tolerance.relative * first_gap
    aim = tolerance.given * tolerance.absolute * cost + (tolerance.relative + qp.eps) * terms
    enough = tolerance.given * aim + qp.eps * terms  # the default rule allows only rounding

    falls = (errors < _PROGRESS * last.least) & (errors > qp.eps * sizes)
    progress = falls[..., 0] | falls[..., 1] | (falls[..., 2] & (gap > _SPARE_GAP * enough))
    stalls = xp.where(progress, 0, last.stalls + 1)
    # Many short steps can add up to progress that none of them makes alone.
    creeps = (errors[..., 0] < _CREEP * last.mark) & (errors[..., 0] > qp.eps * sizes[..., 0])
    idle = xp.where(progress | creeps, 0, last.idle + 1)

    # Far from the origin the objective's terms hide a ray. It shows as growth that gains nothing.
    first_size = xp.where(last.first_size > 0, last.first_size, sizes[..., 0] + errors[..., 0])
    runs_off = errors[..., 1] > xp.maximum(_PROGRESS * last.least, 100 * qp.eps * sizes)[..., 1]
    settled = xp.maximum(x_diverges, w_diverges) < _SETTLED
    alarming = xp.maximum(x_diverges, w_diverges) >= _first_alarm(qp)
    x_diverges = xp.maximum(x_diverges, xp.where(runs_off, sizes[..., 0] / first_size, 0.0))
    divergences = qp.backend.join([x_diverges[..., None], w_diverges[..., None]])
    urgencies, raised = divergences / last.alarms, math.sqrt(_first_alarm(qp))
    urgency, of_x = xp.max(urgencies, axis=-1), urgencies[..., 0] > urgencies[..., 1]

    # El-Bakry, Tapia and Zhang, "A study of indicators for identifying zero variables in
    # interior-point methods". Unlike the sizes of s and z, their trends have no units.
    clear = abs(trend) > _CLEAR_TREND
    loose = xp.where(clear, trend > 0, s * sizes[..., 1:2] > abs(z) * sizes[..., :1])
    # While the gap exceeds the objective, only a guess of no active row is worth its rounds.
    plain = xp.all((clear & (loose | (gap < terms)[..., None])) | ~pairs.paired, axis=-1)
    near = (gap < _NEAR * aim) | plain
    closed = (gap < _NEAR * enough) & settled
    crosses = (closed | (near & settled)) & (gap <= last.retry_gap)

    spent = (idle > _PATIENCE) | (closed & (stalls > 2))
    # Before giving up, a smaller divergence is worth a search for a certificate too.
    diverges = (urgency > 1) | (spent & (raised * urgency > 2))
    sounded = diverges[..., None] & (urgencies == urgency[..., None])
    spent = spent & ~diverges
    early = (gap > _WIDE_GAP * terms) & ~alarming
    short = length < _SHORT_STEP * xp.sqrt(xp.minimum(_MANY_PAIRS / pairs.number[..., 0], 1.0))
    jammed = early & (last.restarts < _RESTARTS) & (stalls > 2) & short & ~spent
    last_checks = qp.backend.when(
        tolerance.is_strict(qp.eps), lambda: qp.each(_LAST_STRICT_CHECKS), qp.each(_LAST_CHECKS)
    )
    rounds = xp.where(diverges, _ROUNDS + 1, xp.where(crosses, _ROUNDS, qp.each(0)))
    rounds = xp.where(spent, last_checks - 1, rounds)
    own_check = ((gap < enough) | (stalls == 1) | spent) & ~diverges
    watch = Watch(
        least=xp.where(jammed[..., None], math.inf, xp.minimum(errors, last.least)),
        stalls=stalls,
        mark=xp.where(idle == 0, errors[..., 0], last.mark),
        idle=idle,
        restarts=xp.where(jammed, last.restarts + 1, last.restarts),
        alarms=xp.where(sounded, raised * divergences, last.alarms),
        first_size=first_size,
        first_gap=first_gap,
        retry_gap=xp.where(crosses, _RETRY * gap, last.retry_gap),
        loose=loose,
        seeks=xp.where(diverges, xp.where(of_x, RAY_OF_X, qp.each(RAY_OF_W)), SOLUTION),
        rounds=rounds,
        due=xp.where(own_check, rounds + 1, rounds),
    )
    return watch, jammed
