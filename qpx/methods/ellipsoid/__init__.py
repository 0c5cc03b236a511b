"""The direct ellipsoid method of Wu and Guo.

In the coordinates v = (ξ, t) of `projective`, f = t(q(ξ/t) - ζ) is convex. Each
step cuts the ellipsoid with a violated inequality or with ∇f, and encloses the part that holds
the solution. The level ζ slides down with the best value found, and the ellipsoid yields a
lower bound that rises to meet it.

In reading order:

    projective    the transformation, and the first ellipsoid
    multipliers   an estimate of them, for the polish
    method        the cuts, as a `Method`
"""

from qpx.methods.ellipsoid.method import Ellipsoid

__all__ = ["Ellipsoid"]
