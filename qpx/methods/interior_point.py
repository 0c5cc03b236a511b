"""A proximal primal-dual interior-point method with Mehrotra's corrector.

Each step is Newton's on the central path of the problem plus ρ/2 ‖x - xₖ‖² - δ/2 ‖z - zₖ‖², as
in Friedlander and Orban, "A primal-dual regularized interior-point method for convex quadratic
programs". The two terms vanish at a solution, and let one n by n Cholesky factor serve for a
singular P, dependent rows and an empty interior. Near the end, or when the iterates diverge, the
rows that look active go to `face`, which makes an exact solution or a certificate of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qpx import kkt
from qpx.methods import face
from qpx.methods.base import Method, Rays, Task
from qpx.methods.face import RAY_OF_W, RAY_OF_X, SOLUTION, Face
from qpx.methods.sides import Iterate, Sides, sides_of, starting_point
from qpx.optimality.residuals import Tolerance
from qpx.qp import Point, largest
from qpx.reformulations.equilibration import Scaling, equilibrate
from qpx_backends import Array

_DELTA = 1.0
_RHO = 1e-6
_MARGIN = 4.0
_TAU = 1e-2
_DAMP = 2.0
_SHARE = 0.1
_GAIN = 0.01
_CG = 10
_NEAR = 1.0
_ALARM = 100.0
_PATIENCE = 15
_ROUNDS = 3
_LAST_ROUNDS = 10
_SAME = 0
_SIGMA = 0.5
_TIGHT = 1.0
_FD = 0


class Model(NamedTuple):
    sides: Sides  # of the equilibrated problem
    scaling: Scaling
    tolerance: Tolerance


class Standing(NamedTuple):
    """An iterate's residuals, and the sizes to compare them with."""

    dual: Array  # (..., n)
    primal: Array  # (..., 2 rows)
    errors: Array  # (..., 3), the norms of these two, and s'z
    sizes: Array  # (..., 3), of x, of the gradient's terms and of the objective's
    divergence: Array  # (..., 2), large if x, or if w, is close to a certificate


