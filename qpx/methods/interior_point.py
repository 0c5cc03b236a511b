"""A proximal primal-dual interior-point method with Mehrotra's corrector.

Each step is Newton's on the central path of the problem plus ρ/2 ‖x - xₖ‖² - δ/2 ‖z - zₖ‖², as
in Friedlander and Orban, "A primal-dual regularized interior-point method for convex quadratic
programs". The two terms vanish at a solution, and let one n by n Cholesky factor serve for a
singular P, dependent rows and an empty interior. Near the end, or when the iterates diverge, the
rows that look active go to `crossover`, which makes an exact solution or a certificate of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qpx import kkt
from qpx.methods import crossover
from qpx.methods.base import Method, Rays, Task
from qpx.methods.crossover import RAY_OF_W, RAY_OF_X, SOLUTION, Face
from qpx.methods.sides import Iterate, Sides, sides_of, starting_point
from qpx.optimality.residuals import Tolerance
from qpx.qp import QP, Point, largest
from qpx.reformulations.equilibration import Scaling, equilibrate
from qpx_backends import Array

_TO_BOUNDARY = 0.995
_MARGIN = 4.0  # times eps: the share of the diagonal that is first added before factoring
_RHO_DELTA = 1e-6  # times eps: the product of the two regularisations
_NEAR = 100.0  # checks begin when the gap is within this factor of its tolerance
_CHECKS, _WARM_CHECKS = 4, 6  # in a row, each after a round of crossover
_LAST_CHECKS, _LAST_STRICT_CHECKS = 12, 36  # the same, before giving up
_PATIENCE = 15  # steps without progress before giving up; 2 once the gap has closed
_SHORT_STEP = 0.2  # early steps below this length that make no progress have jammed
_RESTARTS, _WIDENING = 2, 1e3  # how often jammed steps get more room, and by what factor


class Model(NamedTuple):
    sides: Sides  # of the equilibrated problem
    scaling: Scaling
    tolerance: Tolerance


class Standing(NamedTuple):
    """An iterate's residuals, and what to compare them with."""

    primal: Array  # (..., 2 rows)
    dual: Array  # (..., n)
    errors: Array  # (..., 3), the norms of these two, and s'z
    sizes: Array  # (..., 3), of x, of the gradient's terms and of the objective's
    x_diverges: Array  # (...), large if x is nearly a certificate
    w_diverges: Array  # (...)


class Watch(NamedTuple):
    """How the steps have been going."""

    least: Array  # (..., 3), the smallest errors so far
    stalls: Array  # (...), steps since one of them fell
    restarts: Array  # (...)
    alarm: Array  # (...), the divergence at which to look for a certificate next
    balance: Array  # (..., 1), the size of x over that of w
    seeks: Array  # (...), what the iterate is close to
    due: Array  # (...), checks to be made before the next step


class State(NamedTuple):
    iterate: Iterate
    delta: Array  # (..., 1)
    margin: Array  # (..., 1), the share of the diagonal that is added before factoring
    watch: Watch
    face: Face
    checks: Array  # (...), since the last step
    on_face: Array  # (...), whether the candidate is the face's point or the iterate
    halted: Array  # (...)


