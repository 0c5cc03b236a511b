"""The methods. Pass one as `method=` to set its own parameters."""

from qpx.methods.active_set import ActiveSet
from qpx.methods.barrier import Barrier
from qpx.methods.base import Method
from qpx.methods.ellipsoid import Ellipsoid
from qpx.methods.fixed_point import FixedPoint
from qpx.methods.interior_point import InteriorPoint
from qpx.methods.potential_reduction import PotentialReduction
from qpx.qp import Point

__all__ = [
    "ActiveSet",
    "Barrier",
    "Ellipsoid",
    "FixedPoint",
    "InteriorPoint",
    "Method",
    "Point",
    "PotentialReduction",
]