class State(NamedTuple):
    iterate: Iterate
    standing: Standing
    delta: Array  # (..., 1)
    margin: Array  # (..., 1), the share of the diagonal that is added before factoring
    least: Array  # (..., 3), the smallest errors so far
    stalls: Array  # (...), steps since one of them fell
    alarm: Array  # (...), the divergence at which to look for a certificate
    candidate: Face
    due: Array  # (...), checks to be made before the next step
    spent: Array  # (...), whether those are the last
    halted: Array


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

    def iteration_limit(self, n: int, rows: int) -> int:
        return 200

    def init(self, task: Task) -> tuple[Model, State]:
        qp, scaling = equilibrate(task.qp)
        sides, one = sides_of(qp), qp.each(1.0)[..., None]
        iterate, balance = starting_point(sides)
        standing = _standing(sides, iterate)
        if task.start is None:
            candidate = Face(sides.point(iterate), qp.origin().w, qp.each(SOLUTION), qp.each(-1))
        else:
            candidate = face.face_of(qp, scaling.there(task.start))
        return Model(sides, scaling, task.tolerance), State(
            iterate,
            standing,
            delta=_DELTA * math.sqrt(qp.eps) * balance,
            margin=_MARGIN * qp.eps * one,
            least=standing.errors,
            stalls=qp.each(0),
            alarm=qp.each(_ALARM),
            candidate=candidate,
            due=qp.each(0 if task.start is None else 5),
            spent=qp.each(False),
            halted=qp.each(False),
        )

    def step(self, model: Model, state: State) -> State:
        sides, qp = model.sides, model.sides.qp
        backend, xp = qp.backend, qp.xp
        (x, s, z), delta = state.iterate, state.delta
        dual, primal, errors, sizes, _ = state.standing
        over_z = xp.where(sides.paired, 1 / z, 0.0)
        weights = xp.where(sides.present, 1 / (sides.merge(s * over_z, 1) + delta), 0.0)
        rho = _RHO * qp.eps / delta
        factor = kkt.factor(qp, rho, sides.fold(weights, 1), state.margin)
        noise = errors + 100 * qp.eps * sizes

        def newton(target: Array, goal: Array | None) -> tuple[Iterate, Array]:
            """The step that changes sz by `target`, and the dual residual that it leaves."""
            aim = target * over_z
            miss = weights * (primal - sides.merge(aim, -1))
            right = dual + qp.rows.transposed_times(sides.fold(miss, -1))
            dx = backend.solve_cholesky(factor.lower, right)
            dz = weights * sides.spread(qp.rows.times(dx)) - miss
            left = right
            if goal is not None:
                left = dual - qp.P_times(dx) - qp.rows.transposed_times(sides.fold(dz, -1))
                more, moved, left = kkt.conjugate_gradients(
                    qp, factor, rho, left - rho * dx, goal, _CG
                )
                dx, dz = dx + more, dz + weights * sides.spread(moved)
            dz = sides.with_v(dz)
            return Iterate(dx, aim - s * over_z * dz, dz), abs(left) + rho * abs(dx)

        def lengths(change: Iterate, share: Array | float) -> tuple[Array, Array]:
            """The primal and the dual step, at most 1 and that share of the way to 0."""
            falls = xp.where(sides.paired, -change.s / s, 0.0), -change.z * over_z
            a, b = (1 / xp.maximum(xp.max(fall, axis=-1)[..., None] / share, 1.0) for fall in falls)
            if _SAME:
                a = b = xp.minimum(a, b)
            return a, b

        gap = errors[..., 2:] + float(xp.finfo(x.dtype).smallest_normal)
        affine, _ = newton(-s * z, None)
        a, b = lengths(affine, 1.0)
        kept = xp.minimum(xp.vecdot(s + a * affine.s, z + b * affine.z)[..., None] / gap, 1.0)
        # After a short predictor, its second-order term would swamp the step.
        second = xp.minimum(_DAMP * xp.minimum(a, b), 1.0) * affine.s * affine.z
        goal = _GAIN * errors[..., 1] + 10 * qp.eps * sizes[..., 1]
        change, left = newton(
            xp.minimum(kept**3, _SIGMA) * gap / sides.pairs - s * z - second, goal
        )
        a, b = lengths(change, 1 - xp.minimum(xp.maximum(kept, _TAU), 0.01))
        moved = Iterate(x + a * change.x, s + a * change.s, z + b * change.z)

        # A large δ leaves part of the primal residual, and a small one part of the dual.
        primal_share = delta * largest(xp, change.z)[..., None] / noise[..., :1]
        dual_share = largest(xp, left)[..., None] / noise[..., 1:2]
        primal_share, dual_share = (
            xp.where(v > _SHARE, v, _SHARE) for v in (primal_share, dual_share)
        )
        delta = delta * xp.minimum(xp.maximum(dual_share / primal_share, 0.1), 10.0)

        standing = _standing(sides, moved)
        sound = factor.exists & xp.isfinite(xp.sum(standing.errors, axis=-1))
        stepped = state._replace(iterate=moved, standing=standing, delta=delta)
        failed = state._replace(margin=10 * state.margin)
        return _schedule(model, backend.select(sound, stepped, failed))

    def wants_check(self, model: Model, state: State) -> Array:
        return state.due > 0

    def review(self, model: Model, state: State) -> State:
        qp, xp, raw = model.sides.qp, model.sides.qp.xp, state.candidate
        delta = state.delta if not _FD else _FD + 0 * state.delta
        candidate = qp.backend.cond(
            (raw.rounds >= 0) & (state.due > 0),
            lambda: face.improve(qp, raw, delta),
            raw._replace(rounds=raw.rounds + 1),
        )
        due = xp.maximum(state.due - 1, 0)
        return state._replace(candidate=candidate, due=due, halted=state.spent & (due == 0))

    def point(self, model: Model, state: State) -> Point:
        sides, candidate = model.sides, state.candidate
        on_face = (candidate.seeks == SOLUTION) & (candidate.rounds > 0)
        point = sides.qp.backend.select(on_face, candidate.point, sides.point(state.iterate))
        return model.scaling.back(point)

    def rays(self, model: Model, state: State) -> Rays:
        cleaned = (face.without_noise(model.sides.qp, ray) for ray in state.candidate.point)
        return Rays(*model.scaling.back(Point(*cleaned)))

    def has_rays(self, model: Model, state: State) -> Array:
        return state.candidate.seeks != SOLUTION

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        mu = state.standing.errors[..., 2:] / (model.sides.pairs * model.scaling.cost)
        return {"mu": mu[..., 0], "delta": state.delta[..., 0]}


