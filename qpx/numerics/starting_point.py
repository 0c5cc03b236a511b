"""The first iterate of a primal-dual method."""

import math

from qpx.algebra import kkt
from qpx.algebra.qp import Point, largest
from qpx.numerics.sides import Iterate, Sides
from qpx_backends import Array

_FAR = 1e3  # a side with this many times the usual slack starts with a smaller multiplier


def starting_point(sides: Sides, P_shift: Array) -> tuple[Iterate, Array, Array]:
    """A point well inside s, z > 0, and the sizes (..., 1) of its s and of its z.

    x minimises the objective plus the squared distance of Cx from the allowed value nearest to
    0. So a limit of 1e8 that stands for infinity does not draw x towards itself.
    """
    qp, backend, xp = sides.qp, sides.qp.backend, sides.qp.xp
    ones = backend.full(qp.row_norms, 1.0)
    factor = kkt.factor(qp, qp.tol.medium + P_shift, ones, 100 * qp.eps)
    nearest = xp.minimum(xp.maximum(qp.lower, 0.0), qp.upper)
    if qp.penalty is not None:  # the limits of a soft row may be far from every feasible x
        nearest = xp.where(qp.penalty < math.inf, 0.0, nearest)
    linear = xp.max(qp.P_norms, axis=-1) == 0
    cost = backend.cond(linear, lambda: _cost_of_lp(sides, nearest), qp.each(1.0)[..., None])
    x, w = kkt.solve(qp, factor, -cost * qp.q, nearest)
    x, w = backend.select(factor.exists, Point(x, w), Point(0 * x, -nearest))
    slack = xp.where(sides.present, sides.limits - sides.signed(w + nearest), 0.0)

    def positive(size: Array) -> Array:
        return xp.where(size > 0, size, 1.0)[..., None]

    excess = 0 * slack
    if qp.penalty is not None:
        excess = xp.where(sides.of_excesses(sides.paired), xp.maximum(-slack, 0.0), 0.0)
        slack = slack + excess
    s_size = positive(xp.maximum(xp.max(-slack, axis=-1), xp.sqrt(xp.vecdot(x, x) / qp.n)))
    z_size = positive(largest(xp, w)) / cost
    s = xp.maximum(slack, 0.0) + s_size
    z = z_size * xp.minimum(_FAR * s_size / s, 1.0)
    if qp.penalty is not None:
        penalty = backend.join([qp.penalty, qp.penalty])
        z = xp.minimum(z, penalty / 2)
        s, z = backend.join([s, excess + s * z / (penalty - z)]), backend.join([z, penalty - z])
    s, z = xp.where(sides.paired, s, 0.0), xp.where(sides.paired, z, 0.0)
    return Iterate(x, s, z), s_size, z_size


def _cost_of_lp(sides: Sides, nearest: Array) -> Array:
    """The factor that makes q as large as a typical limit. With no P, nothing else relates them."""
    qp, xp, sizes = sides.qp, sides.qp.xp, abs(sides.limits)
    count = xp.maximum(xp.sum(xp.astype(sizes > 0, sizes.dtype), axis=-1), 1.0)
    typical = xp.exp(xp.sum(xp.log(xp.where(sizes > 0, sizes, 1.0)), axis=-1) / count)
    typical, slope = xp.maximum(typical, largest(xp, nearest)), largest(xp, qp.q)
    return xp.where(slope > 0, typical / slope, 1.0)[..., None]
