"""Whether P is definite, semidefinite or neither."""

from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP
from qpx_backends import Array

# Data printed to six digits, or rounded to float32, is indefinite by up to this share of a row.
_ROUNDED_DATA = 1e-5


class InverseRoot(NamedTuple):
    """L⁻¹ for P = LL'. `Solver` keeps it from one call to the next."""

    matrix: Array  # (..., n, n)
    definite: Array  # (...), 1.0 or 0.0, since the inputs of a program are real


def inverse_root(hessian: Matrix) -> InverseRoot:
    """Factor a symmetric P. A pivot at the level of rounding does not count as positive."""
    backend, xp, P = hessian.backend, hessian.backend.xp, hessian.dense()
    lower, exists = backend.cholesky(P)
    noise = 4 * float(xp.finfo(P.dtype).eps) * xp.linalg.diagonal(P)
    definite = exists & xp.all(xp.linalg.diagonal(lower) ** 2 > noise, axis=-1)
    return InverseRoot(backend.invert_triangular(lower), xp.astype(definite, P.dtype))


def is_convex(qp: QP, *, as_rounded: bool = True) -> Array:
    """Whether P is positive semidefinite: up to data that was rounded, or else to the dtype."""
    xp = qp.xp
    floor = qp.n * qp.eps * xp.max(qp.P_norms, axis=-1)[..., None]
    share = _ROUNDED_DATA if as_rounded else 4 * qp.n * qp.eps
    shift = share * qp.hessian.absolute().row_sums() + xp.where(floor > 0, floor, 1.0)
    return qp.hessian.factor(shift)[1]
