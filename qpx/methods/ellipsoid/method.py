"""The ellipsoid method: the cut, the next ellipsoid, and the lower bound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.inputs.data import Data
from qpx.methods.base import Fallback, Method, Rays, Task, require
from qpx.methods.ellipsoid.multipliers import estimate_multipliers
from qpx.methods.ellipsoid.projective import enclosing_ball
from qpx.methods.face import Face, no_face, solve_face
from qpx.methods.slacks import Sides, sides_of, to_sides
from qpx.numerics.equilibration import Scaling, equilibrate
from qpx_backends import Array

_MOST_DIMENSIONS = 128
_TIGHTENING = 1e-3


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    sides: Sides
    dimension: Array  # (...), N
    rounding: Array  # (...), added to f, so that noise cannot lure the centre to infinity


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
    spent: Array  # (...), whether no further cut is possible
    face: Face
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
        sides = sides._replace(limits=sides.limits + qp.eps**0.8 * D)
        if task.start is not None:
            slack = sides.limits - to_sides(qp, qp.rows.times(scaling.there(task.start).x))
            inside = xp.all((slack > qp.tol.loose) | ~sides.present, axis=-1)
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
            spent=qp.each(False),
            face=no_face(qp),
            halted=qp.each(False),
        )
        return Model(qp, scaling, sides, dimension, qp.tol.noise * largest(xp, qp.q)), state

    def step(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        t, x = state.centre[..., -1], state.centre[..., :-1] / state.centre[..., -1:]
        wall, excess = _worst_wall(model, state.centre)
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
        cut = backend.matvec(state.axes, xp.where(feasible[..., None], gradient, wall))
        reach = xp.sqrt(xp.vecdot(cut, cut))
        depth = xp.where(feasible, t * (value - level), excess)

        # f ≥ depth - reach all over the ellipsoid, and t ≥ least_t.
        least_t = t - xp.sqrt(xp.vecdot(state.axes[..., -1], state.axes[..., -1]))
        proved = level + xp.minimum(depth - reach, 0.0) / least_t
        bound = xp.where(feasible & (least_t > 0), xp.maximum(state.bound, proved), state.bound)
        certified = best - bound < state.gap * (1 + abs(best))
        empty = ~(xp.maximum(depth, 0.0) < reach)
        if self.level is not None and not self.deep_cuts:  # the paper goes on, whatever f is
            empty = xp.where(feasible, ~(qp.eps * abs(depth) < reach), empty)
        spent = empty | (2 * t - least_t < qp.tol.tight)  # or all that is left is at infinity

        share = xp.maximum(depth / reach, 0.0) if self.deep_cuts else qp.each(0.0)
        state = _enclose(model, state, cut / reach[..., None], share, spent)
        return state._replace(
            x=xp.where(improves[..., None], x, state.x),
            violation=xp.minimum(violation, state.violation),
            best=best,
            bound=bound,
            certified=certified,
            spent=spent,
        )

    def wants_check(self, model: Model, state: State) -> Array:
        return state.certified | state.spent  # the cuts yield no multipliers to check on the way

    def review(self, model: Model, state: State) -> State:
        """At the certified stop, find multipliers. Should the check fail, the cuts go on."""

        def finish() -> Face:
            guess = Point(state.x, estimate_multipliers(model.qp, state.x))
            return solve_face(model.qp, guess, corrections=model.dimension)

        stops = self.wants_check(model, state)  # with x_tol, checks come at other times too
        return state._replace(
            face=model.qp.backend.cond(stops, finish, state.face),
            gap=model.qp.xp.where(stops, _TIGHTENING * state.gap, state.gap),
            certified=model.qp.each(False),
            halted=state.spent | (state.gap < model.qp.eps**2),
        )

    def point(self, model: Model, state: State) -> Point:
        return model.scaling.back(Point(state.x, model.qp.origin().w))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        yield model.scaling.back(state.face.point)
        yield Fallback(lambda: Rays(*model.scaling.back(state.face.ray)))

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


def _worst_wall(model: Model, centre: Array) -> tuple[Array, Array]:
    """The most violated of the inequalities and t > 0, as wall·v < 0; and wall·centre."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    _, present, limits = model.sides
    t, count = centre[..., -1:], qp.rows.count
    excesses = to_sides(qp, qp.rows.times(centre[..., :-1])) - limits * t
    side = xp.argmax(xp.where(present, excesses, -math.inf), axis=-1)
    row = qp.rows.row(xp.where(side < count, side, side - count), qp.q)
    normal = xp.where((side < count)[..., None], row, -row)
    on_t = (~backend.pick(present, side) | (backend.pick(excesses, side) < -t[..., 0]))[..., None]
    limit = xp.where(on_t, 1.0, backend.pick(limits, side)[..., None])
    wall = backend.join([xp.where(on_t, 0.0, normal), -limit])
    return wall, xp.vecdot(wall, centre)


def _enclose(model: Model, state: State, p: Array, a: Array, spent: Array) -> State:
    """The smallest ellipsoid around the part with p·c ≤ -a; for a = 0, (2.9) and (2.10)."""
    backend, xp, N = model.qp.backend, model.qp.xp, model.dimension
    p, a = xp.where(spent[..., None], 0.0, p), xp.where(spent, 0.0, a)
    along = xp.where(spent, 1.0, N * (1 - a) / (N + 1))
    across = xp.where(spent | (N < 2), along, N * xp.sqrt((1 - a * a) / (N * N - 1)))
    Jp = backend.vecmat(p, state.axes)
    shrink = (along - across)[..., None] * p
    return state._replace(
        centre=state.centre - ((1 + N * a) / (N + 1))[..., None] * Jp,
        axes=across[..., None, None] * state.axes + shrink[..., None] * Jp[..., None, :],
        log_volume=state.log_volume + xp.log(along) + (N - 1) * xp.log(across),
    )
