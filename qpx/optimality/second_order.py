"""The check that stands between a stationary point and LOCAL_SOLUTION."""

from qpx.optimality.residuals import Tolerance
from qpx.qp import QP, Point
from qpx_backends import Array


def is_local_minimiser(qp: QP, point: Point, tolerance: Tolerance) -> Array:
    """Whether a point that passes the first-order check has no direction of negative curvature."""
    raise NotImplementedError
