"""The primal-dual Newton step, in the terms of `sides`.

    P dx + C' dw = dual,   ±C dx + ds - dt = primal,   ds + (s/z) dz = aim

An aim of μ/z - s leads to the point of the central path with sz = μ. Eliminating ds leaves one
equation for each side. A row's two sides then combine into one equation for
dw = dz_upper - dz_lower, which gives the KKT system of `krylov`.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import Point, largest
from qpx.numerics import krylov
from qpx.numerics.sides import Iterate, Sides
from qpx_backends import Array

PRIMAL, DUAL, GAP = 0, 1, 2  # places in the last axis of `norms` and `scales`
Inexact = tuple[float, float]  # the shares of the primal and dual residuals that a solve may leave
_INEXACT = 0.1, 0.1
_TO_BOUNDARY = 0.99


class KKTResiduals(NamedTuple):
    """An iterate's residuals, and what to compare them with."""

    primal: Array  # (..., 2 rows), of feasibility
    dual: Array  # (..., n), of stationarity
    norms: Array  # (..., 3), of these two, and the gap s'z
    scales: Array  # (..., 3), the sizes of x, of the gradient's terms and of the objective's


def residuals_at(sides: Sides, iterate: Iterate) -> KKTResiduals:
    """Measure an iterate."""
    qp, xp, (_, s, z) = sides.qp, sides.qp.xp, iterate
    x, w = sides.point(iterate)
    Px, slack = qp.P_times(x), sides.limits - sides.signed(qp.rows.times(x))
    primal = xp.where(sides.present, slack - sides.merged(s, -1), 0.0)
    dual = -(Px + qp.q + qp.rows.transposed_times(w))
    norms = largest(xp, primal), largest(xp, dual), xp.vecdot(s, z)
    dual_scale = xp.maximum(xp.max(abs(qp.q) + abs(Px), axis=-1), largest(xp, w))
    scales = largest(xp, x), dual_scale, abs(xp.vecdot(x, Px)) + abs(xp.vecdot(x, qp.q))
    figures = qp.backend.join([figure[..., None] for figure in (*norms, *scales)]) + qp.tol.tiny
    return KKTResiduals(primal, dual, figures[..., :3], figures[..., 3:])


class RightSide(NamedTuple):
    """A right-hand side, at each stage of the elimination."""

    aim: Array  # (..., pairs)
    of_sides: Array  # (..., 2 rows), of ±C dx - (s/z) dz
    reduced: Point  # of the KKT system


