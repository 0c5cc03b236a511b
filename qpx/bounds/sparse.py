"""The bound on ‖x - x*‖ for sparse problems, from products and sparse factorisations alone.

Let P ≥ μD on the null space of the equalities, for a diagonal D. For a feasible z with slacks s
and multipliers u ≥ 0, let ρ = ‖Pz + q + C'u‖ in the norm of D⁻¹. Then, in the norm of D,

    ‖z - x*‖ ≤ (ρ/2 + √(ρ²/4 + μ u's)) / μ.

A computed z misses its equalities by rounding. If they have no singular value below σ, some point
within that miss over σ lies on them exactly. `algebra.inertia` proves μ and σ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from qpx.algebra import inertia
from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest
from qpx.bounds.metric import Metric, independent, metric_of
from qpx.bounds.rounding import gamma, norm, soft_gaps, tiny
from qpx.numerics import polish, repeated_polish
from qpx.numerics.equilibration import Scaling, equilibrate
from qpx.numerics.krylov import Regularisation
from qpx.numerics.newton import step_towards
from qpx.numerics.sides import Iterate, Sides, sides_of
from qpx.numerics.starting_point import starting_point
from qpx.optimality.residuals import active_limits, admissible
from qpx_backends import Array

_FIRST_TRY, _NEXT_TRY = 0.5, 0.125  # for μ and σ², which are at most 1 in the metric
_MOST_STEPS, _MOST_IDLE = 80, 4
_FIRST_CENTRING, _LEAST_CENTRING, _BACK_OFF = 0.25, 0.05, 2.0  # the next μ over the mean sz
_LONG_STEP = 0.9
_INEXACT = 1e-3, 0.1  # provable feasibility needs a primal residual far below the slacks
_POLISH_ROUNDS = 8
_FAR = 1e3  # this many radii from a ball, no smaller ball would tighten the bound


class Proved(NamedTuple):
    """What is known of the matrices."""

    metric: Metric
    mu: Array  # (...), 0 if P was not proved definite on the null space of the equalities
    equal: Array  # (..., rows), the equalities that are independent
    implied: Array  # (..., rows), those that are within rounding of their span
    sigma: Array  # (...), of the independent ones; 0 if it was not proved


class Ball(NamedTuple):
    """x* lies in it."""

    centre: Array  # (..., n)
    radius: Array  # (...)

    def farthest(self, qp: QP, x: Array) -> Array:
        """The greatest distance from x, rounded up."""
        bound = (1 + 4 * gamma(qp, qp.rows.count)) * (norm(qp, x - self.centre) + self.radius)
        return qp.xp.where(bound >= 0, bound, math.inf)


class Geometry(NamedTuple):
    """What does not depend on the point."""

    proved: Proved
    sides: Sides  # of the equilibrated problem, less its implied rows
    scaling: Scaling
    ball: Ball  # around a point near the central path


class _Path(NamedTuple):
    iterate: Iterate
    centring: Array  # (..., 1), for the next step
    best: Ball
    idle: Array  # feasible points since the ball last shrank, and twice the times μ was raised
    steps: Array


def geometry(qp: QP) -> Geometry:
    """Follow the central path for as long as the ball around its points shrinks.

    That needs no independent active rows, but the radius is only the root of rounding.
    """
    backend, xp, proved = qp.backend, qp.xp, _prove(qp)
    lower = xp.where(proved.implied, -math.inf, qp.lower)
    upper = xp.where(proved.implied, math.inf, qp.upper)
    scaled, scaling = equilibrate(qp._replace(lower=lower, upper=upper))
    sides, no_shift = sides_of(scaled), backend.full(qp.q, 0.0)
    first, s_size, z_size = starting_point(sides, no_shift)
    delta, margin = qp.tol.tight * s_size / z_size, qp.each(4 * qp.eps)[..., None]

    def step(fixed: tuple[QP, Geometry, Regularisation], last: _Path) -> _Path:
        (qp, (proved, sides, scaling, _), regularisation), (_, s, z) = fixed, last.iterate
        mu = last.centring * xp.vecdot(s, z)[..., None] / sides.pair_count
        iterate, length = step_towards(sides, last.iterate, mu, regularisation, _INEXACT)
        side = xp.astype(proved.equal, qp.q.dtype)
        ball = _certify(qp, proved, side, proved.sigma, scaling.unscale(sides.point(iterate)))
        # If a long step ends at no provably feasible point, the slacks are too small: raise μ.
        backs_off = (ball.radius == math.inf)[..., None] & (length > _LONG_STEP)
        centring = xp.where(backs_off, _BACK_OFF, xp.maximum((1 - length) ** 2, _LEAST_CENTRING))
        shrinks = (ball.radius < 0.9 * last.best.radius) | (last.best.radius == math.inf)
        best = backend.select(ball.radius < last.best.radius, ball, last.best)
        idle = xp.where(ball.radius < math.inf, last.idle + 1, last.idle)
        idle = xp.where(shrinks, 0, xp.where(backs_off[..., 0], last.idle + 2, idle))
        idle = xp.where(length[..., 0] > 0, idle, _MOST_IDLE)
        return _Path(iterate, centring, best, idle, last.steps + 1)

    def running(fixed: tuple[QP, Geometry, Regularisation], last: _Path) -> Array:
        return (fixed[1].proved.sigma > 0) & (last.idle < _MOST_IDLE) & (last.steps < _MOST_STEPS)

    known = Geometry(proved, sides, scaling, Ball(no_shift, qp.each(math.inf)))
    start = _Path(first, qp.each(_FIRST_CENTRING)[..., None], known.ball, qp.each(0), qp.each(0))
    fixed = qp, known, Regularisation(no_shift, delta, margin)
    return known._replace(ball=backend.while_loop(running, step, fixed, start).best)


def distance_bound(qp: QP, geometry: Geometry, point: Point) -> Array:
    """At least ‖x - x*‖₂, or inf."""
    xp, (proved, sides, scaling, ball) = qp.xp, geometry
    rough = ball.farthest(qp, point.x)
    near = (proved.sigma > 0) & ~(rough > _FAR * ball.radius)

    def on_face() -> Array:
        """On the face that x is near, the radius is linear in rounding."""
        guess = _guess(sides.qp, scaling.scale(point))
        polished = repeated_polish.solution(sides.qp, guess, _POLISH_ROUNDS, ratio_test=False)
        side = xp.where(proved.equal, 1.0, xp.where(_is_hard(qp), polished.side, 0.0))
        # At a degenerate vertex the rows are dependent, which one failed proof shows.
        regular = _proves_sigma(qp, proved.metric, side != 0, qp.each(qp.tol.noise))
        sigma = _sigma(qp, proved.metric, side != 0, near & regular)
        exact = _certify(qp, proved, side, sigma, scaling.unscale(polished.point))
        return xp.minimum(rough, exact.farthest(qp, point.x))

    return qp.backend.cond(near, on_face, rough)


def _guess(qp: QP, point: Point) -> polish.Candidate:
    """The rows for which Cx + w is beyond a limit, as in Hintermüller, Ito and Kunisch."""
    xp, shifted = qp.xp, qp.rows.times(point.x) + point.w
    beyond = shifted - xp.minimum(xp.maximum(shifted, qp.lower), qp.upper)
    side, w = xp.sign(beyond), xp.where(beyond != 0, point.w, 0.0)
    if qp.penalty is not None:
        capped = abs(beyond) >= qp.penalty
        side, w = xp.where(capped, 0.0, side), xp.where(capped, side * qp.penalty, w)
    return polish.first_candidate(qp, Point(point.x, w), side)


def _prove(qp: QP) -> Proved:
    xp, (metric, is_zero) = qp.xp, metric_of(qp)
    equal, agree = independent(qp, metric, qp.is_equality & ~is_zero)
    agree = agree & ~xp.any(qp.is_equality & is_zero & (qp.upper != 0), axis=-1)

    def definite(qp: QP, metric: Metric, equal: Array, mu: Array) -> Array:
        # Larger weights would prove more of the curvature, but their rounding would hide it again.
        weight = (8.0 if qp.is_double else 0.5) / qp.tol.loose
        weights = xp.where(equal, weight / metric.schur, 0.0)
        return inertia.proves_definite(qp, -mu[..., None] * metric.D, weights)

    has_curvature = largest(xp, qp.hessian.diagonal()) > 0
    mu = _largest_proved(definite, qp, metric, equal, agree & has_curvature)
    return Proved(metric, mu, equal, qp.is_equality & ~equal, _sigma(qp, metric, equal, mu > 0))


def _is_hard(qp: QP) -> Array:
    return qp.each(True)[..., None] if qp.penalty is None else qp.penalty == math.inf


def _largest_proved(
    proves: Callable[..., Array], qp: QP, metric: Metric, rows: Array, needed: Array
) -> Array:
    """The first of a falling sequence of values for which `proves` holds; 0 if there is none."""
    xp = qp.xp

    def attempt(constants: tuple, last: tuple[Array, Array]) -> tuple[Array, Array]:
        value = xp.where(last[0] > qp.tol.noise, _NEXT_TRY * last[0], 0.0)
        return value, (value > 0) & ~proves(*constants, value)

    start = xp.where(needed, qp.each(_FIRST_TRY / _NEXT_TRY), 0.0), needed
    return qp.backend.while_loop(lambda _, last: last[1], attempt, (qp, metric, rows), start)[0]


def _sigma(qp: QP, metric: Metric, held: Array, needed: Array) -> Array:
    """The least singular value of the held rows in the metric, rounded down."""
    square = _largest_proved(_proves_sigma, qp, metric, held, needed)
    of_scaling = 4 * qp.eps * qp.rows.count**0.5  # the norm of its rounding
    return qp.xp.maximum(qp.xp.sqrt(square) - of_scaling, 0.0)


def _proves_sigma(qp: QP, metric: Metric, held: Array, square: Array) -> Array:
    rows = qp.xp.where(held, 1 / qp.xp.sqrt(metric.schur), 0.0)
    return inertia.proves_independent(qp, rows, 1 / qp.xp.sqrt(metric.D), square)


def _certify(qp: QP, proved: Proved, side: Array, sigma: Array, at: Point) -> Ball:
    """The ball around a point, whose radius is inf if that is not feasible.

    It is proved for a point that is exactly on the rows that have a `side`, within η of at.x.
    """
    backend, xp, held, z, mu = qp.backend, qp.xp, side != 0, at.x, proved.mu
    roots, row_norms = (xp.sqrt(part) for part in proved.metric)
    limits = xp.where(side > 0, qp.upper, xp.where(side < 0, qp.lower, 0.0))
    if qp.rows.bounds:  # these can be met exactly
        first = qp.rows.count - qp.n
        z = xp.where(held[..., first:], limits[..., first:], z)

    # A sum's rounding grows with its own number of terms, however large the problem is.
    C, P, pattern = qp.rows.absolute(), qp.hessian.absolute(), qp.rows.map(Matrix.nonzeros)
    values, terms = qp.rows.times(z), C.times(abs(z))
    lengths = pattern.times(backend.full(z, 1.0))
    rounding = (lengths + 2) * (qp.eps * terms + tiny(qp))
    miss = xp.where(held, abs(values - limits) + rounding, 0.0)
    eta = (1 + gamma(qp, qp.rows.count)) * norm(qp, miss / row_norms) / sigma
    delta = (1 + gamma(qp)) * (rounding + row_norms * eta[..., None]) * xp.minimum(lengths, 1.0)

    slack = xp.minimum(qp.upper - values, values - qp.lower)
    within = (slack >= delta) | proved.implied
    feasible = xp.all((within | held | ~_is_hard(qp)) & (qp.lower <= qp.upper), axis=-1)

    w = admissible(qp, at.w)
    w = xp.where(proved.implied | (held & ~proved.equal & (side * w < 0)), 0.0, w)
    gaps = xp.where(held, 0.0, abs(w) * (abs(active_limits(qp, w) - values) + delta))
    if qp.penalty is not None:
        gaps = xp.where(_is_hard(qp), gaps, soft_gaps(qp, Point(z, w), delta))
    r = qp.P_times(z) + qp.q + qp.rows.transposed_times(w)
    lengths = P.nonzeros().row_sums() + pattern.transposed_times(backend.full(w, 1.0))
    terms = P.times(abs(z)) + abs(qp.q) + C.transposed_times(abs(w))
    r = abs(r) + (lengths + 4) * (qp.eps * terms + tiny(qp))
    rho = norm(qp, r / roots) + largest(xp, P.times(1 / roots) / roots) * eta

    radius = (rho / 2 + xp.sqrt(rho * rho / 4 + mu * xp.sum(gaps, axis=-1) + tiny(qp))) / mu
    radius = (radius + eta) / xp.min(roots, axis=-1)
    return Ball(z, xp.where(feasible & (radius >= 0), radius, math.inf))
