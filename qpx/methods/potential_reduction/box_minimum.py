"""Lower bounds on the global minimum of a quadratic over a box."""

import math
from typing import Any, NamedTuple

from qpx.methods.potential_reduction.unit_box import UnitBox
from qpx_backends import Array


class Bracket(NamedTuple):
    low: Array
    high: Array
    decrease: Array  # the least upper bound on it so far
    steps: Array


def decrease_within_ball(box: UnitBox, radius: float, bisections: int) -> Array:
    """At least max -(g'd + ½d'Hd) over ‖d‖ ≤ radius, for the gradient g at the centre.

    Every λ ≥ 0 that makes H + λI definite gives the bound ½g'(H + λI)⁻¹g + ½λ radius², and the
    best one gives the maximum itself. Bisection looks for it.
    """
    qp, backend, xp = box.qp, box.qp.backend, box.qp.xp

    def bisect(constants: tuple[Array, Array], bracket: Bracket) -> Bracket:
        (H, g), (low, high, decrease, count) = constants, bracket
        shift = 0.5 * (low + high)
        lower, definite = backend.shifted_cholesky(H, xp.ones_like(g) * shift[..., None])
        d = backend.solve_cholesky(lower, g)
        inside = definite & (xp.vecdot(d, d) <= radius**2)
        bound = 0.5 * (xp.vecdot(g, d) + shift * radius**2)
        return Bracket(
            xp.where(inside, low, shift),
            xp.where(inside, shift, high),
            xp.where(inside & (bound < decrease), bound, decrease),
            count + 1,
        )

    _, g = box.evaluate(box.from_unit(0.5))
    steepest = xp.sqrt(xp.vecdot(g, g)) / radius
    high = xp.max(xp.sum(abs(box.H), axis=-1), axis=-1) + steepest
    start = Bracket(qp.each(0.0), high, 0.5 * radius**2 * (high + steepest), qp.each(0))
    return backend.while_loop(lambda _, b: b.steps < bisections, bisect, (box.H, g), start).decrease


def lower_bound(box: UnitBox, x: Array) -> Array:
    """The better of two bounds, less an allowance for rounding. `x` is any point of the box.

    One is the minimum on the ball through the box's corners. The other, for a convex objective,
    is the minimum of the tangent plane at x.
    """
    qp, backend, xp = box.qp, box.qp.backend, box.qp.xp
    on_ball = box.evaluate(box.from_unit(0.5))[0] - decrease_within_ball(box, qp.n**0.5 / 2, 12)

    (value, g), u = box.evaluate(x), box.to_unit(x)
    rounding = 2 * (qp.n + 2) * qp.eps
    sizes = xp.sum(abs(box.H), axis=-1)
    shift = xp.where(sizes > 0, rounding * sizes, 1.0)
    convex = backend.shifted_cholesky(box.H, shift)[1]
    on_plane = xp.where(convex, value - kkt_gap(xp, g, u, 1 - u), -math.inf)

    largest_x = xp.maximum(abs(qp.lower), abs(qp.upper))
    terms = xp.vecdot(largest_x, qp.hessian.absolute().times(largest_x) + abs(qp.q))
    bound = xp.maximum(on_ball, on_plane) - rounding * (terms + xp.sum(sizes, axis=-1))
    return xp.where(xp.isfinite(bound), bound, -math.inf)


def kkt_gap(xp: Any, g: Array, u: Array, s: Array) -> Array:
    """How far the tangent plane falls within the box, for s = 1 - u. It is 0 at KKT points."""
    return xp.sum(xp.maximum(g * u, -g * s), axis=-1)
