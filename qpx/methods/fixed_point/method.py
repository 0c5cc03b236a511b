"""The fixed-point method: the maps F and T, the step size, and the restarts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.base import Fallback, Method, Task, require
from qpx.methods.fixed_point.preconditioning import precondition
from qpx.methods.polished import offers_of
from qpx.numerics import repeated_polish
from qpx.numerics.equilibration import Scaling
from qpx.numerics.polish import Candidate, from_start
from qpx_backends import Array

_POWER_STEPS = 30
_LEAST_POLISH_ROUNDS = 2
_RESTART_GAIN = 0.2  # restart once the residual has fallen to this share,
_RESTART_SHARE = 0.36  # or once the cycle is this share of all steps


class Model(NamedTuple):
    qp: QP
    scaling: Scaling
    lower: Array  # (..., n + dense rows), the bounds on x, then the limits of A and G
    upper: Array
    P_norm: Array  # (...), ‖P‖₂
    C_norm: Array  # (...), that of A and G together


class State(NamedTuple):
    u: Array  # (..., n + dense rows)
    r: Array  # like u
    p: Array  # (..., 1)
    primal_weight: Array  # (...), the size of w in units of x, as in PDLP
    anchor: Array  # u at the last restart
    total: Array  # the sum of this cycle's trial points
    cycle: Array  # (...), the steps since the last restart
    earlier: Array  # (...), the steps before it
    last_residual: Array  # (...), at that restart
    polished: Candidate  # if this check is at a restart
    halted: Array  # (...)


@dataclass(frozen=True)
class FixedPoint(Method[Model, State]):
    """A first-order method for convex problems. Steps are cheap; their number grows with the
    condition number.

    Parameters:
        step_size: the paper's r; by default 0.9 over a bound on ‖M‖₂.
        smoothing, decay: the paper's p₀ and l, in p ← l·p. By default p₀ is the size of the
            first step, at most 1.
        extragradient: evaluate F at a trial point. Without it, singular P may not converge.
        restarts: restart now and then from the average of the trial points, and
            share the default step anew between x and w.
        cleans_up: at each restart, polish: try the exact solution on the rows that seem active.
            This is the only factorisation, and it never changes the iterates.
        equilibrates: scale the problem first. r and p then refer to the scaled problem.

    >>> import qpx
    >>> plain = qpx.methods.FixedPoint(step_size=0.5, extragradient=False, cleans_up=False)
    >>> qpx.solve([[1.0]], [-2.0], ub=1, method=plain).x.round(6)
    array([1.])
    """

    step_size: float | None = None
    smoothing: float | None = None
    decay: float = 0.5
    extragradient: bool = True
    restarts: bool = True
    cleans_up: bool = True
    equilibrates: bool = True

    name = "fixed-point"
    sparse = True

    def __post_init__(self) -> None:
        require(self, "step_size", "None, or above 0", lambda r: r > 0, optional=True)
        require(self, "smoothing", "None, or 0 or more", lambda p: p >= 0, optional=True)
        require(self, "decay", "between 0 and 1", lambda decay: 0 < decay < 1)

    @property
    def steps_between_checks(self) -> int:
        return 10

    def iteration_limit(self, n: int, rows: int) -> int:
        return 20_000

    def init(self, task: Task) -> tuple[Model, State]:
        qp, backend = task.qp, task.qp.backend
        if self.equilibrates:
            qp, scaling = precondition(qp)
        else:
            ones = (backend.full(part, 1.0) for part in (qp.q, qp.upper, qp.q[..., :1]))
            scaling = Scaling(*ones)
        limits = _stacked(qp, qp.lower, -math.inf), _stacked(qp, qp.upper, math.inf)
        model = Model(qp, scaling, *limits, *_norms(qp))
        u = _join(qp, *(qp.origin() if task.start is None else scaling.scale(task.start)))
        r = backend.full(u, self.step_size) if self.step_size else _step_sizes(model, qp.each(1.0))
        if self.smoothing is None:  # no more than the first step, or it would undo a good start
            p = qp.xp.minimum(largest(qp.xp, u - _T(model, u - r * _F(qp, u), r)), 1.0)
        else:
            p = qp.each(self.smoothing)
        state = State(
            u=u,
            r=r,
            p=p[..., None],
            primal_weight=qp.each(1.0),
            anchor=u,
            total=backend.full(u, 0.0),
            cycle=qp.each(0.0),
            earlier=qp.each(0.0),
            last_residual=qp.each(math.inf),
            polished=from_start(qp, None),
            halted=qp.each(False),
        )
        return model, state

    def step(self, model: Model, state: State) -> State:
        qp, r, u, p = model.qp, state.r, state.u, state.p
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
        has_fallen = residual <= _RESTART_GAIN * state.last_residual
        due = has_fallen | (state.cycle >= _RESTART_SHARE * steps)
        restarted = state._replace(
            u=u,
            total=backend.full(u, 0.0),
            cycle=qp.each(0.0),
            earlier=steps,
            last_residual=residual,
            anchor=u,
            halted=~xp.isfinite(residual),
        )
        if self.restarts and self.step_size is None:
            weight = _next_weight(model, state.primal_weight, u - state.anchor)
            restarted = restarted._replace(primal_weight=weight, r=_step_sizes(model, weight))
        # A factorisation costs about as much as n steps, so further rounds at most double the work.
        rounds = _LEAST_POLISH_ROUNDS + xp.minimum(state.cycle / qp.n, qp.each(0.0) + qp.n)
        state = backend.select(due, restarted, state)
        if not self.cleans_up:
            return state

        def polish() -> Candidate:
            return repeated_polish.solution(
                qp, repeated_polish.guess_at(qp, _projected(model, u)), rounds
            )

        return state._replace(polished=backend.cond(due, polish, from_start(qp, None)))

    def point(self, model: Model, state: State) -> Point:
        x = state.u[..., : model.qp.n]
        return model.scaling.unscale(Point(x, _projected(model, state.u).w))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        if self.cleans_up:
            yield from offers_of(model.qp, model.scaling, state.polished)

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        return {
            "residual": _residual(model, state.u),
            "smoothing": state.p[..., 0],
            "step_size": state.r[..., 0],
        }


def softplus_excess(xp: Any, t: Array, p: Array) -> Array:
    """θ_p(t) - max(t, 0), which cannot overflow; 0 for an infinite t."""
    return p * xp.log1p(xp.exp(-abs(t) / p))


def _T(model: Model, t: Array, r: Array | float, p: Array | None = None) -> Array:
    """Clip x to its bounds. Of a multiplier keep what lies outside r times its row's limits.

    For x ≥ 0 that is θ_p(t), and for an equality the smoothing cancels, as in the paper.
    """
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    is_x = _is_x(qp, t)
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


def _step_sizes(model: Model, weight: Array) -> Array:
    """r = 0.9 / ‖M‖₂ for the problem with its objective divided by the primal weight."""
    qp, xp = model.qp, model.qp.xp
    half = 0.5 * model.P_norm / weight
    norm = half + xp.sqrt(half**2 + model.C_norm**2)  # at least ‖M‖₂, and at most 1.62 times it
    r, weight = 0.9 / xp.where(norm > 0, norm, 1.0)[..., None], weight[..., None]
    return xp.where(_is_x(qp, model.lower), r / weight, r * weight)


def _next_weight(model: Model, weight: Array, change: Array) -> Array:
    """Go half way, in logarithms, to the ratio of the distances that w and x have moved."""
    qp, xp, is_x = model.qp, model.qp.xp, _is_x(model.qp, change)
    dx, dw = (_length(qp, xp.where(part, change, 0.0)) for part in (is_x, ~is_x))
    ratio = xp.minimum(xp.maximum(dw / dx, weight / 100), 100 * weight)
    least = xp.maximum(0.3 * model.P_norm, qp.tol.medium)  # below it, P limits the step in x
    proposed = xp.minimum(xp.maximum(xp.sqrt(weight * ratio), least), 1 / qp.tol.medium)
    return xp.where(dx + dw > 0, proposed, weight)


def _is_x(qp: QP, u: Array) -> Array:
    return qp.backend.arange(u.shape[-1], u) < qp.n


def _length(qp: QP, vector: Array) -> Array:
    return qp.xp.sqrt(qp.xp.vecdot(vector, vector))


def _norms(qp: QP) -> tuple[Array, Array]:
    """The 2-norms of M's two blocks, by power iteration."""
    backend, xp, dense = qp.backend, qp.xp, qp.rows.count - qp.rows.bounds

    def power(qp: QP, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b = (v / xp.maximum(_length(qp, v), qp.eps)[..., None] for v in carry[:2])
        C = qp.rows._replace(bounds=0)
        return qp.P_times(a), C.transposed_times(C.times(b)) if dense else 0 * b, carry[2] + 1

    irregular = xp.astype((backend.arange(qp.n, qp.q) * 37 + 11) % 101, qp.q.dtype) - 49.3
    start = irregular * backend.full(qp.P_norms, 1.0)
    first = start, start, backend.full(start[..., 0], 0)
    a, b, _ = backend.while_loop(lambda _, carry: carry[2] < _POWER_STEPS, power, qp, first)
    return _length(qp, a), xp.sqrt(_length(qp, b))
