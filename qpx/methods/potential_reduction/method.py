"""The potential-reduction method: the paper's short steps, long steps, and the polish."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from qpx.algebra.qp import Point
from qpx.inputs.data import Data
from qpx.methods.base import Fallback, Method, Task, require
from qpx.methods.potential_reduction import box_minimum
from qpx.methods.potential_reduction.box_minimum import decrease_within_ball, kkt_gap
from qpx.methods.potential_reduction.unit_box import UnitBox, unit_box
from qpx.optimality.statuses import Cause
from qpx_backends import Array

_ALPHA = 0.25  # the radius of the paper's ellipsoid
_TO_BOUNDARY = 0.9
_DIAGONAL_STEPS = 60
_STEPS_BEFORE_RESTART = 100


class Potential(NamedTuple):
    """The constants of F = N log(q - w) - Σ log(u s)."""

    w: Array  # (...), below the global minimum
    R: Array  # (...), how far q falls on the inscribed ball
    N: float


class Model(NamedTuple):
    box: UnitBox
    sizes: Array  # (..., n), a positive diagonal that is at least H and -H
    h: Array  # (..., n), the diagonal H1
    potential: Potential | None  # for Algorithm A


class NegativeCurvature(NamedTuple):
    """The full splitting's estimate of negative curvature, carried from step to step."""

    shift: Array  # (...), the multiple of `sizes` that made the last system definite
    v: Array  # (..., n), nears the direction of least curvature


class State(NamedTuple):
    x: Array  # (..., n), in the caller's terms
    u: Array  # (..., n)
    s: Array  # (..., n)
    g: Array  # (..., n), the gradient in u
    mu: Array  # (...)
    lam: Array  # (...), the λ of the last step
    negative: NegativeCurvature
    steps: Array  # (...), the long steps since the last start
    restarts: Array  # (...)
    polished: Array  # (..., n), the result of the last polish
    halted: Array  # (...)


