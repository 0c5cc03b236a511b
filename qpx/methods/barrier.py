"""The primal logarithmic barrier method of Wang, Liu, Qin and Sun.

Newton's method minimises f(x) - μ Σ log s over the slacks s of the inequalities, while μ falls
to 0. The multipliers are by-products of each Newton system. The slacks start positive whatever
x is, and agree with x from the first full step on, so no interior point need be known.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx.methods.base import Fallback, Method, Rays, Task, require
from qpx.methods.face import Face, no_face, solve_face
from qpx.methods.slacks import Sides, sides_of, to_rows, to_sides
from qpx.numerics.equilibration import Scaling, equilibrate
from qpx_backends import Array

_CENTRED = 0.9  # if no slack changes by more than this share, the full step is dual feasible
_SOLVES = 3  # at most, with one factor
_INFEASIBLE_FRACTION = 0.9  # of the way to the boundary, until the first full step


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    sides: Sides
    least_mu: Array  # (...)


class State(NamedTuple):
    x: Array  # (..., n)
    s: Array  # (..., sides), 1 where absent
    y: Array  # (..., rows), the equalities' multipliers
    z: Array  # (..., sides)
    mu: Array  # (...), for the next step
    last_mu: Array  # (...), that of the step just taken
    length: Array  # (...), of that step
    feasible: Array  # (...)
    face: Face
    halted: Array  # (...)


class Newton(NamedTuple):
    dx: Array
    growth: Array  # (..., sides), ds / s
    y: Array  # the multipliers after a full step
    z: Array
    exists: Array


class Line(NamedTuple):
    """The barrier function along a Newton direction."""

    slope: Array  # (...)
    curvature: Array  # (...), that of f
    growth: Array  # (..., sides)
    mu: Array  # (...)
    searched: Array  # (...), false where the first length is to be taken as it is


@dataclass(frozen=True)
class Barrier(Method[Model, State]):
    """A primal interior method for convex problems: one factorisation a step.

    A warm start strictly inside the inequalities is used as the paper's first point.

    Parameters:
        mu: the first μ; by default it follows from the gradient at the start.
        reduction: the paper's β, in μ ← βμ.
        fraction: the paper's r, the share of the way to the boundary that a step may go.
        armijo: the paper's δ, the share of the predicted decrease that a step must gain.
        recentres: reduce μ only near the central path. Without it, μ falls at every step, as
            in the paper, and `reduction` should be 0.5 or more.
        extrapolates: after a reduction keep the old μ in the Newton matrix for one step.
        cleans_up: every third step, try the exact solution on the face that the point is near.

    >>> import qpx
    >>> gentle = qpx.methods.Barrier(mu=1.0, reduction=0.5)
    >>> qpx.solve([[1.0]], [-2.0], ub=1, method=gentle).x.round(6)
    array([1.])
    """

    mu: float | None = None
    reduction: float = 0.1
    fraction: float = 0.995
    armijo: float = 0.01
    recentres: bool = True
    extrapolates: bool = True
    cleans_up: bool = True

    name = "barrier"
    sparse = True

    def __post_init__(self) -> None:
        require(self, "mu", "None, or above 0", lambda mu: mu > 0, optional=True)
        require(self, "reduction", "between 0 and 1", lambda beta: 0 < beta < 1)
        require(self, "fraction", "between 0 and 1", lambda r: 0 < r < 1)
        require(self, "armijo", "between 0 and 0.5", lambda delta: 0 < delta < 0.5)

    @property
    def steps_between_checks(self) -> int:
        return 3 if self.cleans_up else 1

    def iteration_limit(self, n: int, rows: int) -> int:
        return 300 + math.ceil(-40 / math.log(self.reduction))

    def init(self, task: Task) -> tuple[Model, State]:
        qp, scaling = equilibrate(task.qp)
        xp, sides = qp.xp, sides_of(qp)
        x = qp.origin().x if task.start is None else scaling.there(task.start).x
        values = qp.rows.times(x)
        slack = xp.where(sides.present, sides.limits - to_sides(qp, values), 1.0)
        miss = largest(xp, xp.where(sides.equal, qp.upper - values, 0.0))
        least = xp.min(slack, axis=-1)
        inside = (least > qp.tol.loose) & (task.start is not None)
        slope, curvature = largest(xp, qp.P_times(x) + qp.q), xp.max(qp.P_norms, axis=-1)
        size = xp.maximum(xp.maximum(miss, -least), xp.minimum(slope / (curvature + qp.eps), 1.0))
        size = xp.where(size > qp.eps, size, 1.0)  # a guess at the distance to the solution
        s = xp.where(sides.present & ~inside[..., None], xp.maximum(slack, size[..., None]), slack)
        if self.mu is None:
            mu = size * (slope + size * curvature)
            mu = xp.where(mu > 0, mu, 1.0)
        else:
            mu = self.mu * scaling.cost[..., 0]
        state = State(
            x=x,
            s=s,
            y=qp.origin().w,
            z=xp.where(sides.present, mu[..., None] / s, 0.0),
            mu=mu,
            last_mu=mu,
            length=qp.each(0.0),
            feasible=inside & (miss <= qp.tol.medium),
            face=no_face(qp),
            halted=qp.each(False),
        )
        return Model(qp, scaling, sides, qp.eps**2 * xp.minimum(mu, 1.0)), state

    def step(self, model: Model, state: State) -> State:
        qp, xp, mu = model.qp, model.qp.xp, state.mu
        matrix_mu = state.last_mu if self.extrapolates else mu
        dx, growth, y, z, exists = _newton(model, state, matrix_mu)
        change = largest(xp, growth)

        # The paper's (4), which may here reach 1, and then its Step 2.
        fraction = xp.where(state.feasible, self.fraction, qp.each(_INFEASIBLE_FRACTION))
        length = 1 / xp.maximum(xp.max(-growth, axis=-1) / fraction, 1.0)
        curvature = xp.vecdot(dx, qp.P_times(dx))
        slope = -curvature - matrix_mu * xp.vecdot(growth, growth)  # by Newton's equations
        line = Line(slope, curvature, growth, mu, searched=state.feasible & (change > qp.tol.loose))
        length = _backtrack(qp, line, length, self.armijo)
        centred = (change <= _CENTRED) & (length == 1) & (matrix_mu == mu)

        t = length[..., None]
        reduced = self.reduction * mu
        return state._replace(
            x=state.x + t * dx,
            s=state.s * (1 + t * growth),
            y=y,
            z=z,
            mu=xp.where(centred, reduced, mu) if self.recentres else reduced,
            last_mu=mu,
            length=length,
            feasible=state.feasible | (length == 1),
            halted=~exists | ~(mu > model.least_mu),
        )

    def review(self, model: Model, state: State) -> State:
        if not self.cleans_up:
            return state
        qp = model.qp
        pressing = qp.xp.where(state.z > state.s, state.z, 0.0)
        return state._replace(face=solve_face(qp, Point(state.x, state.y + to_rows(qp, pressing))))

    def point(self, model: Model, state: State) -> Point:
        return model.scaling.back(Point(state.x, state.y + to_rows(model.qp, state.z)))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        if self.cleans_up:
            yield model.scaling.back(state.face.point)
            yield Fallback(lambda: Rays(*model.scaling.back(state.face.ray)))

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        qp, xp, cost = model.qp, model.qp.xp, model.scaling.cost[..., 0]
        present = model.sides.present
        units = xp.where(present, abs(to_sides(qp, model.scaling.rows)), 1.0)
        f = xp.vecdot(state.x, 0.5 * qp.P_times(state.x) + qp.q)
        return {
            "mu": state.last_mu / cost,
            "barrier": (f - state.last_mu * xp.sum(xp.log(state.s / units), axis=-1)) / cost,
            "step_length": state.length,
            "complementarity": xp.vecdot(state.s, state.z) / cost,
            "multipliers": self.point(model, state).w,
        }


def _newton(model: Model, state: State, matrix_mu: Array) -> Newton:
    """The paper's (3), for the barrier function and with the constraints.

    A little give in each row, δ times the change of its multiplier, keeps the system definite
    when rows depend on each other or leave no interior. Further solves take it back if they can.
    """
    qp, xp, (equal, present, _) = model.qp, model.qp.xp, model.sides
    s, count, delta = state.s, qp.rows.count, qp.tol.medium
    target = state.mu[..., None] / s
    softness = s * s / matrix_mu[..., None]  # the inverse of the barrier's curvature
    stiffness = xp.where(present, 1 / (softness + delta), 0.0)
    weights = xp.where(equal, 1 / delta, stiffness[..., :count] + stiffness[..., count:])
    factor = kkt.factor(qp, qp.backend.full(qp.q, qp.eps), weights, margin=8 * qp.eps)

    def solve(system: tuple, last: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        (qp, (equal, _, limits), factor, s, target, softness, stiffness) = system
        x, y, z, solves = last
        values = qp.rows.times(x)
        pull = stiffness * (limits - to_sides(qp, values) - s - softness * (target - z))
        dual = -(qp.P_times(x) + qp.q + qp.rows.transposed_times(y + to_rows(qp, z - pull)))
        dx, dw = kkt.solve(qp, factor, dual, xp.where(equal, qp.upper - values, 0.0))
        dy, dz = xp.where(equal, dw, 0.0), stiffness * to_sides(qp, qp.rows.times(dx)) - pull
        give = delta * xp.maximum(largest(xp, dy), largest(xp, dz))
        settled = give <= qp.tol.tight * largest(xp, values)
        return x + dx, y + dy, z + dz, xp.where(settled, _SOLVES, solves + 1)

    x, y, z, _ = qp.backend.while_loop(
        lambda _, last: last[3] < _SOLVES,
        solve,
        (qp, model.sides, factor, s, target, softness, stiffness),
        (state.x, state.y, state.z, qp.each(0)),
    )
    growth = xp.where(present, softness * (target - z) / s, 0.0)
    return Newton(x - state.x, growth, y, z, factor.exists)


def _backtrack(qp: QP, line: Line, length: Array, armijo: float) -> Array:
    """Halve until Armijo's test holds. The change is formed so that no large terms cancel."""
    xp, eps = qp.xp, qp.eps

    def gains_too_little(line: Line, t: Array) -> Array:
        moved = t[..., None] * line.growth
        bend = 0.5 * t**2 * line.curvature + line.mu * xp.sum(moved - xp.log1p(moved), axis=-1)
        return line.searched & (t * line.slope + bend > armijo * t * line.slope) & (t > eps)

    return qp.backend.while_loop(gains_too_little, lambda _, t: 0.5 * t, line, length)
