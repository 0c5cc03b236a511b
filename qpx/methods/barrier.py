"""The primal logarithmic barrier method of Wang, Liu, Qin and Sun.

Newton's method minimises f(x) - μ Σ log s over the slacks s of the inequalities, while μ falls
to 0. The multipliers are by-products of each Newton system. The slacks start positive whatever
x is, and agree with x from the first full step on, so no interior point need be known.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.base import Fallback, Method, Task, require
from qpx.methods.polished import offers_of
from qpx.numerics import krylov, repeated_polish
from qpx.numerics.equilibration import Scaling, equilibrate
from qpx.numerics.newton import newton_at, residuals_at
from qpx.numerics.sides import Iterate, Sides, sides_of
from qpx_backends import Array

_CENTRED = 0.9  # if no slack changes by more than this share, the full step is dual feasible
_INFEASIBLE_FRACTION = 0.9  # of the way to the boundary, until the first full step
_MARGIN = 8  # times eps: the share of the diagonal that is added before factoring
_POLISH_ROUNDS = 2


class Model(NamedTuple):
    sides: Sides  # of the equilibrated problem
    scaling: Scaling
    least_mu: Array  # (...), eps²: a degenerate slack is √μ, and then at rounding level


class State(NamedTuple):
    iterate: Iterate  # its z is that of a full step
    mu: Array  # (...), for the next step
    last_mu: Array  # (...), that of the step just taken
    length: Array  # (...), of that step
    feasible: Array  # (...)
    halted: Array  # (...)


class Line(NamedTuple):
    """The barrier function along a Newton direction."""

    slope: Array  # (...)
    curvature: Array  # (...), that of f
    growth: Array  # (..., sides), ds / s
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
        cleans_up: every third step, polish: try the exact solution on the rows that seem active.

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
        x = qp.origin().x if task.start is None else scaling.scale(task.start).x
        slack = sides.limits - sides.signed(qp.rows.times(x))
        miss = largest(xp, xp.where(sides.present & ~sides.paired, slack, 0.0))  # of the equalities
        least = xp.min(xp.where(sides.paired, slack, 1.0), axis=-1)
        inside = (least > qp.tol.loose) & (task.start is not None)
        slope, curvature = largest(xp, qp.P_times(x) + qp.q), xp.max(qp.P_norms, axis=-1)
        size = xp.maximum(xp.maximum(miss, -least), xp.minimum(slope / (curvature + qp.eps), 1.0))
        size = xp.where(size > qp.eps, size, 1.0)  # a guess at the distance to the solution
        s = xp.where(inside[..., None], slack, xp.maximum(slack, size[..., None]))
        if self.mu is None:
            mu = size * (slope + size * curvature)
            mu = xp.where(mu > 0, mu, 1.0)
        else:
            mu = self.mu * scaling.cost[..., 0]
        state = State(
            iterate=Iterate(x, *(xp.where(sides.paired, v, 0.0) for v in (s, mu[..., None] / s))),
            mu=mu,
            last_mu=mu,
            length=qp.each(0.0),
            feasible=inside & (miss <= qp.tol.medium),
            halted=qp.each(False),
        )
        return Model(sides, scaling, qp.eps**2 * xp.minimum(mu, 1.0)), state

    def step(self, model: Model, state: State) -> State:
        qp, xp, (x, s, z), mu = model.sides.qp, model.sides.qp.xp, state.iterate, state.mu
        matrix_mu = state.last_mu if self.extrapolates else mu
        (dx, ds, dz), exists = _direction(model.sides, state.iterate, mu, matrix_mu)
        growth = xp.where(model.sides.paired, ds / s, 0.0)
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
        return State(
            iterate=Iterate(x + t * dx, s + t * ds, z + dz),
            mu=xp.where(centred, reduced, mu) if self.recentres else reduced,
            last_mu=mu,
            length=length,
            feasible=state.feasible | (length == 1),
            halted=~exists | ~(mu > model.least_mu),
        )

    def point(self, model: Model, state: State) -> Point:
        return model.scaling.unscale(model.sides.point(state.iterate))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        if not self.cleans_up:
            return
        sides, qp, (x, s, z) = model.sides, model.sides.qp, state.iterate
        w = sides.net(qp.xp.where(sides.paired & (z <= s), 0.0, z))
        polished = repeated_polish.solution(
            qp, repeated_polish.guess_at(qp, Point(x, w)), _POLISH_ROUNDS
        )
        yield from offers_of(qp, model.scaling, polished)

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        sides, qp, xp, (x, s, z) = model.sides, model.sides.qp, model.sides.qp.xp, state.iterate
        cost = model.scaling.cost[..., 0]
        unscaled = xp.where(sides.paired, s / abs(sides.signed(model.scaling.rows)), 1.0)
        f = xp.vecdot(x, 0.5 * qp.P_times(x) + qp.q)
        return {
            "mu": state.last_mu / cost,
            "barrier": (f - state.last_mu * xp.sum(xp.log(unscaled), axis=-1)) / cost,
            "step_length": state.length,
            "complementarity": xp.vecdot(s, z) / cost,
            "multipliers": self.point(model, state).w,
        }


def _direction(
    sides: Sides, iterate: Iterate, mu: Array, matrix_mu: Array
) -> tuple[Iterate, Array]:
    """The paper's (3), for the barrier function and with the constraints; and whether it exists.

    It is the primal-dual step with μ/s in place of z in the matrix, so that z + dz is
    μ/s - (μ/s²) ds whatever z is. z only centres the dual regularisation.
    """
    qp, (_, s, z) = sides.qp, iterate
    newton = newton_at(sides, iterate._replace(z=matrix_mu[..., None] / s))
    delta, margin = (qp.each(size)[..., None] for size in (qp.tol.medium, _MARGIN * qp.eps))
    system = newton.factored(krylov.Regularisation(qp.backend.full(qp.q, qp.eps), delta, margin))
    residuals, aim = residuals_at(sides, iterate), mu[..., None] * newton.over_s - z
    rhs = newton.right_side(residuals.primal, residuals.dual, newton.ratio * aim)
    # The line search takes the equations to hold, so they are solved more exactly than usual.
    goal = newton.goal(residuals, inexact=(qp.tol.medium, qp.tol.medium))
    move, _ = krylov.solve(system, rhs.reduced, goal)
    return newton.direction(rhs, move), system.factor.exists


def _backtrack(qp: QP, line: Line, length: Array, armijo: float) -> Array:
    """Halve until Armijo's test holds. The change is formed so that no large terms cancel."""
    xp, eps = qp.xp, qp.eps

    def gains_too_little(line: Line, t: Array) -> Array:
        moved = t[..., None] * line.growth
        of_barrier = line.mu * xp.sum(moved - xp.log1p(moved), axis=-1)
        change = t * line.slope + 0.5 * t**2 * line.curvature + of_barrier
        return line.searched & (change > armijo * t * line.slope) & (t > eps)

    return qp.backend.while_loop(gains_too_little, lambda _, t: 0.5 * t, line, length)