@dataclass(frozen=True)
class PotentialReduction(Method[Model, State]):
    """For problems with finite bounds and no other constraint. P may be indefinite.

    Parameters:
        epsilon: None for long steps. A number in (0, 1) runs the paper's Algorithms A and B with
            that ε, until the gap is at most εR.
        splitting: H1. "diagonal" is a multiple of Gershgorin's bound on H, and a number h is hI,
            which must exceed ½H. "full" is H, shifted where it is not definite. "auto"
            starts diagonal and turns full if that is slow; with `epsilon` it stays diagonal.
        cleans_up: whether each check also tries a polish: the minimiser on the active bounds.

    >>> import qpx
    >>> solution = qpx.solve([[-2.0]], [0.5], lb=-1, ub=1, method="potential-reduction")
    >>> solution.x, qpx.Status(solution.status).name
    (array([-1.]), 'LOCAL_SOLUTION')
    """

    epsilon: float | None = None
    splitting: Literal["auto", "diagonal", "full"] | float = "auto"
    cleans_up: bool = True

    name = "potential-reduction"
    curvature = "any"

    def __post_init__(self) -> None:
        require(self, "epsilon", "None or between 0 and 1", lambda e: 0 < e < 1, optional=True)
        if self.splitting not in ("auto", "diagonal", "full"):
            wanted = "'auto', 'diagonal', 'full' or a number above 0"
            require(self, "splitting", wanted, lambda h: h > 0)
        if self.epsilon is not None and self.splitting == "full":
            raise ValueError("splitting='full' does not go with epsilon: Algorithm B is diagonal.")

    @property
    def steps_between_checks(self) -> int:
        return 10 if self.splitting == "full" else 20

    def iteration_limit(self, n: int, rows: int) -> int:
        factors = self.epsilon is None and self.splitting in ("auto", "full")
        return 600 + 2 * n if factors else 5000 + 100 * n

    def validate(self, data: Data) -> None:
        advice = "If the problem is convex, use method='auto'."
        if any(data.sizes[:2]):
            raise ValueError(f"method={self.name!r} takes only lb and ub, not G or A. {advice}")
        if data.lb is None or data.ub is None:
            raise ValueError(f"method={self.name!r} needs both lb and ub, finite. {advice}")

    def refusal(self, model: Model) -> Array:
        qp, xp = model.box.qp, model.box.qp.xp
        closed = xp.all(xp.isfinite(qp.upper - qp.lower), axis=-1)
        return xp.where(closed, qp.each(int(Cause.NONE)), int(Cause.OPEN_BOX))

    def init(self, task: Task) -> tuple[Model, State]:
        qp, backend, xp, box = task.qp, task.qp.backend, task.qp.xp, unit_box(task.qp)
        centre, sizes = backend.full(box.width, 0.5), box.dominant_diagonal()
        if isinstance(self.splitting, str):
            h = _regular_splitting(box, sizes)
        else:
            h = backend.full(centre, self.splitting)
        potential = None
        if self.epsilon is not None:
            R = decrease_within_ball(box, 0.5, 50)
            w = box.evaluate(box.from_unit(centre))[0] - 2 * qp.n * R  # (3.5)
            N = 4 * qp.n * (2 * qp.n + qp.n**0.5) / self.epsilon
            potential = Potential(w, R, N)
        model = Model(box, sizes, h, potential)
        u = centre if task.start is None else xp.clip(box.to_unit(task.start.x), 1e-3, 1 - 1e-3)
        return model, self._start(model, u, qp.each(0))

    def _start(self, model: Model, u: Array, restarts: Array) -> State:
        qp, x = model.box.qp, model.box.from_unit(u)
        state = State(
            x=x,
            u=u,
            s=1 - u,
            g=model.box.evaluate(x)[1],
            mu=qp.each(math.inf),
            lam=qp.each(0.0),
            negative=NegativeCurvature(qp.each(0.0), qp.xp.zeros_like(u)),
            steps=qp.each(0),
            restarts=restarts,
            polished=x,
            halted=qp.each(False),
        )
        return self._with_mu(model, state)

    def step(self, model: Model, state: State) -> State:
        box, backend, xp = model.box, model.box.qp.backend, model.box.qp.xp
        u, s, mu = state.u, state.s, state.mu[..., None]
        b = state.g - mu * (1 / u - 1 / s)
        if model.potential is None:
            d, negative = self._long_direction(model, state, b)
            Hd = backend.matvec(box.H, d)
            t = _line_search(xp, state, d, xp.vecdot(d, Hd))[..., None]
            d, steps = t * d, state.steps + 1
            state = state._replace(g=state.g + t * Hd, lam=state.mu, negative=negative, steps=steps)
        else:
            z = 1 / u**2 + 1 / s**2
            lam = _algorithm_b(model, state.mu, z, b, 17 * model.potential.N * state.mu)  # (4.3)
            d = -b / (model.h + lam[..., None] * z)  # (4.1)
            state = state._replace(g=box.evaluate(state.x + box.width * d)[1], lam=lam)
        return self._with_mu(model, state._replace(x=state.x + box.width * d, u=u + d, s=s - d))

    def _long_direction(
        self, model: Model, state: State, b: Array
    ) -> tuple[Array, NegativeCurvature]:
        """λ = μ, with the multipliers ±g in place of μ/u and μ/s in μZ where they are larger."""
        qp, u, s, g, mu = model.box.qp, state.u, state.s, state.g, state.mu[..., None]
        barrier = qp.xp.maximum(g, mu / u) / u + qp.xp.maximum(-g, mu / s) / s
        if self.splitting == "full":
            return _full_direction(model, state, barrier, b)
        diagonal = -b / (model.h + barrier), state.negative
        if self.splitting != "auto":
            return diagonal
        slow = state.steps >= _DIAGONAL_STEPS
        return qp.backend.cond(slow, lambda: _full_direction(model, state, barrier, b), diagonal)

    def _with_mu(self, model: Model, state: State) -> State:
        qp, xp = model.box.qp, model.box.qp.xp
        gap = kkt_gap(xp, state.g, state.u, state.s)
        if model.potential is not None:
            w, R, N = model.potential
            mu = (model.box.evaluate(state.x)[0] - w) / N
            return state._replace(mu=mu, halted=gap <= self.epsilon * R)
        mu = xp.minimum(state.mu, gap / (2 * qp.n))
        # A degenerate variable is √μ from its bound, which at eps² is rounding.
        floor = qp.eps**2 * xp.min(model.sizes + abs(state.g), axis=-1)
        return state._replace(mu=xp.maximum(mu, floor))

    def review(self, model: Model, state: State) -> State:
        """Polish. Start elsewhere if the path has ended at a point that the check rejects."""
        qp, backend, xp = model.box.qp, model.box.qp.backend, model.box.qp.xp
        state = state._replace(g=model.box.evaluate(state.x)[1])
        polished = _polished(model, state) if self.cleans_up else state.x
        ended = state.mu <= qp.eps * xp.min(model.sizes + abs(state.g), axis=-1)
        stuck = (state.steps >= _STEPS_BEFORE_RESTART) & ended
        restarts = state.restarts + 1
        index = backend.arange(qp.n, restarts) % 101 + 17 * (restarts[..., None] % 101)
        scattered = (xp.astype(index * index % 101 * index % 101, polished.dtype) + 1) / 102
        state = backend.cond(stuck, lambda: self._start(model, scattered, restarts), state)
        return state._replace(polished=polished)

    def point(self, model: Model, state: State) -> Point:
        return _with_multipliers(model, state.x)

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        if self.cleans_up:
            yield _with_multipliers(model, state.polished)

    def lower_bound(self, model: Model, state: State) -> Array:
        return box_minimum.lower_bound(model.box, state.polished)

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        xp = model.box.qp.xp
        gap = kkt_gap(xp, state.g, state.u, state.s)
        figures = {"mu": state.mu, "lambda": state.lam, "gap": gap}
        if model.potential is not None:
            w, _, N = model.potential
            barrier = xp.sum(xp.log(state.u * state.s), axis=-1)
            figures |= {"w": w, "potential": N * xp.log(N * state.mu) - barrier}  # (2.4)
        return figures


