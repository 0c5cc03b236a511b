"""Corrections along the directions that a regularised factor cannot see.

Rows at an angle σ give an eigenvalue of σ², so regularisation hides them once σ² is below it, and
plain refinement stalls. Few directions are that weak, and a Krylov method finds about one a step.
This is GCR (Eisenstat, Elman and Schultz) with the factor as its preconditioner. Its norm divides
by the regularisation, which puts every eigenvalue in the disc of radius ½ around ½.
"""

from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import Point
from qpx.derivatives.refinement import Refined, Residual, System, residual
from qpx.derivatives.units import inverse
from qpx_backends import Array

_DIRECTIONS = 32  # kept at once
_MOST_RESTARTS = 8
_FAST = 0.1  # a plain correction that leaves less of the error beats a step of GCR, which is dearer
_FREE_RESTARTS = 2  # the backward error may rise at first, since it is not what GCR minimises


class _Search(NamedTuple):
    """Vectors are [dx; dw]. Residuals and images are weighted."""

    directions: Array  # (..., _DIRECTIONS, n + rows)
    images: Array  # the same shape; orthonormal, and 0 where unused
    total: Array
    left: Array
    steps: Array  # (...), _DIRECTIONS once there is no more to find


class Polished(NamedTuple):
    """A move and its residual."""

    move: Point
    residual: Residual
    slow: Array  # (...), whether plain corrections have ceased to be enough
    effort: Array  # (...), in restarts


def polish(
    system: System, factored: kkt.Factor, shift: Array, side: Point, rough: Refined, goal: Array
) -> Polished:
    """Correct a move until its backward error is below `goal`. `shift` (..., 1) is the factor's."""
    qp, backend, xp = system.qp, system.qp.backend, system.qp.xp

    def unfinished(constants: tuple, last: Polished) -> Array:
        return (last.residual.error > constants[-1]) & (last.effort < _MOST_RESTARTS)

    def restart(constants: tuple, last: Polished) -> Polished:
        (system, factored, shift, side, goal), before = constants, last.residual
        plain = kkt.solve(system.qp, factored, *before.left)
        change = backend.cond(
            last.slow, lambda: _correction(system, factored, shift, before, goal), plain
        )
        move = Point(last.move.x + change.x, last.move.w + change.w)
        new, slow = residual(system, side, move), last.slow
        gains = (new.error < 0.5 * before.error) | (last.effort < _FREE_RESTARTS)
        effort = last.effort + xp.astype(slow, last.effort.dtype)
        stepped = Polished(move, new, slow | (new.error > _FAST * before.error), effort)
        stopped = last._replace(effort=0 * effort + _MOST_RESTARTS)
        return backend.select(gains & (new.error <= 1), stepped, stopped)

    effort = xp.where(factored.exists, qp.each(0), _MOST_RESTARTS)
    start = Polished(rough.move, residual(system, side, rough.move), ~rough.settled, effort)
    return backend.while_loop(unfinished, restart, (system, factored, shift, side, goal), start)


def _correction(
    system: System, factored: kkt.Factor, shift: Array, start: Residual, goal: Array
) -> Point:
    qp, backend, xp, n = system.qp, system.qp.backend, system.qp.xp, system.qp.n

    def unfinished(constants: tuple, last: _Search) -> Array:
        return xp.any(abs(last.left) > constants[-1], axis=-1) & (last.steps < _DIRECTIONS)

    def step(constants: tuple, last: _Search) -> _Search:
        system, factored, shift, weights, _ = constants
        side = last.left * inverse(qp, weights)
        move = kkt.solve(system.qp, factored, side[..., :n], side[..., n:])
        # A product would give the dual block the rounding of a huge dw, and drown the primal one.
        image = weights * backend.join([side[..., :n] - shift * move.x, system.primal(move)])
        direction, overlap = backend.join(move), backend.matvec(last.images, image)
        image = image - backend.vecmat(overlap, last.images)
        again = backend.matvec(last.images, image)
        image = image - backend.vecmat(again, last.images)
        direction = direction - backend.vecmat(overlap + again, last.directions)
        length = xp.sqrt(xp.vecdot(image, image))
        found = length > 8 * qp.eps * xp.sqrt(xp.vecdot(last.left, last.left))  # or a null vector
        image, direction = (
            xp.where(found[..., None], v / length[..., None], 0.0) for v in (image, direction)
        )
        amount = xp.vecdot(image, last.left)[..., None]
        here = (backend.arange(_DIRECTIONS, image) == last.steps[..., None])[..., None]
        return _Search(
            xp.where(here, direction[..., None, :], last.directions),
            xp.where(here, image[..., None, :], last.images),
            last.total + amount * direction,
            last.left - amount * image,
            xp.where(found, last.steps + 1, _DIRECTIONS),
        )

    shift = shift * system.units.curvature
    weights = xp.sqrt(backend.join([1 / shift, factored.weights]))
    left = weights * backend.join(start.left)
    size = xp.max(abs(left), axis=-1)[..., None]  # so that no square overflows
    enough = 0.25 * goal[..., None] * weights * backend.join(start.terms) / size
    empty = backend.full(left, 0.0, (*left.shape[:-1], _DIRECTIONS, left.shape[-1]))
    first = _Search(empty, empty, backend.full(left, 0.0), left / size, qp.each(0))
    constants = system, factored, shift, weights, enough
    total = size * backend.while_loop(unfinished, step, constants, first).total
    return Point(total[..., :n], total[..., n:])
