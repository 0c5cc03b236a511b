"""The least-squares solution of least norm, for the systems that refinement does not solve.

Rows at an angle σ give an eigenvalue of σ², so regularisation hides them once σ² is below it, and
refinement stalls. A Krylov method finds about one such direction a step. This is GCR (Eisenstat,
Elman and Schultz), preconditioned by the regularised matrix. Its norm divides by the
regularisation, which puts every eigenvalue in the disc of radius ½ around ½, and makes the null
space orthogonal to the range.

So a residual that no step reduces is the part of the right-hand side outside the range. GCR starts
again without that part, and then none of its directions has a part in the null space. The result
is the weighted pseudo-inverse's. That is symmetric, so both modes give the same derivative.
"""

from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import Point, largest, reciprocal
from qpx.derivatives.refinement import ROUNDING, Equations, regularisation
from qpx_backends import Array

_DIRECTIONS = 32  # kept at once
_MOST_RESTARTS = 8
_MOST_FACTORS = 8
_GROWTH = 30  # of P's regularisation, while rounding leaves no factor


class _Model(NamedTuple):
    equations: Equations
    factored: kkt.Factor
    regularisation: Point  # what the factor's matrix has more on its diagonal
    weights: Array  # (..., n + rows), of a residual
    goal: Array  # (...), for the backward error


class _Restart(NamedTuple):
    rhs: Point  # without what was found to be out of the range
    solution: Point
    restarts: Array  # _MOST_RESTARTS once there is no use in another with this factor
    exhausted: Array  # whether GCR ran out of directions
    residual: Array  # (..., n + rows), as GCR kept it, free of the solution's rounding


class _Attempt(NamedTuple):
    rhs: Point
    solution: Point
    rho: Array  # the regularisation of P, in the scaling
    delta: Array  # that of the rows
    factors: Array  # _MOST_FACTORS once there is no use in another


class _Search(NamedTuple):
    """Vectors are [dx; dw]."""

    directions: Array  # (..., _DIRECTIONS, n + rows)
    images: Array  # their weighted products with the matrix; orthonormal, and 0 where unused
    solution: Array
    residual: Array
    steps: Array
    stalled: Array


def least_squares(equations: Equations, rhs: Point, goal: Array) -> Point:
    """The solution to a backward error of `goal`; 0 if no regularisation gives a factor."""
    qp, xp = equations.qp, equations.qp.xp
    rho, delta = map(qp.each, regularisation(qp))
    start = _Attempt(rhs, qp.origin(), rho, delta, qp.each(0))
    constants = equations, goal
    end = qp.backend.while_loop(
        lambda _, at: at.factors < _MOST_FACTORS, _attempt, constants, start
    )
    nan = 0 * largest(xp, qp.backend.join(rhs))[..., None]  # NaN in, NaN out
    return Point(end.solution.x + nan, end.solution.w + nan)


def _attempt(constants: tuple[Equations, Array], last: _Attempt) -> _Attempt:
    """Go on with a new factor."""
    (equations, goal), (rhs, solution, rho, delta, count) = constants, last
    qp, backend, xp = equations.qp, equations.qp.backend, equations.qp.xp
    shift = rho[..., None] * equations.scaling.curvature
    factored = equations.factor(shift, delta[..., None])
    added = Point(shift, equations.slack_ratio - reciprocal(qp.xp, factored.weights))
    weights = xp.sqrt(backend.join([1 / shift, factored.weights]))
    size = largest(xp, weights * backend.join(rhs))[..., None]  # so that no square overflows
    model = _Model(equations, factored, added, weights * reciprocal(qp.xp, size), goal)
    restarts = xp.where(factored.exists, qp.each(0), _MOST_RESTARTS)
    start = _Restart(rhs, solution, restarts, qp.each(False), backend.join(rhs))
    end = backend.while_loop(lambda _, at: at.restarts < _MOST_RESTARTS, _restart, model, start)

    # If more directions are hidden than GCR keeps, the block with the larger residual gets less
    # regularisation. The other gets more, up to a limit, since that keeps the factor accurate.
    dual, primal = (largest(xp, part) for part in Point.split(model.weights * end.residual, qp.n))
    less = qp.tol.fine / qp.tol.medium

    def changed(value: Array, hides: Array) -> Array:
        traded = xp.where(hides, less * value, xp.minimum(value / less, xp.maximum(value, less)))
        return xp.where(factored.exists, traded, _GROWTH * value)

    rho, delta = changed(rho, dual > primal), changed(delta, dual <= primal)
    count = xp.where(end.exhausted | ~factored.exists, count + 1, _MOST_FACTORS)
    return _Attempt(end.rhs, end.solution, rho, delta, count)


