"""Inequalities as slacks s ≥ 0, which play the part of x ≥ 0 in a standard form.

Vectors over the sides have twice as many entries as there are rows: upper sides, then lower.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx_backends import Array


class Sides(NamedTuple):
    """The slacks are `limits - to_sides(Cx)`, where `present`."""

    equal: Array  # (..., rows), the equalities, which have no side
    present: Array  # (..., sides)
    limits: Array  # (..., sides), 0 where absent


def sides_of(qp: QP) -> Sides:
    """The finite sides of the rows that are not equalities."""
    equal = qp.lower == qp.upper
    limits = qp.backend.join([qp.upper, -qp.lower])
    present = (limits < math.inf) & ~qp.backend.join([equal, equal])
    return Sides(equal, present, qp.xp.where(present, limits, 0.0))


def to_sides(qp: QP, values: Array) -> Array:
    """(..., rows) -> (..., sides)."""
    return qp.backend.join([values, -values])


def to_rows(qp: QP, multipliers: Array) -> Array:
    """The transpose of `to_sides`: one signed multiplier for each row."""
    return multipliers[..., : qp.rows.count] - multipliers[..., qp.rows.count :]
