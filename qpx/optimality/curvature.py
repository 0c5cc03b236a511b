"""Whether P is positive semidefinite, at least on the directions that keep the equalities."""

import math
from functools import reduce
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, reciprocal
from qpx_backends import Array

# Data printed to six digits, or rounded to float32, is indefinite by up to this fraction of a row.
_ROUNDED_DATA = 1e-5
_FIRST = 4  # times eps: the share that the dtype's own rounding explains
_GROWTH = 30.0  # from one trial of that share, and of the equalities' weight, to the next


class Convexity(NamedTuple):
    """P + diag(P_shift) is positive semidefinite on the directions that keep the equalities."""

    holds: Array  # (...)
    P_shift: Array  # (..., n), 0 unless the data is indefinite by more than the dtype's rounding


def is_semidefinite(qp: QP) -> Array:
    """Whether P is positive semidefinite, up to the rounding of its dtype."""
    xp, diagonal = qp.xp, qp.hessian.diagonal()
    dominant = xp.all(2 * diagonal >= qp.P_norms, axis=-1)
    shift = xp.where(qp.P_norms > 0, _FIRST * qp.eps * _sizes(qp)[1], 1.0)
    return qp.backend.cond(~dominant, lambda: qp.hessian.factor(shift)[1], dominant)


class _Scales(NamedTuple):
    sizes: Array  # (..., n), of P's rows
    floor: Array  # (..., n), the least shift
    weights: Array  # (..., rows), of the equalities in the first trial


class _Trial(NamedTuple):
    factor: Array  # (...), on the first error and the first weights
    holds: Array  # (...)
    exact: Array  # (...), whether the weights alone were enough
    ended: Array  # (...)


def convexity(qp: QP) -> Convexity:
    """Try ever larger errors in P, and ever larger weights on the equalities."""
    xp, semidefinite = qp.xp, is_semidefinite(qp)
    first = _FIRST * qp.eps
    heaviest = 1 / qp.tol.small  # the rounding of a larger weight would hide real curvature

    def shift(scales: _Scales, factor: Array) -> Array:
        return xp.minimum(first * factor, _ROUNDED_DATA)[..., None] * scales.sizes + scales.floor

    def attempt(fixed: tuple[QP, _Scales], last: _Trial) -> _Trial:
        """The next trial; or, after one that held, its weights with no error in P."""
        (qp, scales), again = fixed, last.holds
        factor = xp.where(again, last.factor, _GROWTH * last.factor)
        weights = xp.minimum(factor, heaviest)[..., None] * scales.weights
        margin = 2 * qp.eps * xp.astype(~again, factor.dtype)[..., None]
        exists = kkt.factor(qp, shift(scales, xp.where(again, 1.0, factor)), weights, margin).exists
        at_top = (first * factor >= _ROUNDED_DATA) & (factor >= heaviest)
        return _Trial(factor, again | exists, again & exists, again | (at_top & ~exists))

    def search() -> Convexity:
        units, sizes = _sizes(qp)
        norms, top = qp.rows.absolute().times(units), xp.max(qp.P_norms, axis=-1)[..., None]
        norms = xp.where(norms > 0, norms, qp.row_norms / xp.sqrt(top))
        equal = qp.is_equality & (norms > 0)
        scales = _Scales(sizes, _noise_rows(qp), xp.where(equal, 1 / (norms * norms), 0.0))
        fixed = qp._replace(q=qp.P_norms), scales  # without q, more members share the work
        start = _Trial(qp.each(1.0), semidefinite, semidefinite, semidefinite)
        end = qp.backend.while_loop(lambda _, last: ~last.ended, attempt, fixed, start)
        P_shift = 2 * shift(scales, xp.where(end.exact, 0.0, end.factor))
        return Convexity(end.holds, xp.where(qp.P_norms > 0, P_shift, 0.0))

    return qp.backend.cond(~semidefinite, search, without_shift(qp, semidefinite))


def without_shift(qp: QP, holds: Array) -> Convexity:
    """Of a P that is semidefinite as it is, where `holds`."""
    return Convexity(holds, qp.backend.full(qp.P_norms, 0.0))


def _sizes(qp: QP) -> tuple[Array, Array]:
    """The units that give P a diagonal of ±1; and its rows' absolute sums there, scaled back."""
    xp, diagonal = qp.xp, abs(qp.hessian.diagonal())
    root = xp.sqrt(xp.where(diagonal > 0, diagonal, qp.P_norms))
    units = reciprocal(xp, root)
    return units, root * qp.hessian.absolute().times(units)


def _noise_rows(qp: QP) -> Array:
    """A shift for rows of P that are mere rounding beside the others.

    A variable in small units has such a row too, but then its column of C is small or its bounds
    are wide, and nothing shows it to be of ordinary size.
    """
    xp, small = qp.xp, qp.tol.loose
    floor = qp.n * qp.eps * xp.max(qp.P_norms, axis=-1)[..., None]
    signs = []  # each variable's size beside the others', or 0 if unknown
    if qp.rows.blocks:
        blocks = qp.rows.absolute()._replace(bounds=0)
        norms = qp.row_norms[..., : blocks.count]
        signs.append(blocks.transposed_times(reciprocal(xp, norms)))
    if (width := qp.rows.split(qp.upper - qp.lower)[2]) is not None:
        width = xp.where(width > 0, width, math.inf)
        narrowness = xp.where(width < math.inf, xp.min(width, axis=-1)[..., None] / width, 0.0)
        signs.append(qp.backend.join(qp.backend.or_full(narrowness, qp.n, 0.0)))
    size = reduce(lambda first, second: xp.where(first > 0, first, second), signs)
    is_noise = (qp.P_norms <= floor) & ((size == 0) | (size > small))
    return xp.where(is_noise | (qp.P_norms == 0), floor, 0.0)
