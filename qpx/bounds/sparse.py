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
from qpx.bounds import faces
from qpx.bounds.faces import Inside, Metric
from qpx.bounds.rounding import gamma, norm, soft_gaps, tiny
from qpx.optimality.residuals import active_limits, admissible
from qpx_backends import Array

_FIRST_TRY, _NEXT_TRY = 0.5, 0.125  # for μ and σ², which are at most 1 in the metric
_MOST_STEPS, _MOST_IDLE = 80, 4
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
        bound = (1 + 4 * gamma(qp, qp.rows.count)) * (norm(qp, x - self.centre) + self.radius)
        return qp.xp.where(bound >= 0, bound, math.inf)


class _Search(NamedTuple):
    inside: Inside
    infeasible: Array
    best: Ball
    idle: Array  # steps since the ball last shrank
    steps: Array


def geometry(qp: QP) -> tuple[Proved, Ball]:
    """What does not depend on the point. The ball is around a point near the central path.

    That needs no independent active rows, but its radius is only the root of rounding.
    """
    backend, xp, proved = qp.backend, qp.xp, _prove(qp)

    def step(constants: tuple[QP, Proved], last: _Search) -> _Search:
        (qp, proved), free = constants, _without_implied(*constants)
        inside = faces.inwards(free, proved.metric, proved.equal, last.inside, last.infeasible)
        side = xp.astype(proved.equal, qp.q.dtype)
        ball = _certify(qp, proved, side, proved.sigma, inside.point(qp))
        gains = (ball.radius < 0.9 * last.best.radius) | (last.best.radius == math.inf)
        best = backend.select(ball.radius < last.best.radius, ball, last.best)
        idle = xp.where(inside.length[..., 0] > 0, xp.where(gains, 0, last.idle + 1), _MOST_IDLE)
        return _Search(inside, ball.radius == math.inf, best, idle, last.steps + 1)

    def running(constants: tuple[QP, Proved], last: _Search) -> Array:
        return (constants[1].sigma > 0) & (last.idle < _MOST_IDLE) & (last.steps < _MOST_STEPS)

    inside, zero = (
        faces.far_inside(_without_implied(qp, proved), proved.metric, proved.equal),
        qp.each(0),
    )
    start = _Search(inside, qp.each(True), Ball(inside.x, qp.each(math.inf)), zero, zero)
    return proved, backend.while_loop(running, step, (qp, proved), start).best


def distance_bound(qp: QP, geometry: tuple[Proved, Ball], point: Point) -> Array:
    """At least ‖x - x*‖₂, or inf."""
    xp, (proved, ball) = qp.xp, geometry
    rough = ball.farthest(qp, point.x)
    near = (proved.sigma > 0) & ~(rough > _FAR * ball.radius)

    def on_face() -> Array:
        """On the face that x is near, the radius is linear in rounding."""
        free = _without_implied(qp, proved)
        start = Point(point.x, admissible(free, point.w))
        z, side, _ = faces.nearby(free, proved.metric, proved.equal, start)
        side = xp.where(_is_hard(qp), side, 0.0)
        sigma = _sigma(qp, proved.metric, side != 0, near)
        return xp.minimum(rough, _certify(qp, proved, side, sigma, z).farthest(qp, point.x))

    return qp.backend.cond(near, on_face, rough)


def _without_implied(qp: QP, proved: Proved) -> QP:
    lower = qp.xp.where(proved.implied, -math.inf, qp.lower)
    return qp._replace(lower=lower, upper=qp.xp.where(proved.implied, math.inf, qp.upper))


def _prove(qp: QP) -> Proved:
    xp, diagonal = qp.xp, qp.hessian.diagonal()
    most = largest(xp, diagonal)[..., None]
    curvature = xp.where(most > 0, xp.maximum(diagonal, qp.tol.loose * most), 1.0)
    curvature = xp.where(diagonal == 0, xp.where(most > 0, most, 1.0), curvature)
    mobility = qp.rows.map(Matrix.squared).times(1 / curvature)
    metric = Metric(curvature, xp.where(mobility > 0, mobility, 1.0))
    all_equal = (qp.lower == qp.upper) & _is_hard(qp)
    equal, agree = faces.independent(qp, metric, all_equal & (mobility > 0))
    agree = agree & ~xp.any(all_equal & (mobility == 0) & (qp.upper != 0), axis=-1)

    def definite(qp: QP, metric: Metric, equal: Array, mu: Array) -> Array:
        # Stiffer rows would show more of the curvature, but their rounding would hide it again.
        weights = xp.where(equal, qp.eps ** (-0.3 if qp.is_double else -0.2) / metric.mobility, 0.0)
        return inertia.proves_definite(qp, -mu[..., None] * metric.curvature, weights)

    mu = _largest_proved(definite, qp, metric, equal, agree & (most[..., 0] > 0))
    return Proved(metric, mu, equal, all_equal & ~equal, _sigma(qp, metric, equal, mu > 0))


