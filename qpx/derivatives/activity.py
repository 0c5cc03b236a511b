"""Which rows a solution holds at a limit, judged from the point alone, whatever method found it.

Of a multiplier and its slack, one is zero up to the tolerance. The larger of the two is taken
to be the one that is not, once the problem's stiffness has put both in the units of a force.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

_ROUNDING = 32  # a slack of this many eps, relative to the terms of its row, is no slack


class Activity(NamedTuple):
    """Masks of shape (..., rows). A row in none of them is free: its multiplier stays 0."""

    held: Array  # at a limit
    above: Array | None = None  # soft and over its upper limit: its multiplier is the penalty
    below: Array | None = None


def stiffness(qp: QP, x: Array) -> Array:
    """(..., 1), a typical ratio of force to displacement. It is positive for an LP too."""
    xp = qp.xp
    ratio = largest(xp, qp.hessian.diagonal()) + largest(xp, qp.q) / (1 + largest(xp, x))
    return xp.where(ratio > 0, ratio, 1.0)[..., None]


def classify(qp: QP, point: Point) -> Activity:
    """Sort the rows. One with neither force nor slack counts as free, unless it is an equality."""
    xp, (x, w) = qp.xp, point
    values = qp.rows.times(x)
    over, under = values - qp.upper, qp.lower - values
    slack = xp.where(w > 0, -over, xp.where(w < 0, -under, math.inf))
    noise = _ROUNDING * qp.eps * qp.row_norms * largest(xp, x)[..., None]
    rate, squares = stiffness(qp, x), qp.row_norms**2
    held = (abs(w) * squares > rate * (slack - noise)) | (qp.lower == qp.upper)
    if qp.penalty is None:
        return Activity(held)
    spent = (qp.penalty - abs(w)) * squares <= rate * xp.maximum(-slack, 0.0)
    above = spent & ((w > 0) | ((w == 0) & (over > 0)))  # w is 0 if the penalty is
    below = spent & ((w < 0) | ((w == 0) & (under > 0)))
    return Activity(held & ~spent, above, below)
