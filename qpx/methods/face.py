"""A face of the feasible set: hold some rows at a limit, drop the rest, and solve exactly.

This turns a rough point into an accurate one, or into a certificate. It decides nothing: a
wrong guess of the face fails the check.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest, onto_bounds
from qpx.numerics import krylov
from qpx_backends import Array

_ROUNDINGS = 4  # times eps: a residual below this share of its terms is left alone
_FLAT = 0.85  # as a power of eps: less curvature than this counts as none
_DELTA = 0.4  # likewise: the regularisation of the held rows
_STEPS = 4  # of Newton's method; each leaves the share eps**_FLAT / curvature of the error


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
        qp, (system, limits) = fixed[0], _hold(fixed[0], last.guess.w)
        start = Point(last.guess.x, qp.xp.where(system.factor.weights > 0, last.guess.w, 0.0))
        point = _newton(system, qp.q, limits, start)
        ray = backend.cond(last.solves == 0, lambda: _ray(system, limits, start), last.face.ray)
        point = _without_noise(qp, point, start.x)
        guess, settled = _corrected(qp, start, point)
        return _Search(guess, Face(onto_bounds(qp, point), ray), last.solves + 1, settled)

    def running(fixed: tuple[QP, Array], last: _Search) -> Array:
        return ~last.settled & (last.solves <= fixed[1])

    first = _Search(guess, no_face(qp), qp.each(0.0), qp.each(False))
    return backend.while_loop(running, step, (qp, qp.each(0.0) + corrections), first).face


def _hold(qp: QP, w: Array) -> tuple[krylov.KKTSystem, Array]:
    """The system of the held rows, and their limits, which are 0 for the other rows."""
    xp, full = qp.xp, qp.backend.full
    limits = xp.where(w > 0, qp.upper, qp.lower)
    held = ((w != 0) | (qp.lower == qp.upper)) & xp.isfinite(limits)
    delta, margin = (qp.each(value)[..., None] for value in (qp.eps**_DELTA, _ROUNDINGS * qp.eps))
    regularisation = krylov.Regularisation(full(qp.q, qp.eps**_FLAT), delta, margin)
    system = krylov.factored(qp, full(w, 0.0), held, regularisation)
    return system, xp.where(held, limits, 0.0)


def _newton(system: krylov.KKTSystem, q: Array, limits: Array, start: Point) -> Point:
    """The solution near `start`. One step finds it, and later ones mend the error of that step."""

    def step(
        fixed: tuple[krylov.KKTSystem, Array, Array], last: tuple[Point, Array]
    ) -> tuple[Point, Array]:
        (system, q, limits), ((x, w), count) = fixed, last
        qp, rows = system.qp, system.qp.rows.absolute()
        dual = qp.P_times(x) + q + qp.rows.transposed_times(w)
        forces = abs(q) + qp.P_norms * abs(x) + rows.transposed_times(abs(w))
        goal = Point(_rounding(qp, forces), _rounding(qp, abs(limits) + rows.times(abs(x))))
        (dx, dw), _ = krylov.solve(system, Point(-dual, limits - qp.rows.times(x)), goal)
        return Point(x + dx, w + dw), count + 1

    qp, fixed = system.qp, (system, q, limits)
    return qp.backend.while_loop(
        lambda _, last: last[1] < _STEPS, step, fixed, (start, qp.each(0))
    )[0]


def _rounding(qp: QP, terms: Array) -> Array:
    """Of each equation. One with no terms inherits a little from the others."""
    terms = terms + qp.eps * largest(qp.xp, terms)[..., None]
    return qp.xp.where(terms > 0, qp.eps * terms, math.inf)


def _ray(system: krylov.KKTSystem, limits: Array, start: Point) -> Point:
    """With no solution, a rough step runs far along a ray. Without q and limits, that remains."""
    qp = system.qp
    ray = _newton(system, *qp.origin(), kkt.refine(qp, system.factor, -qp.q, limits, start))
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


def _without_noise(qp: QP, point: Point, before: Array) -> Point:
    """Zero the entries that are only the rounding of a step from `before`, in a scaled problem."""
    xp, (x, w) = qp.xp, point
    length = xp.maximum(largest(xp, x), largest(xp, before))
    # Not the multipliers before: they are huge if the last face had rows that conflict.
    force = xp.maximum(largest(xp, w), largest(xp, qp.q))
    force = xp.maximum(force, xp.max(qp.P_norms, axis=-1) * length)
    return Point(
        xp.where(abs(x) > 2 * qp.eps * length[..., None], x, 0.0),
        xp.where(abs(w) > 2 * qp.eps * force[..., None], w, 0.0),
    )


def _clean_ray(qp: QP, ray: Array) -> Array:
    matters = abs(ray) > qp.tol.medium * largest(qp.xp, ray)[..., None]
    return qp.xp.where(matters, ray, 0.0)
