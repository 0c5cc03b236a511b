"""The Newton system that second-order methods and derivatives share.

    (P + diag(shift)) dx + C' dw = dual
                C dx - dw / weights = primal

A row of weight 0 is left out (its dw is 0), and a large weight holds a row nearly exactly.
Eliminating dw leaves an n by n matrix that is positive definite for any positive shift.
"""

from typing import NamedTuple

from qpx.algebra.matrix import Inverse
from qpx.algebra.qp import QP, Point
from qpx_backends import Array


class Factor(NamedTuple):
    """The factored system."""

    inverse: Inverse  # of P + diag(shift) + C' diag(weights) C
    weights: Array  # (..., rows)
    exists: Array  # (...)


def factor(qp: QP, shift: Array, weights: Array, margin: Array | float | None = None) -> Factor:
    """Factor the system; `shift` is (..., n), or with a margin also (..., 1).

    A `margin` is a proportional regularisation: that fraction of the matrix's own diagonal joins
    the shift. A few times eps keeps the rounding of large weights from making it indefinite.
    """
    grams, diagonal = qp.rows.with_parts(weights)
    if diagonal is not None:
        diagonal = qp.backend.join(qp.backend.or_full(diagonal, qp.n, 0.0))
    inverse, exists = qp.hessian.factor(shift, grams, diagonal, margin)
    return Factor(inverse, weights, exists)


def solve(qp: QP, factored: Factor, dual: Array, primal: Array) -> Point:
    """(dx, dw) for one right-hand side."""
    return Point(*factored.inverse.solve_kkt(qp.rows, factored.weights, dual, primal))
