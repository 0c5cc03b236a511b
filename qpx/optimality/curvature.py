"""Whether P is definite, convex where it matters, or neither."""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP
from qpx_backends import Array

# Data printed to six digits, or rounded to float32, is indefinite by up to this share of a row.
_ROUNDED_DATA = 1e-5
_RUNG = 30.0  # from one trial of that share, and of the equalities' weight, to the next
_HEAVIEST = -0.45  # as a power of eps: rounding in a larger weight would hide real curvature
_LEAST_PIVOT = 0.8  # as a power of eps, of its diagonal entry: a smaller one may be rounding


class InverseRoot(NamedTuple):
    """L⁻¹ for P = LL'. `Solver` keeps it from one call to the next."""

    matrix: Array  # (..., n, n)
    definite: Array  # (...), 1.0 or 0.0, since the inputs of a program are real


class Convexity(NamedTuple):
    """P + diag(doubt) is positive semidefinite on the directions that keep the equalities."""

    holds: Array  # (...)
    doubt: Array  # (..., n), 0 unless the data is indefinite by more than the dtype's rounding


def inverse_root(hessian: Matrix, shift: Array | None = None) -> InverseRoot:
    """Factor a symmetric P, plus diag(shift)."""
    backend, xp, P = hessian.backend, hessian.backend.xp, hessian.dense()
    lower, exists = backend.cholesky(P) if shift is None else backend.shifted_cholesky(P, shift)
    noise = float(xp.finfo(P.dtype).eps) ** _LEAST_PIVOT * xp.linalg.diagonal(P)
    definite = exists & xp.all(xp.linalg.diagonal(lower) ** 2 > noise, axis=-1)
    return InverseRoot(backend.invert_triangular(lower), xp.astype(definite, P.dtype))


def is_semidefinite(qp: QP) -> Array:
    """Whether P is positive semidefinite, up to the rounding of its dtype."""
    xp, diagonal = qp.xp, qp.hessian.diagonal()
    dominant = xp.all(2 * diagonal >= qp.P_norms, axis=-1)
    shift = xp.where(qp.P_norms > 0, _rounding(qp) * _sizes(qp)[1], 1.0)
    return qp.backend.cond(~dominant, lambda: qp.hessian.factor(shift)[1], dominant)


def convexity(qp: QP) -> Convexity:
    """Try ever larger errors in P, and ever larger weights on the equalities."""
    xp, plainly = qp.xp, is_semidefinite(qp)
    first, heaviest = _rounding(qp), qp.eps**_HEAVIEST

    def climb() -> Convexity:
        units, sizes = _sizes(qp)
        reach, top = qp.rows.absolute().times(units), xp.max(qp.P_norms, axis=-1)[..., None]
        reach = xp.where(reach > 0, reach, qp.row_norms / xp.sqrt(top))
        equal = (qp.lower == qp.upper) & (reach > 0)
        equal = equal if qp.penalty is None else equal & (qp.penalty == math.inf)
        floor, weights = _noise_rows(qp), xp.where(equal, 1 / (reach * reach), 0.0)

        def shift(sizes: Array, floor: Array, rung: Array) -> Array:
            return xp.minimum(first * rung, _ROUNDED_DATA)[..., None] * sizes + floor

        def untried(_: object, last: tuple[Array, Array]) -> Array:
            return ~last[0] & ((first * last[1] < _ROUNDED_DATA) | (last[1] < heaviest))

        def attempt(fixed: tuple, last: tuple[Array, Array]) -> tuple[Array, Array]:
            (qp, sizes, floor, weights), rung = fixed, _RUNG * last[1]
            weights = xp.minimum(rung, heaviest)[..., None] * weights
            return kkt.factor(qp, shift(sizes, floor, rung), weights, 2 * qp.eps).exists, rung

        fixed = qp._replace(q=qp.P_norms), sizes, floor, weights  # q need not be shared
        holds, rung = qp.backend.while_loop(untried, attempt, fixed, (plainly, qp.each(1.0)))
        return Convexity(holds, xp.where(qp.P_norms > 0, 2 * shift(sizes, floor, rung), 0.0))

    return qp.backend.cond(~plainly, climb, certain(qp, plainly))


def certain(qp: QP, holds: Array) -> Convexity:
    """With no doubt about P."""
    return Convexity(holds, qp.backend.full(qp.P_norms, 0.0))


def _rounding(qp: QP) -> float:
    return 4 * qp.eps


def _sizes(qp: QP) -> tuple[Array, Array]:
    """The units that give P a diagonal of ±1; and its rows' absolute sums there, scaled back."""
    xp, diagonal = qp.xp, abs(qp.hessian.diagonal())
    root = xp.sqrt(xp.where(diagonal > 0, diagonal, qp.P_norms))
    units = xp.where(root > 0, 1 / root, 0.0)
    return units, root * qp.hessian.absolute().times(units)


def _noise_rows(qp: QP) -> Array:
    """A shift for rows of P that are mere rounding beside the others, over their bounds too."""
    xp = qp.xp
    floor = qp.n * qp.eps * xp.max(qp.P_norms, axis=-1)[..., None]
    is_noise = qp.P_norms <= floor
    if (width := qp.rows.split(qp.upper - qp.lower)[2]) is not None:
        effect = xp.where(width < math.inf, abs(qp.hessian.diagonal()) * width * width, 0.0)
        most = xp.max(effect, axis=-1)[..., None]
        others = xp.max(xp.where(is_noise, 0.0, effect), axis=-1)[..., None]
        is_noise = is_noise & ((others == 0) | (effect <= math.sqrt(qp.eps) * most))
    return xp.where(is_noise, floor, 0.0)
