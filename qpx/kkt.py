"""The Newton system that second-order methods and derivatives share.

    (P + diag(shift)) dx + C' dw = dual
                C dx - dw / weights = primal

A row of weight 0 is left out (its dw is 0), and a large weight holds a row nearly exactly.
Eliminating dw leaves an n by n matrix that is positive definite for any positive shift.
"""

from typing import NamedTuple

from qpx.qp import QP, Point
from qpx_backends import Array


class Factor(NamedTuple):
    """The factored system."""

    lower: Array  # (..., n, n), the Cholesky factor of P + diag(shift) + C' diag(weights) C
    weights: Array  # (..., rows)
    exists: Array  # (...)


def factor(qp: QP, shift: Array, weights: Array) -> Factor:
    """Factor the system; `shift` is (..., n)."""
    matrix = qp.P + qp.rows.gram(weights) + qp.backend.diagonal_matrix(shift)
    lower, exists = qp.backend.cholesky(matrix)
    return Factor(lower, weights, exists)


def solve(qp: QP, factored: Factor, dual: Array, primal: Array) -> Point:
    """(dx, dw) for one right-hand side."""
    condensed = dual + qp.rows.transposed_times(factored.weights * primal)
    dx = qp.backend.solve_cholesky(factored.lower, condensed)
    return Point(dx, factored.weights * (qp.rows.times(dx) - primal))


def refine(qp: QP, factored: Factor, dual: Array, primal: Array, guess: Point) -> Point:
    """One correction towards the unregularised system: no shift, and weighted rows exact."""
    dual = dual - qp.P_times(guess.x) - qp.rows.transposed_times(guess.w)
    change = solve(qp, factored, dual, primal - qp.rows.times(guess.x))
    return Point(guess.x + change.x, guess.w + change.w)
