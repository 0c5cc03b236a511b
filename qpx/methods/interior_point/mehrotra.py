"""One step of Mehrotra's predictor-corrector method."""

import math
from typing import NamedTuple

from qpx.algebra import krylov
from qpx.algebra.qp import Point
from qpx.methods.interior_point.newton import newton_at
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx.methods.interior_point.progress import DUAL, GAP, PRIMAL, Standing
from qpx_backends import Array

_TO_BOUNDARY = 0.9, 0.995  # how much of the way to 0 is taken after a short, a long predictor
_MOST_CENTRING = 0.5
_INEXACT = 0.1  # the share of a residual that the solve for a step may leave


class Step(NamedTuple):
    iterate: Iterate  # where it ends
    move: Point  # Newton's dx and dw, in full
    trend: Array  # (..., pairs), the relative change of s less that of z
    delta: Array  # (..., 1), for the next step
    sound: Array  # (...), false if rounding has spoilt it


def step_from(
    pairs: Pairs, iterate: Iterate, standing: Standing, shift: Array, delta: Array, margin: Array
) -> Step:
    """The last three arguments are those of `krylov.factored`."""
    xp, (x, s, z), gap = pairs.qp.xp, iterate, standing.errors[..., GAP:]
    over_s, over_z = xp.where(pairs.paired, 1 / s, 0.0), xp.where(pairs.paired, 1 / z, 0.0)
    newton = newton_at(pairs, s * over_z, shift, delta, margin)

    def lengths(step: Iterate, share: Array | float) -> list[Array]:
        """For s and for z: at most 1, and at most that share of the way to 0."""
        falls = (xp.min(change, axis=-1) for change in (step.s * over_s, step.z * over_z))
        return [-share / xp.minimum(fall[..., None], -share) for fall in falls]

    # The predictor aims at sz = 0, and how far it gets decides the centring σ.
    miss = standing.primal + pairs.merge(s, -1)
    move = newton.system.solve_roughly(Point(standing.dual, newton.primal_side(miss)))
    dx, ds, dz = predictor = newton.expanded(move, miss, -s)
    a, b = lengths(predictor, 1.0)
    kept = xp.vecdot(s + a * ds, z + b * dz)[..., None] / gap
    sigma, reach = xp.minimum(kept * kept * kept, _MOST_CENTRING), xp.minimum(a, b)
    trust = xp.minimum(2 * reach, 1.0)  # a short predictor foretells little

    # The residuals and the gap must fall together. If the residuals lag, as when the solution is
    # far larger than the start, the steps jam; so the gap is raised to their part in it. If they
    # lead and the feasible set has no interior, z runs off; so a share of them stays.
    lag = abs(xp.vecdot(pairs.own(dz), standing.primal)) + abs(xp.vecdot(dx, standing.dual))
    mu, removed = sigma * xp.maximum(gap, lag[..., None]) / pairs.number, 1 - sigma * reach
    aim = (mu - s * z - trust * ds * dz) * over_z
    miss = removed * standing.primal - pairs.merge(aim, -1)
    side = Point(removed * standing.dual, newton.primal_side(miss))
    move, excess = krylov.solve(newton.system, side, _goal(pairs, standing, over_s, over_z))
    dx, ds, dz = corrector = newton.expanded(move, miss, aim)
    a, b = lengths(corrector, _TO_BOUNDARY[0] + trust * (_TO_BOUNDARY[1] - _TO_BOUNDARY[0]))
    iterate = Iterate(x + a * dx, s + a * ds, z + b * dz)

    # A large δ leaves a share of the primal residual, and a small one a share of the dual.
    excess = xp.maximum(excess, 1.0)
    delta = delta * xp.minimum(xp.maximum(excess[..., 1:] / excess[..., :1], 0.1), 10.0)
    total = xp.vecdot(iterate.s, iterate.z) + delta[..., 0] + xp.sum(iterate.x, axis=-1)
    sound = newton.system.factor.exists & xp.isfinite(total)
    return Step(iterate, move, a * ds * over_s - b * dz * over_z, delta, sound)


def _goal(pairs: Pairs, standing: Standing, over_s: Array, over_z: Array) -> Point:
    """An error is harmless if it is rounding, or small beside the residual or the least s or z."""
    qp, xp, (_, _, errors, sizes) = pairs.qp, pairs.qp.xp, standing

    def harmless(place: int, inverses: Array, size: Array) -> Array:
        least = 1 / xp.max(inverses, axis=-1)
        least = xp.where(least < math.inf, least, 0.0)
        return (_INEXACT * (errors[..., place] + least) + 4 * qp.eps * size)[..., None]

    # The rounding of x is a force too, and the only one at an exact fit.
    force = xp.maximum(sizes[..., DUAL], sizes[..., PRIMAL] * xp.max(qp.P_norms, axis=-1))
    return Point(harmless(DUAL, over_z, force), harmless(PRIMAL, over_s, sizes[..., PRIMAL]))