def _standing(sides: Sides, iterate: Iterate) -> Standing:
    qp, xp, (_, s, z) = sides.qp, sides.qp.xp, iterate
    x, w = sides.point(iterate)
    Px, pull = qp.P_times(x), qp.rows.transposed_times(w)
    dual = -(Px + qp.q + pull)
    room = sides.limits - sides.spread(qp.rows.times(x))
    primal = xp.where(sides.present, room - sides.merge(s, -1), 0.0)
    quadratic, linear = abs(xp.vecdot(x, Px)), xp.vecdot(x, qp.q)
    gap, support = xp.vecdot(s, z), xp.vecdot(sides.limits, sides.own(z))
    x_size = largest(xp, x)
    w_size = xp.maximum(largest(xp, xp.maximum(abs(qp.q), abs(Px))), largest(xp, w))

    def vector(*entries: Array) -> Array:
        return qp.backend.join([entry[..., None] for entry in entries])

    tiny = float(xp.finfo(x.dtype).smallest_normal)
    return Standing(
        dual,
        primal,
        vector(largest(xp, primal), largest(xp, dual), gap),
        vector(x_size, w_size, quadratic + abs(linear)),
        vector(
            -linear / (quadratic + abs(support) + tiny),
            -support / (x_size * xp.sum(abs(pull), axis=-1) + tiny),
        ),
    )


def _schedule(model: Model, state: State) -> State:
    """Decide after a step what is worth checking, and whether to go on."""
    sides, qp, xp = model.sides, model.sides.qp, model.sides.qp.xp
    (x, s, z), (_, _, errors, sizes, divergence) = state.iterate, state.standing
    absolute, relative = model.tolerance
    allowed = absolute * model.scaling.cost[..., 0] + (relative + qp.eps) * sizes[..., 2]
    near = errors[..., 2] < _NEAR * allowed
    falls = (errors < 0.9 * state.least) & (errors > qp.eps * sizes)
    progress = falls[..., 0] | falls[..., 1] | (falls[..., 2] & (errors[..., 2] > 1e-3 * allowed))
    stalls = xp.where(progress, 0, state.stalls + 1)
    spent = stalls > xp.where(near, 2, qp.each(_PATIENCE))

    worst = xp.max(divergence, axis=-1)
    diverges = (worst > state.alarm) & ~spent
    ray = xp.where(divergence[..., 0] > divergence[..., 1], RAY_OF_X, qp.each(RAY_OF_W))
    seeks = xp.where(diverges, ray, SOLUTION)

    # A pair is decided by which of its two is smaller, each against its own kind.
    s, z = s / sizes[..., :1], z / sizes[..., 1:2]
    tight = sides.present & ~(
        sides.own(s) * xp.where(seeks == RAY_OF_W, _TIGHT, qp.each(1.0))[..., None]
        > abs(sides.own(z))
    )
    w = sides.fold(xp.where(tight, sides.own(state.iterate.z), 0.0), -1)
    side = xp.sign(w)
    blurred = xp.max(xp.minimum(s, abs(z)), axis=-1) > max(relative, 3e-8)
    skips_raw = diverges | (near & blurred & (state.candidate.rounds < 0))
    due = xp.where(near | diverges, _ROUNDS, xp.where(stalls == 1, 1, qp.each(0)))
    return state._replace(
        least=xp.minimum(errors, state.least),
        stalls=stalls,
        alarm=xp.where(diverges, 10 * worst, state.alarm),
        candidate=Face(Point(x, w), side, seeks, xp.where(skips_raw, 0, qp.each(-1))),
        due=xp.where(spent, _LAST_ROUNDS, due),
        spent=spent,
    )
