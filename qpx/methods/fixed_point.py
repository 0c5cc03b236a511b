"""The smoothed fixed-point iteration of Wang, Shi, Ruan and Gao.

With u = (x, w) the optimality conditions are a complementarity problem for the monotone map
F(u) = Mu + (q, 0) = (Px + q + C'w, -Cx), and its solutions are the fixed points of
u -> T(u - rF(u)). T enforces the signs, with the softplus θ_p in place of max(t, 0). Bounds stay
with x, as the paper's x ≥ 0 does. A step is a few matrix-vector products.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.methods.base import Method, Rays, Task
from qpx.methods.parameters import require
from qpx.qp import QP, Point, largest
from qpx.reformulations.equilibration import Scaling, equilibrate
from qpx.reformulations.face import Face, no_face, solve_face
from qpx_backends import Array

_POWER_STEPS = 30
_RESTART_GAIN = 0.2  # restart once the residual has fallen to this share,
_RESTART_SHARE = 0.36  # or once the cycle is this share of all steps


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    lower: Array  # (..., n + dense rows), the bounds on x, then the limits of A and G
    upper: Array
    r: Array  # (..., 1)


class State(NamedTuple):
    u: Array  # (..., n + dense rows)
    p: Array  # (..., 1)
    total: Array  # the sum of this cycle's trial points
    cycle: Array  # (...), the steps since the last restart
    earlier: Array  # (...), the steps before it
    benchmark: Array  # (...), the residual at that restart
    face: Face
    halted: Array  # (...)


@dataclass(frozen=True)
class FixedPoint(Method):
    """A first-order method for convex problems. Steps are cheap; their number grows with the
    condition number.

    Parameters:
        step_size: the paper's r; by default 0.9 / ‖M‖₂.
        smoothing, decay: the paper's p₀ and l, in p ← l·p.
        extragradient: evaluate F at a trial point. Without it, singular P may not converge.
        restarts: restart now and then from the average of the trial points.
        cleans_up: at each restart, try the exact solution on the current face. This is the
            only factorisation, and it never changes the iterates.
        equilibrates: scale the problem first. r and p then refer to the scaled problem.

    >>> import qpx
    >>> plain = qpx.methods.FixedPoint(step_size=0.5, extragradient=False, cleans_up=False)
    >>> qpx.solve([[1.0]], [-2.0], ub=1, method=plain).x.round(6)
    array([1.])
    """

    step_size: float | None = None
    smoothing: float = 1.0
    decay: float = 0.5
    extragradient: bool = True
    restarts: bool = True
    cleans_up: bool = True
    equilibrates: bool = True

    name = "fixed-point"

    def __post_init__(self) -> None:
        require(self, "step_size", "None, or above 0", lambda r: r > 0, optional=True)
        require(self, "smoothing", "0 or more", lambda p: p >= 0)
        require(self, "decay", "between 0 and 1", lambda decay: 0 < decay < 1)

    @property
    def steps_between_checks(self) -> int:
        return 10

    def iteration_limit(self, n: int, rows: int) -> int:
        return 20_000

    def init(self, task: Task) -> tuple[Model, State]:
        qp, backend = task.qp, task.qp.backend
        if self.equilibrates:
            qp, scaling = equilibrate(qp)
        else:
            ones = (backend.full(part, 1.0) for part in (qp.q, qp.upper, qp.q[..., :1]))
            scaling = Scaling(*ones)
        limits = _stacked(qp, qp.lower, -math.inf), _stacked(qp, qp.upper, math.inf)
        r = qp.each(self.step_size) if self.step_size else 0.9 / _norm_of_M(qp)
        x, w = qp.origin() if task.start is None else scaling.there(task.start)
        u = _join(qp, x, w)
        state = State(
            u=u,
            p=qp.each(self.smoothing if task.start is None else 0.0)[..., None],
            total=backend.full(u, 0.0),
            cycle=qp.each(0.0),
            earlier=qp.each(0.0),
            benchmark=qp.each(math.inf),
            face=no_face(qp),
            halted=qp.each(False),
        )
        return Model(qp, scaling, *limits, r[..., None]), state

    def step(self, model: Model, state: State) -> State:
        qp, r, u, p = model.qp, model.r, state.u, state.p
        new = trial = _T(model, u - r * _F(qp, u), r, p)  # the paper's (7)
        if self.extragradient:
            new = _T(model, u - r * _F(qp, trial), r, p)
        p = qp.xp.where(p > qp.eps, self.decay * p, 0.0)
        return state._replace(u=new, p=p, total=state.total + trial, cycle=state.cycle + 1)

    def review(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        u, residual = state.u, _residual(model, state.u)
        if self.restarts:
            average = state.total / state.cycle[..., None]
            other = _residual(model, average)
            u, residual = backend.select(other < residual, (average, other), (u, residual))
        steps = state.earlier + state.cycle
        due = (residual <= _RESTART_GAIN * state.benchmark) | (
            state.cycle >= _RESTART_SHARE * steps
        )
        restarted = state._replace(
            u=u,
            total=backend.full(u, 0.0),
            cycle=qp.each(0.0),
            earlier=steps,
            benchmark=residual,
            halted=~xp.isfinite(residual),
        )
        state = backend.select(due, restarted, state)
        if not self.cleans_up:
            return state
        face = backend.cond(due, lambda: solve_face(qp, _projected(model, u)), state.face)
        return state._replace(face=face)

    def point(self, model: Model, state: State) -> Point:
        x = state.u[..., : model.qp.n]
        return model.scaling.back(Point(x, _projected(model, state.u).w))

    def clean_up(self, model: Model, state: State) -> Point | None:
        return model.scaling.back(state.face.point) if self.cleans_up else None

    def rays(self, model: Model, state: State) -> Rays:
        return Rays(*model.scaling.back(state.face.ray)) if self.cleans_up else Rays()

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        return {
            "residual": _residual(model, state.u),
            "smoothing": state.p[..., 0],
            "step_size": model.r[..., 0],
        }


def softplus_excess(xp: Any, t: Array, p: Array) -> Array:
    """θ_p(t) - max(t, 0), which cannot overflow; 0 for an infinite t."""
    return p * xp.log1p(xp.exp(-abs(t) / p))


def _T(model: Model, t: Array, r: Array | float, p: Array | None = None) -> Array:
    """Clip x to its bounds. Of a multiplier keep what lies outside r times its row's limits.

    For x ≥ 0 that is θ_p(t), and for an equality the smoothing cancels, as in the paper.
    """
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    is_x = backend.arange(t.shape[-1], t) < qp.n
    lower, upper = (xp.where(is_x, limit, r * limit) for limit in (model.lower, model.upper))
    clipped = xp.minimum(xp.maximum(t, lower), upper)
    if p is not None:
        clipped = backend.cond(
            p[..., 0] > 0,
            lambda: clipped + softplus_excess(xp, t - lower, p) - softplus_excess(xp, t - upper, p),
            clipped,
        )
    return xp.where(is_x, clipped, t - clipped)


def _M(qp: QP, u: Array) -> Array:
    x, w, dense = u[..., : qp.n], u[..., qp.n :], qp.rows._replace(bounds=0)
    if not dense.count:
        return qp.P_times(x)
    return qp.backend.join([qp.P_times(x) + dense.transposed_times(w), -dense.times(x)])


def _F(qp: QP, u: Array) -> Array:
    return _M(qp, u) + _join(qp, qp.q, qp.backend.full(qp.row_norms, 0.0))


def _residual(model: Model, u: Array) -> Array:
    """‖u - T₀(u - F(u))‖∞, which is 0 exactly at solutions."""
    return largest(model.qp.xp, u - _T(model, u - _F(model.qp, u), 1.0))


def _projected(model: Model, u: Array) -> Point:
    """u as a point. A bound's multiplier is what T₀ takes from x - F(u)."""
    qp, n = model.qp, model.qp.n
    parts = [u[..., n:]] if u.shape[-1] > n else []
    if qp.rows.bounds:
        t = u - _F(qp, u)
        parts.append((t - _T(model, t, 1.0))[..., :n])
    return Point(u[..., :n], qp.backend.join(parts))


