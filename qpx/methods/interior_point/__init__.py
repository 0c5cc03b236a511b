"""A proximal primal-dual interior-point method with Mehrotra's corrector.

Each step is Newton's on the central path of the problem plus ρ/2 ‖x - xₖ‖² - δ/2 ‖z - zₖ‖², as
in Friedlander and Orban, "A primal-dual regularized interior-point method for convex quadratic
programs". The two terms vanish at a solution, and let one n by n Cholesky factor serve for a
singular P, dependent rows and an empty interior. Near the end, or when the iterates diverge, the
rows that look active go to `crossover`, which makes an exact solution or a certificate of them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx.methods.base import Fallback, Method, Rays, Task
from qpx.methods.interior_point import crossover
from qpx.methods.interior_point.crossover import RAY_OF_X, SOLUTION, Candidate
from qpx.methods.interior_point.pairs import Iterate, Pairs, pairs_of, starting_point
from qpx.methods.interior_point.watch import (
    Move,
    Standing,
    Watch,
    after_step,
    first_watch,
    standing_of,
)
from qpx.optimality.residuals import Tolerance
from qpx.reformulations.equilibration import Scaling, equilibrate
from qpx_backends import Array

_TO_BOUNDARY = 0.995
_MARGIN = 4.0  # times eps: the share of the diagonal that is first added before factoring
_RHO_DELTA = 1e-6  # times eps: the product of the two regularisations
_WIDENING = 1e3  # the room that jammed steps get, relative to the iterate's size
_WARM_CHECKS = 6  # rounds of crossover on a warm start


class Model(NamedTuple):
    pairs: Pairs  # of the equilibrated problem
    scaling: Scaling
    tolerance: Tolerance
    doubt: Array  # (..., n), what makes its P convex


class State(NamedTuple):
    iterate: Iterate
    delta: Array  # (..., 1)
    margin: Array  # (..., 1), the share of the diagonal that is added before factoring
    watch: Watch
    candidate: Candidate  # the crossover's
    checks: Array  # (...), since the last step
    crossed: Array  # (...), whether that candidate is to be checked, and not the iterate
    halted: Array  # (...)


class System(NamedTuple):
    """Newton's equations at an iterate, with ds and dz eliminated."""

    pairs: Pairs
    standing: Standing
    ratio: Array  # (..., pairs), s / z
    weights: Array  # (..., 2 rows), z / (s + δz)
    rho: Array  # (..., n)
    factor: kkt.Factor

    def direction(self, aim: Array) -> Iterate:
        """The step with ds + (s/z) dz = aim."""
        pairs, qp = self.pairs, self.pairs.qp
        miss = self.weights * (self.standing.primal - pairs.merge(aim, -1))
        dx, moved = kkt.solve_weighted(qp, self.factor, self.standing.dual, pairs.fold(miss, -1))
        dz = pairs.with_v(self.weights * pairs.spread(moved) - miss)
        return Iterate(dx, aim - self.ratio * dz, dz)

    def refined(self, step: Iterate, goal: Array) -> tuple[Iterate, Array]:
        """A step that misses the dual equations by at most `goal`, and the residual it leaves."""
        pairs, qp, (dx, ds, dz) = self.pairs, self.pairs.qp, step
        pull = qp.P_times(dx) + self.rho * dx + qp.rows.transposed_times(pairs.fold(dz, -1))
        left = self.standing.dual - pull
        more, moved, left = kkt.conjugate_gradients(qp, self.factor, self.rho, left, goal)
        dx, change = dx + more, pairs.with_v(self.weights * pairs.spread(moved))
        return Iterate(dx, ds - self.ratio * change, dz + change), left + self.rho * dx


