"""The bound on ‖x - x*‖ as array code, for `error_bound` and for the option `x_tol`."""

from typing import NamedTuple

from qpx.qp import QP, Point
from qpx_backends import Array


class Geometry(NamedTuple):
    """What the bound needs that does not depend on the point."""

    exists: Array  # (...), whether P is definite on the null space of the equalities


def geometry(qp: QP) -> Geometry:
    """Computed once for each solve."""
    raise NotImplementedError


def distance_bound(qp: QP, geometry: Geometry, point: Point) -> Array:
    """At least ‖x - x*‖₂, or inf."""
    raise NotImplementedError
