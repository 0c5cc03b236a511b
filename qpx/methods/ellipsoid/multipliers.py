"""Multipliers for a method that finds only x.

At a solution, x is the projection of x - τ∇f on the feasible set, and the multipliers of that
projection are τ times the problem's. If the set is empty, they approach a Farkas certificate.
"""

from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, largest
from qpx_backends import Array


class Search(NamedTuple):
    d: Array  # (..., n), the projection less x
    steps: Array  # (...)
    converged: Array  # (...)


def estimate_multipliers(qp: QP, x: Array) -> Array:
    """Minimise ½‖d + τ∇f‖² + ½ weight·‖violation at x + d‖² by Newton's method."""
    backend, xp = qp.backend, qp.xp
    weight = 1 / qp.tol.fine
    values, gradient = qp.rows.times(x), qp.P_times(x) + qp.q
    # τ keeps the step in x well above the error of x, and well inside the range of the penalty.
    step_size = 0.1 * largest(xp, x) + qp.tol.loose
    scale = xp.maximum(xp.max(qp.P_norms, axis=-1), largest(xp, gradient) / step_size)[..., None]
    tau = 1 / xp.where(scale > 0, scale, 1.0)
    projection = qp._replace(
        hessian=qp.hessian.with_values(backend.full(qp.hessian.values, 0.0)),
        q=tau * gradient,
        lower=qp.lower - values,
        upper=qp.upper - values,
    )

    def multipliers(qp: QP, values: Array) -> Array:
        """The quadratic penalty's gradient in Cx."""
        return weight * (values - xp.minimum(xp.maximum(values, qp.lower), qp.upper))

    def newton(qp: QP, search: Search) -> Search:
        values = qp.rows.times(search.d)
        w = multipliers(qp, values)
        weights = weight * xp.astype((w != 0) | (qp.lower == qp.upper), w.dtype)
        factor = kkt.factor(qp, backend.full(qp.q, 1.0), weights)
        slope = search.d + qp.q
        step = kkt.solve(qp, factor, -slope, -w / weight).x
        moves = qp.rows.times(step)
        unchanged = xp.all(xp.sign(multipliers(qp, values + moves)) == xp.sign(w), axis=-1)

        def bisect(line: tuple, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            (qp, values, moves, rate, curvature), (high, width) = line, bracket
            t = high - 0.5 * width
            of_penalty = xp.vecdot(moves, multipliers(qp, values + t[..., None] * moves))
            return xp.where(rate + t * curvature + of_penalty > 0, t, high), 0.5 * width

        line = qp, values, moves, xp.vecdot(slope, step), xp.vecdot(step, step)
        t, _ = backend.while_loop(
            lambda _, bracket: bracket[1] > qp.eps, bisect, line, (qp.each(1.0),) * 2
        )
        return Search(search.d + t[..., None] * step, search.steps + 1, unchanged)

    search = backend.while_loop(
        lambda qp, search: ~search.converged & (search.steps < 20 + 4 * qp.n),
        newton,
        projection,
        Search(backend.full(gradient, 0.0), qp.each(0), qp.each(False)),
    )
    return multipliers(projection, qp.rows.times(search.d)) / tau
