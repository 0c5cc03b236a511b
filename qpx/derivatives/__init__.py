"""Derivatives of the solution, from one implicit rule on the optimality conditions.

In reading order:

    linearisation   the rule, forwards and transposed
    activity        which rows are active at a solution
    degeneracy      and which it cannot leave, though they have no multiplier
    scaling         the diagonal scaling of the rule's linear system
    refinement      that system, and its solution by iterative refinement
    least_squares   its least-squares solution, where refinement fails
    system          both in turn, as a program
    central_path    the point at which `smoothing` applies the rule
    rule            the rule in terms of a `Solution`, for JAX's and torch's autodiff
    explicit        `qpx.vjp` and `qpx.jvp`
"""

from qpx.derivatives.explicit import jvp, vjp

__all__ = ["jvp", "vjp"]
