"""The allowances for rounding that the bound on ‖x - x*‖ is built from."""

from typing import Any

from qpx.algebra.qp import QP
from qpx_backends import Array


def gamma(qp: QP, terms: int = 0) -> float:
    """The relative error of a sum of n + `terms` products, and of the scaling of rows before it."""
    return (qp.n + terms + 12) * qp.eps / 2


def tiny(qp: QP) -> float:
    """What underflow can take from such a sum."""
    return (qp.n + qp.rows.count) * float(qp.xp.finfo(qp.q.dtype).smallest_normal)


def norm(qp: QP, vector: Array) -> Array:
    """The 2-norm, which underflow cannot make smaller."""
    return qp.xp.sqrt(qp.xp.vecdot(vector, vector) + tiny(qp))


def frobenius(xp: Any, matrix: Array) -> Array:
    """The Frobenius norm."""
    return xp.sqrt(xp.sum(xp.vecdot(matrix, matrix), axis=-1))