@dataclass(frozen=True)
class InteriorPoint(Method):
    """Takes every convex problem: singular P, LPs, dependent rows, no interior.

    >>> import qpx
    >>> qpx.solve([[0.0]], [-2.0], ub=1, method=qpx.methods.InteriorPoint()).x.round(6)
    array([1.])
    """

    name = "interior-point"
    takes_soft_rows = True
    asks_for_checks = True
    starts_cold_again = True

    def iteration_limit(self, n: int, rows: int) -> int:
        return 200

    def init(self, task: Task) -> tuple[Model, State]:
        qp, scaling = equilibrate(task.qp)
        sides, zero, no = sides_of(qp), qp.each(0), qp.each(False)
        iterate, balance = starting_point(sides)
        least = qp.backend.full(qp.q, math.inf, (*zero.shape, 3))
        watch = Watch(
            least, zero, zero, qp.each(_first_alarm(qp)), balance, qp.each(SOLUTION), zero
        )
        delta, margin = math.sqrt(qp.eps) * balance, qp.each(_MARGIN * qp.eps)[..., None]
        origin = qp.origin()
        face = Face(origin, origin.w, qp.backend.full(origin.w, False), zero)
        state = State(iterate, delta, margin, watch, face, zero, no, no)
        if task.start is not None:  # its active rows are tried first; the steps start cold
            state = state._replace(
                face=crossover.face_of_start(qp, scaling.there(task.start)),
                watch=watch._replace(due=qp.each(_WARM_CHECKS)),
                checks=qp.each(1),
            )
        return Model(sides, scaling, task.tolerance), state

    def step(self, model: Model, state: State) -> State:
        sides, qp = model.sides, model.sides.qp
        backend, xp = qp.backend, qp.xp
        (x, s, z), delta = state.iterate, state.delta
        standing = primal, dual, errors, sizes, _, _ = _standing(sides, state.iterate)
        over_s, over_z = xp.where(sides.paired, 1 / s, 0.0), xp.where(sides.paired, 1 / z, 0.0)
        ratio, products = s * over_z, s * z
        weights = xp.where(sides.present, 1 / (sides.merge(ratio, 1) + delta), 0.0)
        rho = _RHO_DELTA * qp.eps / delta
        factor = kkt.factor(qp, rho, sides.fold(weights, 1), state.margin)

        def newton(aim: Array) -> tuple[Array, Array]:
            """dx and dz, such that ds + (s/z) dz = aim."""
            miss = weights * (primal - sides.merge(aim, -1))
            dx = kkt.solve_condensed(qp, factor, dual, sides.fold(miss, -1))
            return dx, weights * sides.spread(qp.rows.times(dx)) - miss

        def length(relative_change: Array, share: float) -> Array:
            """At most 1, and at most that share of the way to 0."""
            return -share / xp.minimum(xp.min(relative_change, axis=-1), -share)[..., None]

        dz = sides.with_v(newton(-s)[1])
        ds = -s - ratio * dz
        a, b = length(ds * over_s, 1.0), length(dz * over_z, 1.0)
        gap = errors[..., 2:]
        kept = xp.vecdot(s + a * ds, z + b * dz)[..., None] / gap
        sigma = xp.where(kept < 0.8, kept * kept * kept, 0.5)
        trust = xp.minimum(2 * xp.minimum(a, b), 1.0)  # a short predictor foretells little
        aim = (sigma * gap / sides.pairs - products - trust * ds * dz) * over_z

        dx, dz = newton(aim)
        # Near the end, a residual far below the other one counts as noise, as rounding does.
        worst = xp.minimum(xp.max((errors / sizes)[..., :2], axis=-1), math.sqrt(qp.eps))
        noise = errors + (100 * qp.eps + 0.03 * worst[..., None]) * sizes
        left = dual - qp.P_times(dx) - rho * dx - qp.rows.transposed_times(sides.fold(dz, -1))
        more, moved, left = kkt.conjugate_gradients(qp, factor, rho, left, 0.03 * noise[..., 1])
        dx, dz = dx + more, sides.with_v(dz + weights * sides.spread(moved))
        ds = aim - ratio * dz
        a, b = length(ds * over_s, _TO_BOUNDARY), length(dz * over_z, _TO_BOUNDARY)
        iterate = Iterate(x + a * dx, s + a * ds, z + b * dz)

        # A large δ leaves a share of the primal residual, and a small one a share of the dual.
        of_primal = delta * largest(xp, dz)[..., None] / noise[..., :1]
        of_dual = largest(xp, left + rho * dx)[..., None] / noise[..., 1:2]
        shares = xp.where(of_dual > 0.1, of_dual, 0.1) / xp.where(of_primal > 0.1, of_primal, 0.1)
        delta = delta * xp.minimum(xp.maximum(shares, 0.1), 10.0)

        gap = xp.vecdot(iterate.s, iterate.z)
        sound = factor.exists & xp.isfinite(gap + delta[..., 0] + xp.sum(iterate.x, axis=-1))
        iterate, delta, margin = backend.select(
            sound, (iterate, delta, state.margin), (state.iterate, state.delta, 10 * state.margin)
        )
        watch, jammed = _watch(model, state.watch, standing, gap, xp.minimum(a, b)[..., 0])
        iterate = backend.cond(jammed, lambda: sides.widen(iterate, _WIDENING * sizes), iterate)
        no = qp.each(False)
        return State(iterate, delta, margin, watch, state.face, qp.each(0), no, no)

    def wants_check(self, model: Model, state: State) -> Array:
        return state.checks < state.watch.due

    def review(self, model: Model, state: State) -> State:
        """Of the checks that are due, the last is of the iterate and the others of its face."""
        qp, watch, checks = model.sides.qp, state.watch, state.checks
        guess = crossover.face_of_iterate(model.sides, state.iterate, watch.balance, watch.seeks)
        face = qp.backend.select(checks == 0, guess, state.face)
        on_face = (checks + 1 < watch.due) | (watch.seeks != SOLUTION)
        strict = model.tolerance.is_strict(qp.eps)
        face = qp.backend.cond(
            on_face,
            lambda: crossover.improve(qp, face, watch.seeks, state.delta, strict=strict),
            face,
        )
        halted = (watch.due >= _LAST_CHECKS) & (checks + 1 == watch.due)
        return state._replace(face=face, checks=checks + 1, on_face=on_face, halted=halted)

    def point(self, model: Model, state: State) -> Point:
        sides, on_face = model.sides, state.on_face & (state.watch.seeks == SOLUTION)
        point = sides.qp.backend.select(on_face, state.face.point, sides.point(state.iterate))
        return model.scaling.back(point)

    def has_rays(self, model: Model, state: State) -> Array:
        return state.watch.seeks != SOLUTION

    def rays(self, model: Model, state: State) -> Rays:
        qp, (x, w) = model.sides.qp, state.face.point
        cleaned = Point(crossover.without_noise(qp, x), crossover.without_noise(qp, w))
        return Rays(*model.scaling.back(cleaned))

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        gap = model.sides.qp.xp.vecdot(state.iterate.s, state.iterate.z)
        mu = gap / (model.sides.pairs * model.scaling.cost)[..., 0]
        return {"mu": mu, "delta": state.delta[..., 0]}