class Newton(NamedTuple):
    """Newton's equations at an iterate."""

    sides: Sides
    over_s: Array  # (..., pairs), 1/s, and 0 where there is no pair
    over_z: Array  # likewise
    ratio: Array  # (..., pairs), s/z
    shares: Array  # (..., 2 rows), of dw that each side takes
    coupling: Array  # (..., rows), 1 over the sum of the two ratios; 0 unless both sides exist
    diagonal: Array  # (..., rows), that of the KKT system
    included: Array  # (..., rows), those that have a side

    def factored(self, regularisation: krylov.Regularisation) -> krylov.KKTSystem:
        """The KKT system."""
        return krylov.factored(self.sides.qp, self.diagonal, self.included, regularisation)

    def right_side(self, primal: Array, dual: Array, aim: Array) -> RightSide:
        """Eliminate ds, and combine the sides."""
        of_sides = primal - self.sides.merged(aim, -1)
        return RightSide(aim, of_sides, Point(dual, self.sides.net(self.shares * of_sides)))

    def direction(self, rhs: RightSide, move: Point) -> Iterate:
        """The whole step, from the solution of the KKT system."""
        sides, (upper, lower) = self.sides, self.sides.halves(rhs.of_sides)
        both = self.coupling * (upper + lower)
        dz = sides.with_dv(self.shares * sides.signed(move.w) - sides.qp.backend.join([both, both]))
        return Iterate(move.x, rhs.aim - self.ratio * dz, dz)

    def step_lengths(self, direction: Iterate, share: Array | float) -> list[Array]:
        """(..., 1) for s and for z: at most 1, and at most that share of the way to 0."""
        xp, changes = self.sides.qp.xp, (direction.s * self.over_s, direction.z * self.over_z)
        return [-share / xp.minimum(xp.min(v, axis=-1)[..., None], -share) for v in changes]

    def damped_length(self, direction: Iterate) -> Array:
        """(..., 1), one length for x, s and z that stops just short of the boundary."""
        return self.sides.qp.xp.minimum(*self.step_lengths(direction, _TO_BOUNDARY))

    def goal(
        self, residuals: KKTResiduals, stalls: Array | None = None, inexact: Inexact = _INEXACT
    ) -> Point:
        """The error that a solve may leave: rounding, or little beside the residual, s and z.

        If a residual has not fallen for several steps, that error may be the cause. So it shrinks
        with their number, which `stalls` (..., 3) gives.
        """
        qp, xp, (_, _, norms, scales) = self.sides.qp, self.sides.qp.xp, residuals

        def allowed(place: int, inverses: Array, scale: Array) -> Array:
            least = 1 / xp.max(inverses, axis=-1)
            least = xp.where(least < math.inf, least, 0.0)
            share = inexact[place]
            if stalls is not None:
                steps = xp.astype(xp.maximum(stalls[..., place], 1), least.dtype)
                share = xp.exp(math.log(share) * steps)
            return (share * (norms[..., place] + least) + 4 * qp.eps * scale)[..., None]

        # At an exact fit the gradient vanishes, and only the rounding of x gives it a scale.
        x_scale = scales[..., PRIMAL]
        dual_scale = xp.maximum(scales[..., DUAL], x_scale * xp.max(qp.P_norms, axis=-1))
        return Point(allowed(DUAL, self.over_z, dual_scale), allowed(PRIMAL, self.over_s, x_scale))


def newton_at(sides: Sides, iterate: Iterate) -> Newton:
    """Form the equations."""
    qp, xp, (_, s, z) = sides.qp, sides.qp.xp, iterate
    over_s, over_z = xp.where(sides.paired, 1 / s, 0.0), xp.where(sides.paired, 1 / z, 0.0)
    ratio = s * over_z
    upper, lower = sides.halves(sides.merged(ratio, 1))
    has_upper, has_lower = sides.halves(sides.present)
    both = has_upper & has_lower
    coupling = xp.where(both, 1 / (upper + lower), 0.0)
    of_upper = xp.where(both, lower * coupling, xp.astype(has_upper, ratio.dtype))
    of_lower = xp.where(both, upper * coupling, xp.astype(has_lower, ratio.dtype))
    diagonal = xp.where(has_upper, of_upper * upper, lower)
    shares = qp.backend.join([of_upper, of_lower])
    return Newton(sides, over_s, over_z, ratio, shares, coupling, diagonal, has_upper | has_lower)


def step_towards(
    sides: Sides,
    iterate: Iterate,
    mu: Array | float,
    regularisation: krylov.Regularisation,
    inexact: Inexact = _INEXACT,
) -> tuple[Iterate, Array]:
    """One damped step to the central point with sz = μ, and its length (..., 1), NaN on failure."""
    xp, newton, residuals = sides.qp.xp, newton_at(sides, iterate), residuals_at(sides, iterate)
    system = newton.factored(regularisation)
    rhs = newton.right_side(residuals.primal, residuals.dual, mu * newton.over_z - iterate.s)
    move, _ = krylov.solve(system, rhs.reduced, newton.goal(residuals, inexact=inexact))
    direction = newton.direction(rhs, move)
    length = xp.where(system.factor.exists[..., None], newton.damped_length(direction), math.nan)
    return iterate.moved(direction, length), length
