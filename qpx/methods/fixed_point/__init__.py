"""The smoothed fixed-point iteration of Wang, Shi, Ruan and Gao.

With u = (x, w) the optimality conditions are a complementarity problem for the monotone map
F(u) = Mu + (q, 0) = (Px + q + C'w, -Cx), and its solutions are the fixed points of
u -> T(u - rF(u)). T enforces the signs, with the softplus θ_p in place of max(t, 0). Bounds stay
with x, as the paper's x ≥ 0 does. A step is a few matrix-vector products.

In reading order:

    preconditioning   the scaling
    method            the iteration and its restarts, as a `Method`
"""

from qpx.methods.fixed_point.method import FixedPoint

__all__ = ["FixedPoint"]
