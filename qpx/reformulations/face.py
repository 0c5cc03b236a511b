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
    return Face(point, Point(_without_noise(qp, ray.x), _without_noise(qp, ray.w)))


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


def _without_noise(qp: QP, ray: Array) -> Array:
    matters = abs(ray) > math.sqrt(qp.eps) * largest(qp.xp, ray)[..., None]
    return qp.xp.where(matters, ray, 0.0)