def _join(qp: QP, by_variable: Array, by_row: Array) -> Array:
    """A vector like u. The entries of `by_row` that belong to bounds are left out."""
    dense = qp.rows.count - qp.rows.bounds
    return qp.backend.join([by_variable, by_row[..., :dense]]) if dense else by_variable


def _stacked(qp: QP, limits: Array, absent: float) -> Array:
    bounds = qp.rows.split(limits)[2]
    return _join(qp, qp.backend.full(qp.P_norms, absent) if bounds is None else bounds, limits)


def _norm_of_M(qp: QP) -> Array:
    """‖M‖₂ by power iteration. Negating M's rows for w makes it symmetric and keeps its norm."""
    backend, xp = qp.backend, qp.xp

    def length(vector: Array) -> Array:
        return xp.sqrt(xp.vecdot(vector, vector))

    def power(qp: QP, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, count = carry
        image = _M(qp, v / xp.maximum(length(v), qp.eps)[..., None])
        return xp.where(backend.arange(v.shape[-1], v) < qp.n, image, -image), count + 1

    ones = backend.full(_join(qp, qp.P_norms, qp.row_norms), 1.0)
    index = backend.arange(ones.shape[-1], ones)
    irregular = ones * xp.astype((index * 37 + 11) % 101, ones.dtype) - 49.3
    first = irregular, backend.full(ones[..., 0], 0)
    v, _ = backend.while_loop(lambda _, carry: carry[1] < _POWER_STEPS, power, qp, first)
    return xp.where(length(v) > 0, length(v), 1.0)
