"""A proximal primal-dual interior-point method with Mehrotra's corrector."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qpx import kkt
from qpx.methods.base import Method, Rays, Task
from qpx.qp import QP, Point
from qpx.reformulations.equilibration import Scaling, equilibrate
from qpx_backends import Array


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    equal: Array  # (..., rows)
    present: Array  # (..., 2 rows), the finite sides of the inequalities, upper ones first
    limits: Array  # (..., 2 rows)


class State(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    change: Point
    halted: Array


@dataclass(frozen=True)
class InteriorPoint(Method):
    """Takes every convex problem."""

    name = "interior-point"
    takes_soft_rows = True

    def iteration_limit(self, n: int, rows: int) -> int:
        return 100

    def init(self, task: Task) -> tuple[Model, State]:
        qp, scaling = equilibrate(task.qp)
        backend, xp = qp.backend, qp.xp
        equal = qp.lower == qp.upper
        limits = backend.join([qp.upper, -qp.lower])
        present = (limits < math.inf) & ~backend.join([equal, equal])
        model = Model(qp, scaling, equal, present, xp.where(present, limits, 0.0))
        zero = qp.origin()
        s = xp.maximum(model.limits, 1.0)
        return model, State(zero.x, zero.w, s, xp.where(present, 1 / s, 0.0), zero, qp.each(False))

    def step(self, model: Model, state: State) -> State:
        qp, _, equal, present, limits = model
        backend, xp, r = qp.backend, qp.xp, qp.rows.count
        x, y, s, z, _, _ = state
        delta = math.sqrt(qp.eps)
        values = qp.rows.times(x)
        dual = -(qp.P_times(x) + qp.q + qp.rows.transposed_times(y + z[..., :r] - z[..., r:]))
        miss = xp.where(equal, qp.upper - values, 0.0)
        slack = xp.where(present, limits - backend.join([values, -values]) - s, 0.0)
        side = z / (s + delta * z)
        weights = xp.where(equal, 1 / delta, side[..., :r] + side[..., r:])
        factor = kkt.factor(qp, backend.full(qp.q, delta), weights)

        def newton(target: Array) -> tuple[Array, Array, Array, Array, Array]:
            pull = xp.where(present, (z * slack - target) / (s + delta * z), 0.0)
            pushed = dual + qp.rows.transposed_times(pull[..., :r] - pull[..., r:])
            dx, dw = kkt.solve(qp, factor, pushed, miss)
            moved = qp.rows.times(dx)
            dz = side * backend.join([moved, -moved]) - pull
            ds = xp.where(present, (target - s * dz) / z, 0.0)
            shrink = xp.max(xp.where(present, xp.maximum(-ds / s, -dz / z), 0.0), axis=-1)
            return dx, xp.where(equal, dw, 0.0), ds, dz, shrink[..., None]

        count = xp.maximum(xp.sum(xp.astype(present, x.dtype), axis=-1), 1.0)[..., None]
        gap = xp.maximum(xp.vecdot(s, z)[..., None], qp.eps**2)
        _, _, ds, dz, shrink = newton(-s * z)
        t = 1 / xp.maximum(shrink, 1.0)
        sigma = xp.minimum(xp.vecdot(s + t * ds, z + t * dz)[..., None] / gap, 1.0) ** 3
        dx, dy, ds, dz, shrink = newton(sigma * gap / count - s * z - ds * dz)
        t = 1 / xp.maximum(shrink / 0.99, 1.0)
        change = Point(dx, dy + dz[..., :r] - dz[..., r:])
        return State(x + t * dx, y + t * dy, s + t * ds, z + t * dz, change, ~factor.exists)

    def point(self, model: Model, state: State) -> Point:
        r = model.qp.rows.count
        return model.scaling.back(Point(state.x, state.y + state.z[..., :r] - state.z[..., r:]))

    def rays(self, model: Model, state: State) -> Rays:
        return Rays(*model.scaling.back(state.change))
