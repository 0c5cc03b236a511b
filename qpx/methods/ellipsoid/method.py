"""The ellipsoid method: the cut, the next ellipsoid, and the lower bound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.inputs.data import Data
from qpx.methods.base import Fallback, Method, Task, require
from qpx.methods.ellipsoid.multipliers import estimate_multipliers
from qpx.methods.ellipsoid.projective import enclosing_ball
from qpx.methods.polished import offers_of
from qpx.numerics import repeated_polish
from qpx.numerics.equilibration import Scaling, equilibrate
from qpx.numerics.polish import Candidate, from_start
from qpx.numerics.sides import Sides, sides_of
from qpx_backends import Array

_MOST_DIMENSIONS = 128
_TIGHTENING = 1e-3  # of the gap, after a check has failed
_LEAST_POLISH_ROUNDS = 4


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    sides: Sides  # with the limits of the inequalities widened
    dimension: Array  # (...), N
    rounding: Array  # (...), added to f, so that its rounding cannot draw the centre to t = 0


class State(NamedTuple):
    centre: Array  # (..., n + 1)
    axes: Array  # (..., n, n + 1), J' for the paper's H = JJ'
    log_volume: Array  # (...), relative to the first ellipsoid
    x: Array  # (..., n), the best feasible centre; until there is one, the least infeasible
    violation: Array  # (...), that of x
    best: Array  # (...), q(x), or inf
    bound: Array  # (...), at most the optimal value
    gap: Array  # (...), the relative gap between those two at which to pause for a check
    certified: Array  # (...), whether the gap is that small
    exhausted: Array  # (...), whether no further cut is possible
    polished: Candidate
    halted: Array  # (...)


@dataclass(frozen=True)
class Ellipsoid(Method[Model, State]):
    """A cutting method for small convex problems: some 30 N² steps in N free dimensions.

    A warm start strictly inside the inequalities is used as the paper's x₀.

    Parameters:
        level: the optimal value of ½ x'Px + q'x, if known; the paper assumes 0. By default the
            level is the best value so far.
        deep_cuts: cut as far as is safe, and not through the centre as the paper does.

    >>> import qpx
    >>> paper = qpx.methods.Ellipsoid(level=-1.5, deep_cuts=False)
    >>> qpx.solve([[1.0]], [-2.0], ub=1, method=paper).x.round(6)
    array([1.])
    """

    level: float | None = None
    deep_cuts: bool = True

    name = "ellipsoid"

    def __post_init__(self) -> None:
        require(self, "level", "None, or a finite number", math.isfinite, optional=True)

    def iteration_limit(self, n: int, rows: int) -> int:
        return 150 * (n + 1) ** 2

    def validate(self, data: Data) -> None:
        dimensions = data.q.shape[-1] - data.sizes[0]
        if dimensions > _MOST_DIMENSIONS:
            raise ValueError(
                f"method='ellipsoid' takes at most {_MOST_DIMENSIONS} more variables than "
                f"equalities, got {dimensions}: it would need about {30 * dimensions**2:,} steps. "
                "Use method='auto'."
            )

    def init(self, task: Task) -> tuple[Model, State]:
        qp, scaling = equilibrate(task.qp)
        xp, sides = qp.xp, sides_of(qp)
        D = xp.maximum(abs(sides.limits), 1.0)
        # Widening by little more than rounding gives volume to a set that has no interior.
        sides = sides._replace(limits=sides.limits + qp.tol.tight * D)
        if task.start is not None:
            slack = sides.limits - sides.signed(qp.rows.times(scaling.scale(task.start).x))
            inside = xp.all((slack > qp.tol.loose) | ~sides.paired, axis=-1)
            D = xp.where(inside[..., None], slack, D)
        centre, axes, dimension = enclosing_ball(qp, sides, D)
        t = centre[..., -1:]
        state = State(
            centre=centre,
            axes=axes,
            log_volume=qp.each(0.0),
            x=xp.where(t > 0, centre[..., :-1] / t, 0.0),
            violation=qp.each(math.inf),
            best=qp.each(math.inf),
            bound=qp.each(-math.inf) if self.level is None else self.level * scaling.cost[..., 0],
            gap=xp.maximum(*(qp.each(0.0) + part for part in task.tolerance[:2])),
            certified=qp.each(False),
            exhausted=qp.each(False),
            polished=from_start(qp, None),
            halted=qp.each(False),
        )
        return Model(qp, scaling, sides, dimension, qp.tol.noise * largest(xp, qp.q)), state

    def step(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        t, x = state.centre[..., -1], state.centre[..., :-1] / state.centre[..., -1:]
        normal, excess = _most_violated(model, state.centre)
        feasible = excess < 0

        Px = qp.P_times(x)
        half = 0.5 * xp.vecdot(x, Px)
        value = xp.where(feasible, half + xp.vecdot(qp.q, x) + model.rounding / t, math.inf)
        violation = xp.where(t > 0, xp.maximum(excess / t, 0.0), math.inf)
        improves = (value < state.best) | (violation < state.violation)
        best = xp.minimum(value, state.best)
        level = best if self.level is None else state.bound

        # The paper's (2.8), with (2.6) for the gradient.
        gradient = backend.join([Px + qp.q, (-half - level)[..., None]])
        cut = backend.matvec(state.axes, xp.where(feasible[..., None], gradient, normal))
        cut_norm = xp.sqrt(xp.vecdot(cut, cut))  # ‖J'g‖
        depth = xp.where(feasible, t * (value - level), excess)

        # f ≥ depth - cut_norm all over the ellipsoid, and t ≥ least_t.
        least_t = t - xp.sqrt(xp.vecdot(state.axes[..., -1], state.axes[..., -1]))
        proved = level + xp.minimum(depth - cut_norm, 0.0) / least_t
        bound = xp.where(feasible & (least_t > 0), xp.maximum(state.bound, proved), state.bound)
        certified = best - bound < state.gap * (1 + abs(best))
        empty = ~(xp.maximum(depth, 0.0) < cut_norm)
        if self.level is not None and not self.deep_cuts:  # the paper goes on, whatever f is
            empty = xp.where(feasible, ~(qp.eps * abs(depth) < cut_norm), empty)
        exhausted = empty | (2 * t - least_t < qp.tol.tight)  # or t is about 0 all over it

        share = xp.maximum(depth / cut_norm, 0.0) if self.deep_cuts else qp.each(0.0)
        state = _enclose(model, state, cut / cut_norm[..., None], share, exhausted)
        return state._replace(
            x=xp.where(improves[..., None], x, state.x),
            violation=xp.minimum(violation, state.violation),
            best=best,
            bound=bound,
            certified=certified,
            exhausted=exhausted,
        )

    def wants_check(self, model: Model, state: State) -> Array:
        return (
            state.certified | state.exhausted
        )  # the cuts yield no multipliers to check on the way

    def review(self, model: Model, state: State) -> State:
        """At the certified stop, polish. Should the check fail, the cuts go on."""

        def polish() -> Candidate:
            qp, x = model.qp, state.x
            guess = repeated_polish.guess_at(qp, Point(x, estimate_multipliers(qp, x)))
            return repeated_polish.solution(qp, guess, _LEAST_POLISH_ROUNDS + model.dimension)

        stops = self.wants_check(model, state)  # with x_tol, checks come at other times too
        return state._replace(
            polished=model.qp.backend.cond(stops, polish, state.polished),
            gap=model.qp.xp.where(stops, _TIGHTENING * state.gap, state.gap),
            certified=model.qp.each(False),
            halted=state.exhausted | (state.gap < model.qp.tol.extended),
        )

    def point(self, model: Model, state: State) -> Point:
        return model.scaling.unscale(Point(state.x, model.qp.origin().w))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        return offers_of(model.qp, model.scaling, state.polished)

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        backend, cost = model.qp.backend, model.scaling.cost
        units = backend.join([model.scaling.columns, backend.full(cost, 1.0)])
        return {
            "centre": state.centre * units,
            "axes": state.axes * units[..., None, :],
            "log_volume": state.log_volume,
            "best": state.best / cost[..., 0],
            "lower_bound": state.bound / cost[..., 0],
        }


def _most_violated(model: Model, centre: Array) -> tuple[Array, Array]:
    """The most violated of the inequalities and t > 0, as a·v < 0: a, and a·centre."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    sides, present, limits = model.sides, model.sides.paired, model.sides.limits
    t, count = centre[..., -1:], qp.rows.count
    excesses = sides.signed(qp.rows.times(centre[..., :-1])) - limits * t
    side = xp.argmax(xp.where(present, excesses, -math.inf), axis=-1)
    row = qp.rows.row(xp.where(side < count, side, side - count), qp.q)
    normal = xp.where((side < count)[..., None], row, -row)
    on_t = (~backend.pick(present, side) | (backend.pick(excesses, side) < -t[..., 0]))[..., None]
    limit = xp.where(on_t, 1.0, backend.pick(limits, side)[..., None])
    a = backend.join([xp.where(on_t, 0.0, normal), -limit])
    return a, xp.vecdot(a, centre)


def _enclose(model: Model, state: State, p: Array, a: Array, exhausted: Array) -> State:
    """The smallest ellipsoid around the part with p·c ≤ -a; for a = 0, (2.9) and (2.10)."""
    backend, xp, N = model.qp.backend, model.qp.xp, model.dimension
    p, a = xp.where(exhausted[..., None], 0.0, p), xp.where(exhausted, 0.0, a)
    along = xp.where(exhausted, 1.0, N * (1 - a) / (N + 1))
    across = xp.where(exhausted | (N < 2), along, N * xp.sqrt((1 - a * a) / (N * N - 1)))
    Jp = backend.vecmat(p, state.axes)
    shrink = (along - across)[..., None] * p
    return state._replace(
        centre=state.centre - ((1 + N * a) / (N + 1))[..., None] * Jp,
        axes=across[..., None, None] * state.axes + shrink[..., None] * Jp[..., None, :],
        log_volume=state.log_volume + xp.log(along) + (N - 1) * xp.log(across),
    )