def _restart(model: _Model, last: _Restart) -> _Restart:
    equations, (rhs, before, count, *_) = model.equations, last
    qp, backend, xp = equations.qp, equations.qp.backend, equations.qp.xp
    first, residual = backend.join(before), backend.join(equations.residual(rhs, before))
    empty = backend.full(residual, 0.0, (*residual.shape[:-1], _DIRECTIONS, residual.shape[-1]))
    start = _Search(empty, empty, first, residual, qp.each(0), qp.each(False))
    # Below this the residual that GCR keeps is no longer the true one.
    least = ROUNDING * qp.eps * largest(xp, model.weights * residual)
    end = backend.while_loop(_unfinished, _step, (model, rhs, least), start)

    solution, left = Point.split(end.solution, qp.n), Point.split(end.residual, qp.n)
    large = equations.normwise(left, equations.block_sizes(rhs, solution)) > model.goal
    exhausted = (end.steps == _DIRECTIONS) & ~end.stalled
    done = end.stalled | exhausted | (end.steps == 0)
    refined = _Restart(
        rhs, solution, xp.where(done, _MOST_RESTARTS, count + 1), exhausted, end.residual
    )

    def projected() -> _Restart:
        """A solve and the regularisation keep what is out of the range, and shrink the rest."""
        null, added = _precondition(model, left), model.regularisation
        inside = Point(rhs.x - added.x * null.x, rhs.w - added.w * null.w)
        return _Restart(inside, qp.origin(), count + 1, exhausted, end.residual)

    return backend.cond(end.stalled & large & (count + 1 < _MOST_RESTARTS), projected, refined)


def _unfinished(constants: tuple[_Model, Point, Array], last: _Search) -> Array:
    (model, rhs, least), qp = constants, constants[0].equations.qp
    solution, residual = Point.split(last.solution, qp.n), Point.split(last.residual, qp.n)
    large = model.equations.backward_error(rhs, solution, residual) > model.goal
    large = large & (largest(qp.xp, model.weights * last.residual) > least)
    return large & (last.steps < _DIRECTIONS) & ~last.stalled


def _step(constants: tuple[_Model, Point, Array], last: _Search) -> _Search:
    model = constants[0]
    equations, weights = model.equations, model.weights
    qp, backend, xp = equations.qp, equations.qp.backend, equations.qp.xp
    new, residual = _precondition(model, Point.split(last.residual, qp.n)), weights * last.residual
    direction, image = backend.join(new), weights * backend.join(equations.times(new))
    overlap = backend.matvec(last.images, image)
    image = image - backend.vecmat(overlap, last.images)
    again = backend.matvec(last.images, image)
    image = image - backend.vecmat(again, last.images)
    direction = direction - backend.vecmat(overlap + again, last.directions)

    # A decrease that the product's rounding explains would be a long step along a null vector.
    rounding = qp.eps * xp.vecdot(weights * backend.join(equations.terms(new)), abs(residual))
    improves = abs(xp.vecdot(image, residual)) > 4 * rounding
    length = xp.sqrt(xp.vecdot(image, image))[..., None]
    image, direction = (xp.where(improves[..., None], v / length, 0.0) for v in (image, direction))
    amount = xp.vecdot(image, residual)[..., None]
    here = (backend.arange(_DIRECTIONS, image) == last.steps[..., None])[..., None]
    return _Search(
        xp.where(here, direction[..., None, :], last.directions),
        xp.where(here, image[..., None, :], last.images),
        last.solution + amount * direction,
        last.residual - amount * image * reciprocal(qp.xp, weights),
        last.steps + 1,
        ~improves,
    )


def _precondition(model: _Model, rhs: Point) -> Point:
    """Solve the regularised system. One correction keeps the factor's rounding out of the norm."""
    equations, factored, added = model[:3]
    first = kkt.solve(equations.qp, factored, *rhs)
    dual, primal = equations.residual(rhs, first)
    more = kkt.solve(equations.qp, factored, dual - added.x * first.x, primal - added.w * first.w)
    return Point(first.x + more.x, first.w + more.w)