def _is_hard(qp: QP) -> Array:
    return qp.each(True)[..., None] if qp.penalty is None else qp.penalty == math.inf


def _largest_proved(
    proves: Callable[..., Array], qp: QP, metric: Metric, rows: Array, needed: Array
) -> Array:
    """The first of a falling sequence of values for which `proves` holds; 0 if there is none."""
    xp = qp.xp

    def attempt(constants: tuple, last: tuple[Array, Array]) -> tuple[Array, Array]:
        value = xp.where(last[0] > qp.eps**0.8, _NEXT_TRY * last[0], 0.0)
        return value, (value > 0) & ~proves(*constants, value)

    start = xp.where(needed, qp.each(_FIRST_TRY / _NEXT_TRY), 0.0), needed
    return qp.backend.while_loop(lambda _, last: last[1], attempt, (qp, metric, rows), start)[0]


def _sigma(qp: QP, metric: Metric, held: Array, needed: Array) -> Array:
    """The least singular value of the held rows in the metric, rounded down."""
    xp = qp.xp

    def independent(qp: QP, metric: Metric, held: Array, square: Array) -> Array:
        rows = xp.where(held, 1 / xp.sqrt(metric.mobility), 0.0)
        return inertia.proves_independent(qp, rows, 1 / xp.sqrt(metric.curvature), square)

    scaling = 4 * qp.eps * qp.rows.count**0.5  # the norm of its rounding
    return xp.maximum(
        xp.sqrt(_largest_proved(independent, qp, metric, held, needed)) - scaling, 0.0
    )


def _counts(qp: QP, matrix: Matrix) -> Matrix:
    return matrix.with_values(qp.xp.astype(matrix.values != 0, matrix.values.dtype))


def _certify(qp: QP, proved: Proved, side: Array, sigma: Array, at: Point) -> Ball:
    """The ball around a point, whose radius is inf if that is not feasible.

    It is proved for a point that is exactly on the rows that have a `side`, within η of at.x.
    """
    backend, xp, held, z, mu = qp.backend, qp.xp, side != 0, at.x, proved.mu
    roots, reaches = (xp.sqrt(part) for part in proved.metric)
    limits = xp.where(side > 0, qp.upper, xp.where(side < 0, qp.lower, 0.0))
    if qp.rows.bounds:  # these can be met exactly
        first = qp.rows.count - qp.n
        z = xp.where(held[..., first:], limits[..., first:], z)

    # A sum's rounding grows with its own number of terms, however large the problem is.
    C, P, pattern = qp.rows.absolute(), qp.hessian.absolute(), qp.rows.map(lambda M: _counts(qp, M))
    values, terms = qp.rows.times(z), C.times(abs(z))
    lengths = pattern.times(backend.full(z, 1.0))
    rounding = (lengths + 2) * (qp.eps * terms + tiny(qp))
    miss = xp.where(held, abs(values - limits) + rounding, 0.0)
    eta = (1 + gamma(qp, qp.rows.count)) * norm(qp, miss / reaches) / sigma
    delta = (1 + gamma(qp)) * (rounding + reaches * eta[..., None]) * xp.minimum(lengths, 1.0)

    room = xp.minimum(qp.upper - values, values - qp.lower)
    within = (room >= delta) | proved.implied
    feasible = xp.all(within | held | ~_is_hard(qp), axis=-1) & xp.all(
        qp.lower <= qp.upper, axis=-1
    )

    w = admissible(qp, at.w)
    w = xp.where(proved.implied | (held & ~proved.equal & (side * w < 0)), 0.0, w)
    gaps = xp.where(held, 0.0, abs(w) * (abs(active_limits(qp, w) - values) + delta))
    if qp.penalty is not None:
        gaps = xp.where(_is_hard(qp), gaps, soft_gaps(qp, Point(z, w), delta))
    r = qp.P_times(z) + qp.q + qp.rows.transposed_times(w)
    lengths = _counts(qp, P).row_sums() + pattern.transposed_times(backend.full(w, 1.0))
    terms = P.times(abs(z)) + abs(qp.q) + C.transposed_times(abs(w))
    r = abs(r) + (lengths + 4) * (qp.eps * terms + tiny(qp))
    rho = norm(qp, r / roots) + largest(xp, P.times(1 / roots) / roots) * eta

    radius = (rho / 2 + xp.sqrt(rho * rho / 4 + mu * xp.sum(gaps, axis=-1) + tiny(qp))) / mu
    radius = (radius + eta) / xp.min(roots, axis=-1)
    return Ball(z, xp.where(feasible & (radius >= 0), radius, math.inf))
