"""The methods. An object of one of these classes carries that method's own parameters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qpx.algebra.qp import Point
from qpx.methods.base import Method

if TYPE_CHECKING:
    from qpx.methods.active_set import ActiveSet
    from qpx.methods.barrier import Barrier
    from qpx.methods.ellipsoid import Ellipsoid
    from qpx.methods.fixed_point import FixedPoint
    from qpx.methods.interior_point import InteriorPoint
    from qpx.methods.potential_reduction import PotentialReduction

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

# Each loads on first use, from the module of its name. That keeps `import qpx` quick.
CLASS_NAMES = {
    "active-set": "ActiveSet",
    "interior-point": "InteriorPoint",
    "barrier": "Barrier",
    "fixed-point": "FixedPoint",
    "ellipsoid": "Ellipsoid",
    "potential-reduction": "PotentialReduction",
}


def __getattr__(wanted: str) -> Any:
    for name, class_name in CLASS_NAMES.items():
        if class_name == wanted:
            kind = getattr(import_module(f"{__name__}.{name.replace('-', '_')}"), wanted)
            return globals().setdefault(wanted, kind)
    raise AttributeError(f"module {__name__!r} has no attribute {wanted!r}")


def __dir__() -> list[str]:
    return __all__
