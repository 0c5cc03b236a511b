"""Wei's regular splitting and potential reduction, for box QPs of any curvature.

The paper's x is u here, the position in the unit box, and s = 1 - u. With the splitting
H = H1 + H2, each step solves (H1 + λZ) d = -b: b is the gradient of q - μ Σ log(u s), which is
that of the potential up to a factor, and Z is the Hessian of the barrier.

In reading order:

    unit_box      the change of variables
    box_minimum   lower bounds on the global minimum
    method        the steps, as a `Method`
    tabu          better starting points, for `starts`
"""

from qpx.methods.potential_reduction.method import PotentialReduction

__all__ = ["PotentialReduction"]
