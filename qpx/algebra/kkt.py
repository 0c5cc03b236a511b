"""The Newton system that second-order methods and derivatives share.

    (P + diag(shift)) dx + C' dw = dual
                C dx - dw / weights = primal

A row of weight 0 is left out (its dw is 0), and a large weight holds a row nearly exactly.
Eliminating dw leaves an n by n matrix that is positive definite for any positive shift.
"""

from typing import Any, NamedTuple

from qpx.algebra.matrix import Inverse
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array


class Factor(NamedTuple):
    """The factored system."""

    inverse: Inverse  # of P + diag(shift) + C' diag(weights) C
    weights: Array  # (..., rows)
    exists: Array  # (...)


def factor(qp: QP, shift: Array, weights: Array, margin: Array | float | None = None) -> Factor:
    """Factor the system; `shift` is (..., n), or with a margin also (..., 1).

    A `margin` adds that share of the matrix's own diagonal to the shift. A few times eps keeps
    the rounding of large weights from making the matrix indefinite.
    """
    inverse, exists = qp.hessian.factor(shift, *qp.rows.with_parts(weights), margin)
    return Factor(inverse, weights, exists)


def solve(qp: QP, factored: Factor, dual: Array, primal: Array) -> Point:
    """(dx, dw) for one right-hand side."""
    return Point(*factored.inverse.solve_kkt(qp.rows, factored.weights, dual, primal))


def refine(qp: QP, factored: Factor, dual: Array, primal: Array, guess: Point) -> Point:
    """One correction towards the unregularised system: no shift, and weighted rows exact."""
    dual = dual - qp.P_times(guess.x) - qp.rows.transposed_times(guess.w)
    change = solve(qp, factored, dual, primal - qp.rows.times(guess.x))
    return Point(guess.x + change.x, guess.w + change.w)


class _Search(NamedTuple):
    dx: Array  # (..., n)
    moved: Array  # (..., rows), C dx
    residual: Array  # (..., n)
    direction: Array  # (..., n)
    moves: Array  # (..., rows), C times the direction
    energy: Array  # (..., 1)
    rounds: Array  # (...)


def conjugate_gradients(
    qp: QP, factored: Factor, shift: Array, residual: Array, goal: Array
) -> tuple[Array, Array, Array]:
    """dx with (P + diag(shift) + C' diag(weights) C) dx = residual; C dx; and what is left.

    The factor is the preconditioner, so this undoes its margin and its rounding. It stops when
    no entry of the residual is above `goal` (...), which on most problems is at once.
    """
    xp = qp.xp

    def running(fixed: Any, search: _Search) -> Array:
        return (largest(xp, search.residual) > fixed[3]) & (search.rounds < 10)

    def step(fixed: Any, search: _Search) -> _Search:
        (qp, factored, shift, _), (dx, moved, residual, p, Cp, before, count) = fixed, search
        u = factored.inverse.solve(residual)
        Cu = qp.rows.times(u)
        energy = xp.vecdot(u, residual)[..., None]
        p, Cp = u + energy / before * p, Cu + energy / before * Cp
        Kp = qp.P_times(p) + shift * p + qp.rows.transposed_times(factored.weights * Cp)
        curvature = xp.vecdot(p, Kp)[..., None]
        t = xp.where(curvature > 0, energy / curvature, 0.0)
        return _Search(dx + t * p, moved + t * Cp, residual - t * Kp, p, Cp, energy, count + 1)

    x, w = qp.origin()
    first = _Search(x, w, residual, x, w, qp.each(1.0)[..., None], qp.each(0))
    return qp.backend.while_loop(running, step, (qp, factored, shift, goal), first)[:3]
