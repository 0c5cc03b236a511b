"""The rows as a primal-dual method sees them: one side for each finite limit.

    ±Cx + s - t = limit,   s, z ≥ 0,   t, v ≥ 0,   z + v = penalty

The upper sides come first. An equality is an upper side with s = 0 and z free. Only soft rows
have the excess t and its multiplier v, which are stored after s and z, so that all complementary
pairs are two vectors. An entry that is not part of a pair is 0.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point
from qpx_backends import Array


class Iterate(NamedTuple):
    """A point, or a step."""

    x: Array  # (..., n)
    s: Array  # (..., pairs), s and then t
    z: Array  # (..., pairs), z and then v

    def moved(self, direction: "Iterate", length: Array) -> "Iterate":
        """After a step of that length (..., 1)."""
        return Iterate(*(v + length * dv for v, dv in zip(self, direction, strict=True)))


class Sides(NamedTuple):
    """Which sides exist, and the maps between vectors over rows, sides and pairs."""

    qp: QP
    limits: Array  # (..., 2 rows), 0 where absent
    present: Array  # (..., 2 rows)
    paired: Array  # (..., pairs), the complementary pairs that exist
    pair_count: Array  # (..., 1), how many those are, or 1

    def signed(self, values: Array) -> Array:
        """From Cx to ±Cx."""
        return self.qp.xp.concat([values, -values], axis=-1)

    def halves(self, vector: Array) -> tuple[Array, Array]:
        """The entries of the upper sides, and those of the lower ones."""
        rows = self.qp.rows.count
        return vector[..., :rows], vector[..., rows : 2 * rows]

    def net(self, vector: Array) -> Array:
        """Each row's upper entry less its lower one: the transpose of `signed`."""
        upper, lower = self.halves(vector)
        return upper - lower

    def of_slacks(self, vector: Array) -> Array:
        """The entries for s and z, of a vector over the pairs."""
        return vector if self.qp.penalty is None else vector[..., : self.limits.shape[-1]]

    def of_excesses(self, vector: Array) -> Array:
        """Those for t and v. Only with soft rows."""
        return vector[..., self.limits.shape[-1] :]

    def merged(self, vector: Array, sign: int) -> Array:
        """Each side's entry for s plus or minus its entry for t."""
        if self.qp.penalty is None:
            return vector
        return self.of_slacks(vector) + sign * self.of_excesses(vector)

    def with_dv(self, dz: Array) -> Array:
        """From dz to dz and dv."""
        if self.qp.penalty is None:
            return dz
        return self.qp.backend.join([dz, self.qp.xp.where(self.of_excesses(self.paired), -dz, 0.0)])

    def point(self, iterate: Iterate) -> Point:
        """x, with one signed multiplier for each row."""
        return Point(iterate.x, self.net(iterate.z))


def sides_of(qp: QP) -> Sides:
    """A soft equality is two soft sides, and a row with no penalty has none."""
    join, xp, equal = qp.backend.join, qp.xp, qp.is_equality
    limits = join([qp.upper, xp.where(equal, math.inf, -qp.lower)])
    present = limits < math.inf
    paired = present & ~join([equal, equal])
    if qp.penalty is not None:
        penalty = join([qp.penalty, qp.penalty])
        present, paired = present & (penalty > 0), paired & (penalty > 0)
        paired = join([paired, paired & (penalty < math.inf)])
    count = xp.maximum(xp.sum(xp.astype(paired, qp.q.dtype), axis=-1), 1.0)[..., None]
    return Sides(qp, xp.where(present, limits, 0.0), present, paired, count)
