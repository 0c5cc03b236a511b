"""A face of the feasible set: hold some rows at a limit, drop the rest, and solve exactly.

This turns a rough point into an accurate one, or into a certificate. It decides nothing: a
wrong guess of the face fails the check.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array


class Face(NamedTuple):
    """The outcome on one face."""

    point: Point  # the solution nearest to the guess
    ray: Point  # candidates for a certificate, if there is none


def no_face(qp: QP) -> Face:
    """A placeholder with the right shapes."""
    return Face(qp.origin(), qp.origin())


def solve_face(qp: QP, guess: Point) -> Face:
    """Hold the equalities and each row that has a multiplier. `qp` must be well scaled."""
    backend, xp = qp.backend, qp.xp
    limits = xp.where(guess.w > 0, qp.upper, qp.lower)
    held = ((guess.w != 0) | (qp.lower == qp.upper)) & xp.isfinite(limits)
    weight = qp.eps**-0.4
    weights = weight * xp.astype(held, qp.q.dtype)
    factor = kkt.factor(qp, backend.full(qp.q, 2 * qp.eps * weight), weights, margin=2 * qp.eps)
    start = Point(guess.x, xp.where(held, guess.w, 0.0))
    point = _refine(qp, factor, xp.where(held, limits, 0.0), start)
    # With no solution, that point has run far along a ray. Without q and limits, only it remains.
    homogeneous = qp._replace(q=backend.full(qp.q, 0.0))
    ray = _refine(homogeneous, factor, backend.full(limits, 0.0), point)
    point = onto_bounds(qp, without_noise(qp, point, start))
    return Face(point, Point(_clean_ray(qp, ray.x), _clean_ray(qp, ray.w)))


def _refine(qp: QP, factor: kkt.Factor, limits: Array, start: Point) -> Point:
    rounds = 6 if qp.is_double else 18  # in float32 a round gains a third of the digits

    def step(
        system: tuple[QP, kkt.Factor, Array], carry: tuple[Point, Array]
    ) -> tuple[Point, Array]:
        (qp, factor, limits), (point, count) = system, carry
        return kkt.refine(qp, factor, -qp.q, limits, point), count + 1

    return qp.backend.while_loop(
        lambda _, carry: carry[1] < rounds, step, (qp, factor, limits), (start, qp.each(0))
    )[0]


def without_noise(qp: QP, point: Point, before: Point) -> Point:
    """Zero the entries that are only the rounding of a step from `before`, in a scaled problem."""
    xp, (x, w) = qp.xp, point
    length = xp.maximum(largest(xp, x), largest(xp, before.x))
    force = xp.maximum(largest(xp, w), largest(xp, before.w))
    force = xp.maximum(force, xp.max(qp.P_norms, axis=-1) * length)
    return Point(
        xp.where(abs(x) > 2 * qp.eps * length[..., None], x, 0.0),
        xp.where(abs(w) > 2 * qp.eps * force[..., None], w, 0.0),
    )


def onto_bounds(qp: QP, point: Point) -> Point:
    """Put each variable within its bounds, and exactly on one that presses on it."""
    if not qp.rows.bounds:
        return point
    xp, (lb, ub, z_box) = qp.xp, (part[..., -qp.n :] for part in (qp.lower, qp.upper, point.w))
    x = xp.where((point.x < lb) | ((z_box < 0) & (lb > -math.inf)), lb, point.x)
    return Point(xp.where((x > ub) | ((z_box > 0) & (ub < math.inf)), ub, x), point.w)


def _clean_ray(qp: QP, ray: Array) -> Array:
    matters = abs(ray) > math.sqrt(qp.eps) * largest(qp.xp, ray)[..., None]
    return qp.xp.where(matters, ray, 0.0)
