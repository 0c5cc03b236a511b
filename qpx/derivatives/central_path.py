"""From a solution to the point of the central path with complementarity κ, by Newton's method.

The step is that of `numerics.newton`. Its KKT system is solved as the derivative's is, in the
caller's units, since the centre must be exact even if equalities are nearly dependent.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point, from_data, largest
from qpx.derivatives.least_squares import least_squares
from qpx.derivatives.refinement import ROUNDING, equations_at, refine
from qpx.inputs.data import Data
from qpx.numerics.newton import newton_at, residuals_at
from qpx.numerics.sides import Iterate, Sides, sides_of
from qpx_backends import Array, Output, Program
from qpx_backends.base import Operations

_MOST_STEPS = 60
_SHORT = 0.1  # a step that changes no slack or multiplier by this share is near the centre

Pair = tuple[Array, Array]  # (..., rows) for the upper sides, and the same for the lower ones
Start = tuple[Data, Point, Array, float]


class Centre(NamedTuple):
    """A central point. `slack` and `excess` are 0 where a row has no such side."""

    x: Array
    w: Array
    slack: Pair
    excess: Pair


class _Model(NamedTuple):
    sides: Sides
    kappa: float  # a `Setting`
    schur: Array  # (..., rows), as in `JacobiScaling`


class _State(NamedTuple):
    iterate: Iterate
    change: Array  # the largest relative change of s or z that the last full step would have made
    steps: Array
    running: Array


def _centre(backend: Operations, inputs: Start, _: None) -> Centre:
    xp, (data, point, usable, kappa) = backend.xp, inputs
    model = _model(from_data(backend, data), point, 1.0 * kappa)  # a plain float, for NumPy
    sides, qp, start = model.sides, model.sides.qp, _start(model, point)
    first = _State(start, qp.each(math.inf), qp.each(0), usable > 0)
    end = backend.while_loop(lambda _, state: state.running, _step, model, first)
    # If the solutions are unbounded there is no centre, and the slacks have diverged.
    growth = xp.max(xp.where(sides.paired, end.iterate.s / start.s, 0.0), axis=-1)
    centre = backend.select((end.change < _SHORT) & (growth * qp.eps < 1), end.iterate, start)
    x, w, s = (xp.where(usable[..., None] > 0, v, 0.0) for v in (*sides.point(centre), centre.s))
    excess = 0 * s if qp.penalty is None else sides.of_excesses(s)
    return Centre(x, w, sides.halves(s), sides.halves(excess))


@dataclass(frozen=True)
class Centring(Program):
    """From (data, solution, usable as 1.0 or 0.0, κ) to a `Centre`."""

    stages = (_centre,)

    def general(self, inputs: Start) -> Start:
        return inputs[0].general(), *inputs[1:]

    def layout(self, inputs: Start) -> tuple[Any, ...]:
        x, w = (Output((part.shape[-1],)) for part in inputs[1])
        return Centre._make([x, w, (w, w), (w, w)])


def _model(qp: QP, point: Point, kappa: float) -> _Model:
    """A row of zeros gets no sides, since no step could change its slack."""
    xp = qp.xp
    slack_ratio = xp.where(qp.is_equality, qp.backend.full(point.w, 0.0), math.inf)
    schur = equations_at(qp, point, slack_ratio, kappa).scaling.schur
    lower, upper = xp.where(schur > 0, qp.lower, -math.inf), xp.where(schur > 0, qp.upper, math.inf)
    return _Model(sides_of(qp._replace(lower=lower, upper=upper)), kappa, schur)


def _start(model: _Model, point: Point) -> Iterate:
    """Give each pair the product κ as if its row were alone, so that s - schur z stays as it is."""
    sides, kappa = model.sides, model.kappa
    qp, xp, join = sides.qp, sides.qp.xp, sides.qp.backend.join
    schur, w = join([model.schur, model.schur]), sides.signed(point.w)
    slack = sides.limits - sides.signed(qp.rows.times(point.x))

    def multiplier(s: Array, z: Array) -> Array:
        """The positive root of κ/z - schur z = difference, formed without cancellation."""
        difference = xp.maximum(s, 0.0) - schur * z
        larger = 0.5 * (abs(difference) + xp.sqrt(difference * difference + 4 * kappa * schur))
        return xp.where(difference > 0, kappa / larger, larger / schur)

    z = multiplier(slack, xp.maximum(w, 0.0))
    if qp.penalty is not None:
        penalty = join([qp.penalty, qp.penalty])
        v = multiplier(-slack, penalty - xp.maximum(w, 0.0))
        fit = xp.where(sides.of_excesses(sides.paired), penalty / (z + v), 1.0)
        z, w = join([fit * z, fit * v]), join([xp.where(sides.present, w, 0.0), 0 * w])
    else:
        w = xp.where(sides.present, w, 0.0)
    return Iterate(point.x, xp.where(sides.paired, kappa / z, 0.0), xp.where(sides.paired, z, w))


def _step(model: _Model, state: _State) -> _State:
    (sides, kappa, schur), (iterate, last_change, steps, running) = model, state
    qp, xp, newton = sides.qp, sides.qp.xp, newton_at(sides, iterate)
    primal, dual, *_ = residuals_at(sides, iterate)
    rhs = newton.right_side(primal, dual, kappa * newton.over_z - iterate.s)

    # The floor keeps steps finite where the feasible set has no interior.
    equal = newton.included & (newton.diagonal == 0)
    slack_ratio = xp.where(equal, 0.0, xp.maximum(newton.diagonal, qp.tol.medium * schur))
    slack_ratio = xp.where(newton.included, slack_ratio, math.inf)
    equations = equations_at(qp, sides.point(iterate), slack_ratio, kappa)
    # An inexact step will do, unless it could violate equalities that are nearly dependent.
    goal = xp.where(xp.any(equal, axis=-1), ROUNDING * qp.eps, qp.each(0.01 * qp.tol.medium))
    reduced = equations.masked(rhs.reduced)
    move, converged = refine(equations, reduced, goal, running)
    move = qp.backend.cond(
        running & ~converged, lambda: least_squares(equations, reduced, goal), move
    )
    dx, ds, dz = direction = newton.direction(rhs, move)
    iterate = iterate.moved(direction, newton.damped_length(direction))

    # Convergence is quadratic, so a tiny step leaves only rounding, and a short one that is no
    # shorter than the last is rounding.
    change = xp.maximum(largest(xp, ds * newton.over_s), largest(xp, dz * newton.over_z))
    stalled = (change < _SHORT) & (change > 0.7 * last_change)
    running = (change > qp.tol.small) & ~stalled & (steps + 1 < _MOST_STEPS)
    finite, stepped = (
        xp.isfinite(change + largest(xp, dx)),
        _State(iterate, change, steps + 1, running),
    )
    return qp.backend.select(finite, stepped, state._replace(running=qp.each(False)))
