"""From a solution to the point of the central path with complementarity κ, by Newton's method.

Each finite limit of a row is a side, with a multiplier z and a gap: the distance from Cx to it.

    gap = slack - excess,   slack z = κ,   excess (penalty - z) = κ

A hard side has no excess. A hard row whose limits are equal has no sides, and holds exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point, from_data, largest
from qpx.derivatives.krylov import least_squares
from qpx.derivatives.refinement import ROUNDING, equations_at, refine
from qpx.inputs.data import Data
from qpx_backends import Array, Output
from qpx_backends.base import Operations

_MOST_STEPS = 60
_TO_BOUNDARY = 0.99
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
    qp: QP
    kappa: float  # a `Setting`
    schur: Array  # (..., rows), as in `Scaling`
    equal: Array  # (..., rows)
    present: Array  # (..., 2, rows), the upper sides and then the lower ones
    soft: Array  # (..., 2, rows)


class _State(NamedTuple):
    x: Array
    y: Array  # (..., rows), the multipliers of the rows that hold exactly
    z: Array  # (..., 2, rows), like the next three; all stay positive, even where unused
    slack: Array
    room: Array  # penalty - z, kept apart since it may be tiny
    excess: Array
    stride: Array  # the largest relative change that the last full step would have made
    steps: Array
    running: Array


@dataclass(frozen=True)
class Centring:
    """The `Program` from (data, solution, usable as 1.0 or 0.0, κ) to a `Centre`."""

    observed = False
    fusable = True

    @property
    def stages(self) -> tuple[Callable[..., Centre]]:
        return (self._centre,)

    def layout(self, inputs: Start) -> tuple[Any, ...]:
        x, w = (Output((part.shape[-1],)) for part in inputs[1])
        return Centre._make([x, w, (w, w), (w, w)])

    def _centre(self, backend: Operations, inputs: Start, _: None) -> Centre:
        xp, (data, point, usable, kappa) = backend.xp, inputs
        model = _model(
            from_data(backend, data), point, 1.0 * kappa
        )  # no subclass of float, for NumPy
        start = self._start(model, point, usable > 0)
        end = backend.while_loop(lambda _, state: state.running, self._step, model, start)
        # If the solutions are unbounded there is no centre, and Newton's method has run away.
        growth = xp.max(largest(xp, end.slack / start.slack), axis=-1)
        end = backend.select((end.stride < _SHORT) & (growth * model.qp.eps < 1), end, start)

        def pair(mask: Array, sides: Array) -> Pair:
            kept = xp.where(mask & (usable > 0)[..., None, None], sides, 0.0)
            return kept[..., 0, :], kept[..., 1, :]

        x, w = (xp.where(usable[..., None] > 0, v, 0.0) for v in (end.x, _multipliers(model, end)))
        return Centre(x, w, pair(model.present, end.slack), pair(model.soft, end.excess))

    def _start(self, model: _Model, point: Point, usable: Array) -> _State:
        """Open each complementary pair to the product κ, as if its row were alone."""
        qp, xp, kappa = model.qp, model.qp.xp, model.kappa
        gap, z = _gaps(qp, point.x), xp.maximum(_signed(qp, point.w), 0.0)
        schur = model.schur[..., None, :]

        def opened(mask: Array, distance: Array, force: Array) -> Array:
            lead = distance - schur * force
            larger = 0.5 * (abs(lead) + xp.sqrt(lead * lead + 4 * kappa * schur))
            return xp.where(mask, xp.where(lead > 0, larger, kappa * schur / larger), kappa)

        penalty = math.inf if qp.penalty is None else qp.penalty[..., None, :]
        slack = opened(model.present, xp.maximum(gap, 0.0), z)
        excess = opened(model.soft, xp.maximum(-gap, 0.0), penalty - z)
        z, room = kappa / slack, kappa / excess
        fit = xp.where(model.soft, penalty / (z + room), 1.0)
        z, room = fit * z, fit * room
        y = xp.where(model.equal, point.w, 0.0)
        return _State(
            point.x, y, z, kappa / z, room, kappa / room, qp.each(math.inf), qp.each(0), usable
        )

    def _step(self, model: _Model, state: _State) -> _State:
        qp, kappa, schur, equal, present, soft = model
        xp, (x, y, z, slack, room, excess, last_stride, steps, running) = qp.xp, state

        # With slack and excess eliminated, dz = weight * (miss + the change in ±Cx). The floor
        # keeps steps finite where the feasible set has no interior.
        floor = qp.tol.medium * schur[..., None, :]
        ratio = xp.maximum(slack / z + xp.where(soft, excess / room, 0.0), floor)
        weight = xp.where(present, 1 / ratio, 0.0)
        gaps = _gaps(qp, x)
        miss = xp.where(present, kappa / z - xp.where(soft, kappa / room, 0.0) - gaps, 0.0)
        total = xp.sum(weight, axis=-2)
        slack_ratio = xp.where(equal, 0.0, 1 / total)
        mean_miss = xp.where(total > 0, _net(weight * miss) / total, 0.0)
        here = Point(x, _multipliers(model, state))
        dual = -(qp.P_times(x) + qp.q + qp.rows.transposed_times(here.w))
        rhs = Point(dual, xp.where(equal, gaps[..., 0, :], -mean_miss))
        # A rough step will do, unless it could leave equalities that are nearly dependent.
        rough, exact = qp.each(0.01 * qp.tol.medium), ROUNDING * qp.eps
        goal = xp.where(xp.any(equal, axis=-1), exact, rough)
        equations = equations_at(qp, here, slack_ratio, kappa)
        rhs = equations.masked(rhs)
        refined, converged = refine(equations, rhs, goal, running)
        pending = running & ~converged
        dx, dw = qp.backend.cond(pending, lambda: least_squares(equations, rhs, goal), refined)
        moved = xp.where(total > 0, dw / total, 0.0) - mean_miss
        dz = weight * (miss + _signed(qp, moved))
        droom = xp.where(soft, -dz, 0.0)
        dslack = xp.where(present, (kappa - slack * (z + dz)) / z, 0.0)
        dexcess = xp.where(soft, (kappa - excess * (room + droom)) / room, 0.0)

        positive, changes = (z, slack, room, excess), (dz, dslack, droom, dexcess)
        fall, stride = qp.each(0.0), qp.each(0.0)
        for value, change in zip(positive, changes, strict=True):
            fall = xp.maximum(fall, xp.max(xp.max(-change / value, axis=-1), axis=-1))
            stride = xp.maximum(stride, xp.max(largest(xp, change / value), axis=-1))
        length = (_TO_BOUNDARY / xp.maximum(fall, _TO_BOUNDARY))[..., None]
        z, slack, room, excess = (
            value + length[..., None] * change
            for value, change in zip(positive, changes, strict=True)
        )
        # Convergence is quadratic, so a tiny step leaves only rounding, and a short one that is
        # no shorter than the last is rounding.
        stalled = (stride < _SHORT) & (stride > 0.7 * last_stride)
        running = (stride > qp.eps**0.4) & ~stalled & (steps + 1 < _MOST_STEPS)
        x, y = x + length * dx, y + length * xp.where(equal, dw, 0.0)
        stepped = _State(x, y, z, slack, room, excess, stride, steps + 1, running)
        sound = xp.isfinite(stride + largest(xp, dx))
        return qp.backend.select(sound, stepped, state._replace(running=qp.each(False)))


def _model(qp: QP, point: Point, kappa: float) -> _Model:
    penalty = qp.backend.full(qp.upper, math.inf) if qp.penalty is None else qp.penalty
    equal = (qp.lower == qp.upper) & (penalty == math.inf)
    slack_ratio = qp.xp.where(equal, qp.backend.full(point.w, 0.0), math.inf)
    schur = equations_at(qp, point, slack_ratio, kappa).scaling.schur
    counts = (schur > 0) & (penalty > 0)
    present = (abs(_gaps(qp, point.x)) < math.inf) & (counts & ~equal)[..., None, :]
    soft = present & (penalty < math.inf)[..., None, :]
    return _Model(qp, kappa, schur, counts & equal, present, soft)


def _signed(qp: QP, values: Array) -> Array:
    """(..., rows) -> (..., 2, rows), as each side sees it."""
    return qp.xp.stack([values, -values], axis=-2)


def _net(sides: Array) -> Array:
    """The transpose of `_signed`."""
    return sides[..., 0, :] - sides[..., 1, :]


def _gaps(qp: QP, x: Array) -> Array:
    values = qp.rows.times(x)
    return qp.xp.stack([qp.upper - values, values - qp.lower], axis=-2)


def _multipliers(model: _Model, state: _State) -> Array:
    return state.y + _net(model.qp.xp.where(model.present, state.z, 0.0))
