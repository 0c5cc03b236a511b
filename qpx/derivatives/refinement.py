"""The linearised optimality conditions, and their solution by iterative refinement.

    P dx + C' dw = dual
    C dx - slack_ratio * dw = primal

A row of ratio 0 holds exactly, and one of ratio inf is left out: its dw is 0. What is factored
is a regularised matrix, which needs no pivoting. Refinement removes the difference.

Unlike a Newton step, a derivative has no later step to correct it, and may have no solution. So
this is not `numerics.krylov`: it must tell whether it has converged, in any units.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest, reciprocal
from qpx.derivatives.activity import implied_curvature
from qpx.derivatives.scaling import (
    NOISE,
    JacobiScaling,
    at_curvature,
    with_dominant_raised,
    with_zeros_filled,
    without_dominant_term,
    without_noise,
)
from qpx_backends import Array

ROUNDING = 16  # a backward error of this many eps is as good as any
_FLOOR = 1e-4  # share of the largest terms that an equation whose own terms vanish is measured by
_MOST_ROUNDS = 8
_SLOW = 0.1  # a correction is small if it is below this fraction of the last one, or of the total


class Equations(NamedTuple):
    """The matrix above, with its scaling."""

    qp: QP
    scaling: JacobiScaling
    included: Array  # (..., rows)
    slack_ratio: Array  # (..., rows), 0 for a row that is not included
    dx_scale: Array  # (...), at most 1: the least scaled ‖dx‖ assumed for a unit right-hand side
    floor: Array  # (...), as _FLOOR; at 1 the backward error is normwise

    def masked(self, rhs: Point) -> Point:
        """With 0 for the rows that are left out."""
        return Point(rhs.x, self.qp.xp.where(self.included, rhs.w, 0.0))

    def times(self, v: Point) -> Point:
        """The product."""
        dual = self.qp.P_times(v.x) + self.qp.rows.transposed_times(v.w)
        return self.masked(Point(dual, self.qp.rows.times(v.x) - self.slack_ratio * v.w))

    def terms(self, v: Point) -> Point:
        """For each entry of the product, the sum of the sizes of its terms."""
        dx, dw, rows = abs(v.x), abs(v.w), self.qp.rows.absolute()
        dual = self.qp.hessian.absolute().times(dx) + rows.transposed_times(dw)
        return Point(dual, rows.times(dx) + self.slack_ratio * dw)

    def residual(self, rhs: Point, v: Point) -> Point:
        """The right-hand side less the product."""
        product = self.times(v)
        return Point(rhs.x - product.x, rhs.w - product.w)

    def block_sizes(self, rhs: Point, v: Point) -> Point:
        """The scaled size of the terms in the dual equations, and in the primal ones."""
        qp, xp = self.qp, self.qp.xp
        dx, dw = self.scaling.solution_norms(qp, v)
        dx = xp.maximum(dx, self.dx_scale * xp.maximum(*self.scaling.rhs_norms(qp, rhs)))
        return Point(xp.maximum(dx, dw), dx)

    def backward_error(self, rhs: Point, v: Point, residual: Point) -> Array:
        """(...), the largest residual of an equation over the size of its terms (Oettli-Prager).

        It tells when a residual is mere rounding. It cannot tell which of two solutions is the
        better, since adding a long enough null vector makes it small.
        """
        qp, xp, sizes = self.qp, self.qp.xp, self.block_sizes(rhs, v)

        def componentwise() -> Array:
            blocks = zip(self.terms(v), rhs, sizes, self.scaling.roots, strict=True)
            dual, primal = (
                reciprocal(qp.xp, terms + abs(given) + (self.floor * size)[..., None] * root)
                for terms, given, size, root in blocks
            )
            return xp.maximum(largest(xp, residual.x * dual), largest(xp, residual.w * primal))

        return qp.backend.cond(self.floor < 1, componentwise, self.normwise(residual, sizes))

    def normwise(self, residual: Point, sizes: Point) -> Array:
        """(...), the larger of the scaled norms of the two blocks, each over its size."""
        qp, (dual, primal) = self.qp, self.scaling.rhs_norms(self.qp, residual)
        return qp.xp.maximum(dual * reciprocal(qp.xp, sizes.x), primal * reciprocal(qp.xp, sizes.w))

    def factor(self, shift: Array, delta: Array | float) -> kkt.Factor:
        """With `shift` added to P, and no scaled slack ratio below `delta`."""
        qp = self.qp
        weights = reciprocal(qp.xp, qp.xp.maximum(self.slack_ratio, delta * self.scaling.schur))
        return kkt.factor(qp, shift, qp.xp.where(self.included, weights, 0.0))


def equations_at(qp: QP, point: Point, slack_ratio: Array, smoothing: float) -> Equations:
    """The matrix at a point. A row of zeros is left out too."""
    backend, xp, own = qp.backend, qp.xp, abs(qp.hessian.diagonal())

    def rescaled() -> tuple[JacobiScaling, Array]:
        implied, clean = implied_curvature(qp, point, 1.0 * smoothing), without_noise(qp)
        known = xp.where(own > NOISE**2 * implied, own, 0.0)
        # On the central path every row adds curvature, even where P has none.
        known = backend.when(smoothing > 0, lambda: own + qp.tol.loose * implied, known)
        known = with_zeros_filled(clean, known, slack_ratio, implied)
        curvature = with_dominant_raised(clean, known, slack_ratio)
        # The terms of a variable that was raised would hide the residuals of the others.
        return at_curvature(qp, curvature), _FLOOR * xp.sqrt(xp.min(known / curvature, axis=-1))

    jacobi = at_curvature(qp, own)
    x, w = jacobi.solution_norms(qp, point)
    unsuited = xp.any(own == 0, axis=-1) | (x < NOISE**2 * w) | (smoothing > 0)
    unsuited = unsuited | xp.any(without_dominant_term(qp, jacobi, slack_ratio) > 0, axis=-1)
    scaling, floor = backend.cond(unsuited, rescaled, (jacobi, qp.each(1.0)))
    included = (slack_ratio < math.inf) & (scaling.schur > 0)
    # Where P is tiny, as in a regularised LP, a huge dx would pass for rounding.
    x, w = scaling.solution_norms(qp, point)
    dx_scale = xp.maximum(xp.where(x < w, x / w, 1.0), qp.eps)
    return Equations(qp, scaling, included, xp.where(included, slack_ratio, 0.0), dx_scale, floor)


def regularisation(qp: QP) -> tuple[float, float]:
    """ρ of P and δ of the rows. The factor's rounding is eps/δ, and ρ must be well above that."""
    return 0.2 * qp.tol.loose, qp.tol.medium