def _first_alarm(qp: QP) -> float:
    """The divergence at which to look for a certificate. Rounding caps it, near 10 in float32."""
    return 100.0 if qp.eps < 1e-10 else 3.0


def _standing(sides: Sides, iterate: Iterate) -> Standing:
    qp, xp, (_, s, z) = sides.qp, sides.qp.xp, iterate
    x, w = sides.point(iterate)
    Px, pull = qp.P_times(x), qp.rows.transposed_times(w)
    room = sides.limits - sides.spread(qp.rows.times(x))
    primal, dual = xp.where(sides.present, room - sides.merge(s, -1), 0.0), -(Px + qp.q + pull)
    quadratic, linear = abs(xp.vecdot(x, Px)), xp.vecdot(x, qp.q)
    support = xp.vecdot(sides.limits, sides.own(z))
    x_size = largest(xp, x)
    w_size = xp.maximum(xp.max(abs(qp.q) + abs(Px), axis=-1), largest(xp, w))
    errors = largest(xp, primal), largest(xp, dual), xp.vecdot(s, z)
    sizes = x_size, w_size, quadratic + abs(linear)
    figures = qp.backend.join([figure[..., None] for figure in (*errors, *sizes)]) + qp.eps**4
    # At a solution neither ratio is above 1, since x'Px + q'x + support = 0 and w'Cx = support.
    x_diverges = -linear / (quadratic + abs(support) + qp.eps**4)
    w_diverges = -support / (x_size * xp.sum(abs(pull), axis=-1) + qp.eps**4)
    return Standing(primal, dual, figures[..., :3], figures[..., 3:], x_diverges, w_diverges)


def _watch(
    model: Model, last: Watch, standing: Standing, gap: Array, length: Array
) -> tuple[Watch, Array]:
    """Decide what is worth checking after a step from `standing` to `gap`, and whether it jammed.

    Steps jam when the start was far smaller than the solution.
    """
    qp, xp = model.sides.qp, model.sides.qp.xp
    (_, _, errors, sizes, x_diverges, w_diverges), (absolute, relative) = standing, model.tolerance
    allowed = absolute * model.scaling.cost[..., 0] + (relative + qp.eps) * sizes[..., 2]
    closed = gap < _NEAR * allowed
    falls = (errors < 0.9 * last.least) & (errors > qp.eps * sizes)
    progress = falls[..., 0] | falls[..., 1] | (falls[..., 2] & (gap > 1e-3 * allowed))
    stalls = xp.where(progress, 0, last.stalls + 1)

    divergence = xp.maximum(x_diverges, w_diverges)
    diverges = divergence > last.alarm
    closed = closed & (divergence < 10)
    spent = ((stalls > _PATIENCE) | (closed & (stalls > 2))) & ~diverges
    ray = xp.where(x_diverges > w_diverges, RAY_OF_X, qp.each(RAY_OF_W))
    early = (
        (gap > 1e-3 * sizes[..., 2]) & (divergence < _first_alarm(qp)) & (last.restarts < _RESTARTS)
    )
    jammed = early & (stalls > 2) & (length < _SHORT_STEP) & ~spent
    due = xp.where(closed | diverges, _CHECKS, xp.where(stalls == 1, 1, qp.each(0)))
    last_checks = _LAST_STRICT_CHECKS if model.tolerance.is_strict(qp.eps) else _LAST_CHECKS
    return Watch(
        least=xp.where(jammed[..., None], math.inf, xp.minimum(errors, last.least)),
        stalls=stalls,
        restarts=xp.where(jammed, last.restarts + 1, last.restarts),
        alarm=xp.where(diverges, math.sqrt(_first_alarm(qp)) * divergence, last.alarm),
        balance=sizes[..., :1] / sizes[..., 1:2],
        seeks=xp.where(diverges, ray, SOLUTION),
        due=xp.where(spent, last_checks, due),
    ), jammed
