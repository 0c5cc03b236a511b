"""Rows at a limit that have no multiplier, though another solution of the dual would give them one.

Where more rows meet than are needed, an active-set method leaves some with a multiplier of 0. Such
a row is an *implicit equality* if no move of x leaves it without violating another or moving an
active one. It is active too, or x would seem free to move where it is not.

Newton's method tells them apart, on the barrier -Σ log(1 - tᵢ) where tᵢ is how far a move pushes
row i towards its limit. Each step doubles the slack 1 - tᵢ of a row that can be left, and the slack
of an implicit equality converges.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx.numerics.equilibration import equilibrate
from qpx_backends import Array

_ROUNDINGS = 16  # a slack of this many eps, beside the largest entry of x, is no slack
_MOST_STEPS = 12
_CLEAR = 0.1  # how near to 0 or to 1 the relative growth of each slack must be


def implicit_equalities(qp: QP, point: Point, active: Array, values: Array) -> Array:
    """(..., rows), among the rows that are not `active`. `values` is Cx."""
    xp, below, above = qp.xp, qp.upper - values, values - qp.lower
    slack = xp.where(active | (qp.row_norms == 0), math.inf, abs(xp.minimum(below, above)))
    near = slack <= qp.tol.tight * qp.row_norms * largest(xp, point.x)[..., None]

    def find() -> Array:
        scaled, scaling = equilibrate(qp)
        noise = _ROUNDINGS * qp.eps * largest(xp, point.x / scaling.columns)[..., None]
        touches = xp.astype(slack * scaling.rows <= noise, slack.dtype)
        return _cannot_be_left(scaled, active, xp.where(below < above, touches, -touches))

    # One such row alone is either free to leave or implied by the active rows. Neither changes dx.
    several = xp.sum(xp.astype(near, slack.dtype), axis=-1) > 1
    return qp.backend.cond(several, find, qp.backend.full(near, False))


class _Search(NamedTuple):
    slack: Array  # (..., rows)
    growth: Array  # (..., rows), relative, that the last full step would have made
    steps: Array  # (...), _MOST_STEPS once all are clear


def _cannot_be_left(qp: QP, active: Array, side: Array) -> Array:
    """`side` (..., rows) is 1 for a row that touches its upper limit, -1 its lower one, else 0."""
    backend, xp = qp.backend, qp.xp

    def step(fixed: tuple[QP, Array, Array], last: _Search) -> _Search:
        (qp, active, side), slack = fixed, last.slack
        weights = xp.where(active, 1 / qp.tol.loose, abs(side) / (slack * slack))
        factor = kkt.factor(qp, backend.full(qp.q, qp.tol.fine), weights, 8 * qp.eps)
        dx = kkt.solve(qp, factor, backend.full(qp.q, 0.0), -side * slack).x
        growth = xp.where(factor.exists[..., None], -side * qp.rows.times(dx) / slack, 1.0)
        clear = xp.all((abs(growth) < _CLEAR) | (growth > 1 - _CLEAR), axis=-1)
        length = 0.5 / xp.maximum(xp.max(-growth, axis=-1), 0.5)[..., None]
        steps = xp.where(clear, _MOST_STEPS, last.steps + 1)
        return _Search(slack * (1 + length * growth), growth, steps)

    flat = qp._replace(hessian=qp.hessian.with_values(backend.full(qp.hessian.values, 0.0)))
    first = _Search(backend.full(side, 1.0), backend.full(side, 1.0), qp.each(0))
    end = backend.while_loop(
        lambda _, at: at.steps < _MOST_STEPS, step, (flat, active, side), first
    )
    return (side != 0) & (end.growth < 0.5)
