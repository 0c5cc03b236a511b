"""A face of the feasible set: hold some rows at a limit, drop the rest, and solve exactly.

This turns a rough point into an accurate one, or into a certificate. It decides nothing: a
wrong guess of the face fails the check.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

_ROUNDINGS = 4  # times eps: a residual below this share of its terms is left alone
_FLAT = 0.85  # as a power of eps: less curvature than this counts as none
_PASSES = 4  # of conjugate gradients; each leaves the share eps**_FLAT / curvature of the error


class Face(NamedTuple):
    """The outcome on one face."""

    point: Point  # the solution nearest to the guess
    ray: Point  # candidates for a certificate, if there is none


def no_face(qp: QP) -> Face:
    """A placeholder with the right shapes."""
    return Face(qp.origin(), qp.origin())


class _Search(NamedTuple):
    guess: Point  # its multipliers mark the rows to hold
    face: Face
    solves: Array  # (...)
    settled: Array  # (...)


def solve_face(qp: QP, guess: Point, corrections: Array | float = 0.0) -> Face:
    """Hold the equalities and each row that has a multiplier. `qp` must be well scaled.

    If the result shows that guess to be wrong, correct it and solve again, that many times at most.
    """
    backend = qp.backend

    def step(fixed: tuple[QP, Array], last: _Search) -> _Search:
        qp, system = fixed[0], _hold(fixed[0], last.guess.w)
        start = Point(last.guess.x, qp.xp.where(system.factor.weights > 0, last.guess.w, 0.0))
        point = _refine(system, start)
        ray = backend.cond(last.solves == 0, lambda: _ray(system, point), last.face.ray)
        point = _onto_limits(system, _along_flat_directions(system, point))
        point = without_noise(qp, point, start)
        guess, settled = _corrected(qp, start, point)
        return _Search(guess, Face(onto_bounds(qp, point), ray), last.solves + 1, settled)

    def running(fixed: tuple[QP, Array], last: _Search) -> Array:
        return ~last.settled & (last.solves <= fixed[1])

    first = _Search(guess, no_face(qp), qp.each(0.0), qp.each(False))
    return backend.while_loop(running, step, (qp, qp.each(0.0) + corrections), first).face


class _System(NamedTuple):
    qp: QP
    factor: kkt.Factor
    limits: Array  # (..., rows), 0 where a row is not held


def _hold(qp: QP, w: Array) -> _System:
    xp = qp.xp
    limits = xp.where(w > 0, qp.upper, qp.lower)
    held = ((w != 0) | (qp.lower == qp.upper)) & xp.isfinite(limits)
    weight = qp.eps**-0.4
    shift, weights = qp.backend.full(qp.q, 2 * qp.eps * weight), weight * xp.astype(held, w.dtype)
    return _System(qp, kkt.factor(qp, shift, weights, 2 * qp.eps), xp.where(held, limits, 0.0))


def _refine(system: _System, start: Point) -> Point:
    qp = system.qp
    rounds = 6 if qp.is_double else 18  # in float32 a round gains a third of the digits

    def step(system: _System, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        (qp, factor, limits), (point, count) = system, carry
        return kkt.refine(qp, factor, -qp.q, limits, point), count + 1

    return qp.backend.while_loop(
        lambda _, carry: carry[1] < rounds, step, system, (start, qp.each(0))
    )[0]


def _along_flat_directions(system: _System, point: Point) -> Point:
    """Refinement crawls where the curvature is below the shift. Conjugate gradients do not."""

    def step(system: _System, last: tuple[Point, Array]) -> tuple[Point, Array]:
        (qp, factor, _), ((x, w), passes) = system, last
        left = -(qp.P_times(x) + qp.q + qp.rows.transposed_times(w))
        size = largest(qp.xp, left)[..., None]  # divided out, since its square could underflow
        shift, goal = qp.backend.full(qp.q, qp.eps**_FLAT), qp.each(math.sqrt(qp.eps))
        dx, _, _ = kkt.conjugate_gradients(qp, factor, shift, left / size, goal)
        return _refine(system, Point(x + size * dx, w)), passes + 1

    def unbalanced(system: _System, last: tuple[Point, Array]) -> Array:
        qp, xp, ((x, w), passes) = system.qp, system.qp.xp, last
        terms = qp.hessian.absolute().times(abs(x)) + qp.rows.absolute().transposed_times(abs(w))
        terms = terms + abs(qp.q) + qp.eps * largest(xp, terms)[..., None]
        left = abs(qp.P_times(x) + qp.q + qp.rows.transposed_times(w))
        return xp.any(left > _ROUNDINGS * qp.eps * terms, axis=-1) & (passes < _PASSES)

    return system.qp.backend.while_loop(unbalanced, step, system, (point, system.qp.each(0)))[0]


def _onto_limits(system: _System, point: Point) -> Point:
    """The rounding of the forces pushes held rows off their limits, which matters for tiny ones."""
    (qp, factor, limits), x = system, point.x
    for _ in range(2):
        x = x + kkt.solve(qp, factor, qp.backend.full(x, 0.0), limits - qp.rows.times(x)).x
    return Point(x, point.w)


def _ray(system: _System, point: Point) -> Point:
    """With no solution, a point runs far along a ray. Without q and limits, only that remains."""
    qp, factor, limits = system
    homogeneous = qp._replace(q=qp.backend.full(qp.q, 0.0))
    ray = _refine(_System(homogeneous, factor, qp.backend.full(limits, 0.0)), point)
    return Point(_clean_ray(qp, ray.x), _clean_ray(qp, ray.w))


def _corrected(qp: QP, guess: Point, found: Point) -> tuple[Point, Array]:
    """The next guess, and whether there was nothing to correct.

    It holds the first row that is crossed on the way to `found`, and lets go of rows that pull.
    """
    xp, inequality = qp.xp, qp.lower < qp.upper
    before, after = qp.rows.times(guess.x), qp.rows.times(found.x)
    beyond = after - xp.minimum(xp.maximum(after, qp.lower), qp.upper)
    rounding = _ROUNDINGS * qp.eps * qp.rows.absolute().times(abs(found.x))
    crossed = inequality & (guess.w == 0) & (abs(beyond) > rounding)
    pulls = inequality & (guess.w * found.w < 0)
    overshoot = xp.where(crossed, xp.minimum(abs(beyond / (after - before)), 1.0), 0.0)
    most = xp.max(overshoot, axis=-1)[..., None]
    w = xp.where(pulls, 0.0, xp.where(found.w == 0, guess.w, found.w))
    w = xp.where(crossed & (overshoot == most), beyond, w)
    return Point(found.x + most * (guess.x - found.x), w), ~xp.any(crossed | pulls, axis=-1)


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
