"""A primal-dual interior-point method with Mehrotra's corrector, and a polish.

It is built from the parts in `numerics`. In reading order:

    mehrotra     one step
    progress     whether the steps are getting anywhere
    partition    which rows will be active, and when to polish
    divergence   when to look for a certificate
    method       all of these, as a `Method`

The factor is regularised as in Friedlander and Orban, "A primal-dual regularized interior-point
method for convex quadratic programs". So it exists for a singular P, dependent rows and an empty
interior. Refinement takes the regularisation's effect away where that matters.
"""

from qpx.methods.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
