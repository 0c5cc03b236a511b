"""The rows as an interior-point method sees them: one side for each finite limit.

    ±Cx + s - t = limit,   s, z ≥ 0,   t, v ≥ 0,   z + v = penalty

The upper sides come first. An equality is an upper side with s = 0 and z free. Only soft rows
have the excess t and its multiplier v, which are stored after s and z, so that all complementary
pairs are two vectors. An entry that is not part of a pair is 0.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

_FAR = 1e3  # a side with this many times the usual room starts with a smaller multiplier


class Iterate(NamedTuple):
    """A point, or a step."""

    x: Array  # (..., n)
    s: Array  # (..., pairs), s and then t
    z: Array  # (..., pairs), z and then v


class Pairs(NamedTuple):
    """Which sides exist, and the maps between vectors over rows, sides and pairs."""

    qp: QP
    limits: Array  # (..., 2 rows), 0 where absent
    present: Array  # (..., 2 rows)
    paired: Array  # (..., pairs)
    number: Array  # (..., 1), how many there are, or 1

    def spread(self, values: Array) -> Array:
        """From Cx to ±Cx."""
        return self.qp.xp.concat([values, -values], axis=-1)

    def fold(self, vector: Array, sign: int) -> Array:
        """Each row's upper entry plus or minus its lower one."""
        rows = self.qp.rows.count
        upper, lower = vector[..., :rows], vector[..., rows : 2 * rows]
        return upper + lower if sign > 0 else upper - lower

    def own(self, vector: Array) -> Array:
        """Each side's first entry of a vector over the pairs."""
        return vector if self.qp.penalty is None else vector[..., : self.limits.shape[-1]]

    def merge(self, vector: Array, sign: int) -> Array:
        """Each side's entry for s plus or minus its entry for t."""
        if self.qp.penalty is None:
            return vector
        return self.own(vector) + sign * vector[..., self.limits.shape[-1] :]

    def with_v(self, dz: Array) -> Array:
        """From dz to dz and dv."""
        if self.qp.penalty is None:
            return dz
        soft = self.paired[..., self.limits.shape[-1] :]
        return self.qp.backend.join([dz, self.qp.xp.where(soft, -dz, 0.0)])

    def point(self, iterate: Iterate) -> Point:
        """x, with one signed multiplier for each row."""
        return Point(iterate.x, self.fold(iterate.z, -1))


def pairs_of(qp: QP) -> Pairs:
    """A soft equality is two soft sides, and a row with no penalty has none."""
    join, xp = qp.backend.join, qp.xp
    equal = qp.lower == qp.upper
    if qp.penalty is not None:
        equal = equal & (qp.penalty == math.inf)
    limits = join([qp.upper, xp.where(equal, math.inf, -qp.lower)])
    present = limits < math.inf
    paired = present & ~join([equal, equal])
    if qp.penalty is not None:
        penalty = join([qp.penalty, qp.penalty])
        present, paired = present & (penalty > 0), paired & (penalty > 0)
        paired = join([paired, paired & (penalty < math.inf)])
    pairs = xp.maximum(xp.sum(xp.astype(paired, qp.q.dtype), axis=-1), 1.0)[..., None]
    return Pairs(qp, xp.where(present, limits, 0.0), present, paired, pairs)


def starting_point(pairs: Pairs, P_shift: Array) -> tuple[Iterate, Array, Array]:
    """A point well inside s, z > 0, and the sizes (..., 1) of its s and of its z.

    x minimises the objective plus the squared distance of Cx from the allowed value nearest to
    0. So a limit of 1e8 that stands for infinity does not draw x towards itself.
    """
    qp, backend, xp = pairs.qp, pairs.qp.backend, pairs.qp.xp
    ones = backend.full(qp.row_norms, 1.0)
    factor = kkt.factor(qp, qp.tol.medium + P_shift, ones, 100 * qp.eps)
    nearest = xp.minimum(xp.maximum(qp.lower, 0.0), qp.upper)
    if qp.penalty is not None:  # a soft row may be out of all reach
        nearest = xp.where(qp.penalty < math.inf, 0.0, nearest)
    linear = xp.max(qp.P_norms, axis=-1) == 0
    cost = backend.cond(linear, lambda: _cost_of_lp(pairs, nearest), qp.each(1.0)[..., None])
    x, w = kkt.solve(qp, factor, -cost * qp.q, nearest)
    x, w = backend.select(factor.exists, Point(x, w), Point(0 * x, -nearest))
    room = xp.where(pairs.present, pairs.limits - pairs.spread(w + nearest), 0.0)

    def positive(size: Array) -> Array:
        return xp.where(size > 0, size, 1.0)[..., None]

    excess = 0 * room
    if qp.penalty is not None:
        excess = xp.where(pairs.paired[..., room.shape[-1] :], xp.maximum(-room, 0.0), 0.0)
        room = room + excess
    primal = positive(xp.maximum(xp.max(-room, axis=-1), xp.sqrt(xp.vecdot(x, x) / qp.n)))
    dual = positive(largest(xp, w)) / cost
    s = xp.maximum(room, 0.0) + primal
    z = dual * xp.minimum(_FAR * primal / s, 1.0)
    if qp.penalty is not None:
        penalty = backend.join([qp.penalty, qp.penalty])
        z = xp.minimum(z, penalty / 2)
        s, z = backend.join([s, excess + s * z / (penalty - z)]), backend.join([z, penalty - z])
    return Iterate(x, xp.where(pairs.paired, s, 0.0), xp.where(pairs.paired, z, 0.0)), primal, dual


def _cost_of_lp(pairs: Pairs, nearest: Array) -> Array:
    """The factor that makes q as large as a typical limit. With no P, nothing else relates them."""
    qp, xp, sizes = pairs.qp, pairs.qp.xp, abs(pairs.limits)
    count = xp.maximum(xp.sum(xp.astype(sizes > 0, sizes.dtype), axis=-1), 1.0)
    typical = xp.exp(xp.sum(xp.log(xp.where(sizes > 0, sizes, 1.0)), axis=-1) / count)
    typical, slope = xp.maximum(typical, largest(xp, nearest)), largest(xp, qp.q)
    return xp.where(slope > 0, typical / slope, 1.0)[..., None]