def _regular_splitting(box: UnitBox, sizes: Array) -> Array:
    """A diagonal H1 with H1 - H2 definite. `sizes` is one; a share of it takes longer steps."""
    backend = box.qp.backend

    def double(terms: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[Array, Array]:
        (H, sizes), share = terms, 2 * trial[0]
        return share, backend.shifted_cholesky(-H, 2 * share[..., None] * sizes)[1]

    share, _ = backend.while_loop(
        lambda _, trial: ~trial[1] & (trial[0] < 1),
        double,
        (box.H, sizes),
        (box.qp.each(1 / 64), box.qp.each(False)),
    )
    return share[..., None] * sizes


def _algorithm_b(model: Model, mu: Array, z: Array, b: Array, most: Array) -> Array:
    """The least λ ≥ μ that keeps the step in the ellipsoid: bisection on (4.2)."""
    qp, xp = model.box.qp, model.box.qp.xp

    def fits(terms: tuple[Array, ...], lam: Array) -> Array:
        h, z, b = terms
        return xp.sum(z * (b / (h + lam[..., None] * z)) ** 2, axis=-1) <= _ALPHA**2

    def bisect(terms: tuple[Array, ...], ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
        return backend.select(fits(terms, middle), (ends[0], middle), (middle, ends[1]))

    backend, terms, close = qp.backend, (model.h, z, b), 1 + qp.tol.medium
    ends = mu, xp.where(fits(terms, mu), mu, most)
    return backend.while_loop(
        lambda _, ends: (ends[1] > close * ends[0]) & (ends[0] > 0) & (ends[1] < math.inf),
        bisect,
        terms,
        ends,
    )[1]


def _full_direction(
    model: Model, state: State, barrier: Array, b: Array
) -> tuple[Array, NegativeCurvature]:
    """The step for H1 = H + shift * diag(sizes), with about the least shift that is definite."""
    qp, backend, xp, H = model.box.qp, model.box.qp.backend, model.box.qp.xp, model.box.H
    rounding, (last_shift, v), distance = 4 * qp.n * qp.eps, state.negative, state.u * state.s

    def attempt(terms: tuple[Array, ...], trial: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        (H, sizes, barrier, least), shift = terms, trial[0]
        shift = xp.where(shift < 0, 0.0, xp.maximum(4 * shift, least))
        added = barrier + shift[..., None] * sizes + rounding * abs(xp.linalg.diagonal(H))
        return shift, *backend.shifted_cholesky(H, added)

    least = xp.where(last_shift > 0, xp.maximum(last_shift / 4, rounding), 1 / 256)
    shift, lower, _ = backend.while_loop(
        lambda _, trial: ~trial[2] & (trial[0] < 2),
        attempt,
        (H, model.sizes, barrier, least),
        (qp.each(-1.0), H, qp.each(False)),
    )
    d = -backend.solve_cholesky(lower, b)

    # b has no part along the negative curvature at a saddle. Inverse iteration supplies one.
    v = v + 0.01 * distance / (xp.astype(backend.arange(qp.n, b), b.dtype) + math.pi)
    for _ in range(2):
        v = backend.solve_cholesky(lower, model.sizes * v)
        v = v * (_ALPHA / xp.max(abs(v) / distance, axis=-1))[..., None]
    is_negative = (shift > 0) & (xp.vecdot(v, backend.matvec(H, v) + barrier * v) < 0)
    downhill = xp.where((xp.vecdot(b, v) > 0)[..., None], -v, v)
    return xp.where(is_negative[..., None], d + downhill, d), NegativeCurvature(shift, v)


def _line_search(xp: Any, state: State, d: Array, curvature: Array) -> Array:
    """The t that about minimises q - μ Σ log(u s) along d: Newton's method within a bracket."""
    u, s, mu, slope = state.u, state.s, state.mu, xp.vecdot(state.g, d)
    high = _TO_BOUNDARY / xp.maximum(xp.max(xp.maximum(-d / u, d / s), axis=-1), 1e-12)
    low, t = xp.zeros_like(high), xp.minimum(high, 1.0)
    for _ in range(3):
        of_u, of_s = d / (u + t[..., None] * d), d / (s - t[..., None] * d)
        first = slope + t * curvature + mu * xp.sum(of_s - of_u, axis=-1)
        second = curvature + mu * xp.sum(of_u**2 + of_s**2, axis=-1)
        low, high = xp.where(first <= 0, t, low), xp.where(first <= 0, high, t)
        newton = xp.where(second > 0, t - first / second, xp.where(first < 0, high, -1.0))
        t = xp.where(newton >= low, xp.minimum(newton, high), 0.5 * (low + high))
    return t


def _polished(model: Model, state: State) -> Array:
    """The minimiser with the active bounds held, unless its objective is above the iterate's."""
    box, qp, backend, xp = model.box, model.box.qp, model.box.qp.backend, model.box.qp.xp
    diagonal = xp.linalg.diagonal(box.H)
    at_lower, at_upper = diagonal * state.u < state.g, diagonal * state.s < -state.g
    at_lower = at_lower & (state.g >= 0)
    free = ~at_lower & ~at_upper & (diagonal > 0)
    x = xp.where(at_lower, qp.lower, xp.where(at_upper, qp.upper, state.x))
    block = xp.where(free[..., None] & free[..., None, :], box.H, 0.0)
    shift = xp.where(free, qp.tol.tight * diagonal, 1.0)
    lower, definite = backend.shifted_cholesky(block, shift)
    for _ in range(2):
        x = x - box.width * backend.solve_cholesky(lower, xp.where(free, box.evaluate(x)[1], 0.0))
    x = box.clip(x)
    change = xp.where(box.width > 0, (x - state.x) / box.width, 0.0)
    rise = xp.vecdot(change, state.g + 0.5 * backend.matvec(box.H, change))
    return xp.where((definite & (rise <= 0))[..., None], x, state.x)


def _with_multipliers(model: Model, x: Array) -> Point:
    """A bound counts as active if a step of the diagonal splitting would cross it."""
    box, qp, xp = model.box, model.box.qp, model.box.qp.xp
    x = box.clip(x)
    slope = qp.P_times(x) + qp.q
    distance = xp.where(slope > 0, x - qp.lower, qp.upper - x)
    return Point(x, xp.where(model.sizes * distance <= box.width**2 * abs(slope), -slope, 0.0))