class _Round(NamedTuple):
    total: Point
    residual: Point
    step: Array  # the scaled size of the last correction
    rounds: Array  # _MOST_ROUNDS once there is no use in another
    converged: Array


def refine(equations: Equations, rhs: Point, goal: Array, needed: Array) -> tuple[Point, Array]:
    """A solution, and whether it has converged, to a backward error within `goal`.

    Only the curvature that P lacks is regularised, so that an ill-conditioned P costs no rounds.
    If the right-hand side is out of the range, every round adds the same null vector.
    """
    qp, xp = equations.qp, equations.qp.xp
    lacking = xp.maximum(equations.scaling.curvature - abs(qp.hessian.diagonal()), 0.0)
    rho, delta = regularisation(qp)
    factored = equations.factor(rho * lacking, delta)

    def correct(constants: tuple[Equations, kkt.Factor, Point, Array], last: _Round) -> _Round:
        equations, factored, rhs, goal = constants
        qp, scaling = equations.qp, equations.scaling
        change = kkt.solve(qp, factored, *last.residual)
        total = Point(last.total.x + change.x, last.total.w + change.w)
        residual = equations.residual(rhs, total)
        step, size = (xp.maximum(*scaling.solution_norms(qp, v)) for v in (change, total))
        error = equations.backward_error(rhs, total, residual)
        converged = (error <= goal) & (step <= _SLOW * size)
        rounds = xp.where(converged | (step > _SLOW * last.step), _MOST_ROUNDS, last.rounds + 1)
        return _Round(total, residual, step, rounds, converged)

    first = kkt.solve(qp, factored, *rhs)
    rounds = xp.where(needed & factored.exists, qp.each(1), _MOST_ROUNDS)
    start = _Round(first, equations.residual(rhs, first), qp.each(math.inf), rounds, qp.each(False))
    constants = equations, factored, rhs, goal
    end = qp.backend.while_loop(lambda _, at: at.rounds < _MOST_ROUNDS, correct, constants, start)
    return end.total, end.converged


def relative_residual(equations: Equations, rhs: Point, solution: Point) -> Array:
    """(...), the scaled residual over the size of the terms; inf if that is not a number.

    A null vector can make the terms as large as it likes. So they count only up to ten times the
    right-hand side and P dx, to which it adds nothing.
    """
    qp, xp, scaling = equations.qp, equations.qp.xp, equations.scaling
    given, terms = xp.maximum(*scaling.rhs_norms(qp, rhs)), equations.block_sizes(rhs, solution)
    dual = xp.maximum(given, largest(xp, qp.P_times(solution.x) * scaling.inverse_roots.x))
    sizes = Point(xp.minimum(terms.x, 10 * dual), xp.minimum(terms.w, 10 * given))
    error = equations.normwise(equations.residual(rhs, solution), sizes)
    return xp.where(error < math.inf, error, math.inf)