@dataclass(frozen=True)
class InteriorPoint(Method[Model, State]):
    """Takes every convex problem: singular P, LPs, dependent rows, no interior.

    >>> import qpx
    >>> qpx.solve([[0.0]], [-2.0], ub=1, method=qpx.methods.InteriorPoint()).x.round(6)
    array([1.])
    """

    name = "interior-point"
    takes_soft_rows = True
    sparse = True
    starts_cold_again = True

    def iteration_limit(self, n: int, rows: int) -> int:
        return 200

    def init(self, task: Task) -> tuple[Model, State]:
        """A warm start's active rows are tried first. The steps always start cold."""
        qp, scaling = equilibrate(task.qp)
        pairs, warm = pairs_of(qp), task.start is not None
        start = None if task.start is None else scaling.there(task.start)
        doubt = task.convexity.doubt * (scaling.cost * scaling.columns) * scaling.columns
        iterate, balance = starting_point(pairs, doubt)
        return Model(pairs, scaling, task.tolerance, doubt), State(
            iterate=iterate,
            delta=math.sqrt(qp.eps) * balance,
            margin=qp.each(_MARGIN * qp.eps)[..., None],
            watch=first_watch(pairs, due=_WARM_CHECKS * warm),
            candidate=crossover.from_start(qp, start),
            checks=qp.each(int(warm)),
            crossed=qp.each(False),
            halted=qp.each(False),
        )

    def step(self, model: Model, state: State) -> State:
        pairs, qp = model.pairs, model.pairs.qp
        backend, xp, (x, s, z) = qp.backend, qp.xp, state.iterate
        standing = standing_of(pairs, state.iterate)
        over_s, over_z = xp.where(pairs.paired, 1 / s, 0.0), xp.where(pairs.paired, 1 / z, 0.0)
        system = _factored(model, state, standing, s * over_z)

        def lengths(step: Iterate, share: float) -> list[Array]:
            """For s and for z: at most 1, and at most that share of the way to 0."""
            falls = (xp.min(change, axis=-1) for change in (step.s * over_s, step.z * over_z))
            return [-share / xp.minimum(fall, -share)[..., None] for fall in falls]

        # The predictor aims at sz = 0, and how far it gets decides the centring σ.
        _, ds, dz = predictor = system.direction(-s)
        (a, b), gap = lengths(predictor, 1.0), standing.errors[..., 2:]
        kept = xp.vecdot(s + a * ds, z + b * dz)[..., None] / gap
        sigma = xp.where(kept < 0.8, kept * kept * kept, 0.5)
        trust = xp.minimum(2 * xp.minimum(a, b), 1.0)  # a short predictor foretells little

        corrector = system.direction(
            (sigma * gap / pairs.number - s * z - trust * ds * dz) * over_z
        )
        noise = _noise(qp, standing)
        corrector, left = system.refined(corrector, 0.03 * noise[..., 1])
        (a, b), (dx, ds, dz) = lengths(corrector, _TO_BOUNDARY), corrector
        iterate = Iterate(x + a * dx, s + a * ds, z + b * dz)
        delta = _next_delta(qp, state.delta, dz, left, noise)

        # A step that rounding has spoilt is not taken; the next has a wider margin.
        gap = xp.vecdot(iterate.s, iterate.z)
        sound = system.factor.exists & xp.isfinite(gap + delta[..., 0] + xp.sum(iterate.x, axis=-1))
        iterate, delta, margin = backend.select(
            sound, (iterate, delta, state.margin), (state.iterate, state.delta, 10 * state.margin)
        )
        length, cost = xp.minimum(a, b)[..., 0], model.scaling.cost[..., 0]
        move = Move(iterate, gap, length, a * ds * over_s - b * dz * over_z)
        watch, jammed = after_step(pairs, state.watch, standing, move, model.tolerance, cost)
        room, no = _WIDENING * standing.sizes, qp.each(False)
        iterate = backend.cond(jammed, lambda: pairs.widen(iterate, room), iterate)
        return State(iterate, delta, margin, watch, state.candidate, qp.each(0), no, no)

    def wants_check(self, model: Model, state: State) -> Array:
        return state.checks < state.watch.due

    def review(self, model: Model, state: State) -> State:
        """The first checks that are due are of the crossover, and the last of the iterate."""
        qp, watch, checks = model.pairs.qp, state.watch, state.checks + 1
        guess = crossover.from_iterate(model.pairs, state.iterate, watch.loose, watch.seeks)
        last = qp.backend.select(checks == 1, guess, state.candidate)
        crossed = checks <= watch.rounds
        strict = model.tolerance.is_strict(qp.eps)
        candidate = qp.backend.cond(
            crossed,
            lambda: crossover.improve(qp, last, watch.seeks, state.delta, model.doubt, strict),
            last,
        )
        halted = watch.gives_up(checks)
        return state._replace(candidate=candidate, checks=checks, crossed=crossed, halted=halted)

    def point(self, model: Model, state: State) -> Point:
        pairs, crossed = model.pairs, state.crossed & (state.watch.seeks == SOLUTION)
        point = pairs.qp.backend.select(crossed, state.candidate.offer, pairs.point(state.iterate))
        # So far along a ray, rounding could pass for a solution.
        runs_off = state.crossed & (state.watch.seeks == RAY_OF_X)
        return model.scaling.back(pairs.qp.backend.select(runs_off, pairs.qp.origin(), point))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        def rays() -> Rays:
            rays = (crossover.without_noise(model.pairs.qp, ray) for ray in state.candidate.point)
            return Rays(*model.scaling.back(Point(*rays)))

        yield Fallback(rays, state.watch.seeks != SOLUTION)

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        gap = model.pairs.qp.xp.vecdot(state.iterate.s, state.iterate.z)
        mu = gap / (model.pairs.number * model.scaling.cost)[..., 0]
        return {"mu": mu, "delta": state.delta[..., 0]}


def _factored(model: Model, state: State, standing: Standing, ratio: Array) -> System:
    pairs, qp = model.pairs, model.pairs.qp
    weights = qp.xp.where(pairs.present, 1 / (pairs.merge(ratio, 1) + state.delta), 0.0)
    rho = _RHO_DELTA * qp.eps / state.delta + model.doubt
    factor = kkt.factor(qp, rho, pairs.fold(weights, 1), state.margin)
    return System(pairs, standing, ratio, weights, rho, factor)


def _noise(qp: QP, standing: Standing) -> Array:
    """(..., 2): the primal and the dual residual, or rounding, or a share of the worse of them."""
    errors, sizes = standing.errors[..., :2], standing.sizes[..., :2]
    worst = qp.xp.minimum(qp.xp.max(errors / sizes, axis=-1), math.sqrt(qp.eps))
    return errors + (100 * qp.eps + 0.03 * worst[..., None]) * sizes


def _next_delta(qp: QP, delta: Array, dz: Array, dual_left: Array, noise: Array) -> Array:
    """A large δ leaves a share of the primal residual, and a small one a share of the dual."""
    xp = qp.xp
    of_primal = delta * largest(xp, dz)[..., None] / noise[..., :1]
    of_dual = largest(xp, dual_left)[..., None] / noise[..., 1:]
    ratio = xp.where(of_dual > 0.1, of_dual, 0.1) / xp.where(of_primal > 0.1, of_primal, 0.1)
    return delta * xp.minimum(xp.maximum(ratio, 0.1), 10.0)
