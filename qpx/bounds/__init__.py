"""Bounds on the distance to the solution."""

from qpx.bounds.charnes_semple import DualBounds, dual_bounds
from qpx.bounds.general import error_bound

__all__ = ["DualBounds", "dual_bounds", "error_bound"]
