"""The diagonal metric of the sparse bound, and the equalities that are redundant in it."""

from typing import Any, NamedTuple

from qpx.algebra import kkt
from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, largest
from qpx_backends import Array

_MOST_DEPENDENT = 16  # equalities; each costs a factorisation
_INVERSE_ITERATIONS = 8
_ZERO = 16  # a combination of unit rows that is this many eps long counts as zero


class Metric(NamedTuple):
    """Scales in which P has a diagonal of at most 1, and the rows have unit length."""

    D: Array  # (..., n), P's diagonal, kept away from 0
    schur: Array  # (..., rows), the diagonal of the Schur complement C D⁻¹ C'; 1 for a zero row


def metric_of(qp: QP) -> tuple[Metric, Array]:
    """The metric, and which rows are zero."""
    xp, diagonal = qp.xp, qp.hessian.diagonal()
    most = largest(xp, diagonal)[..., None]
    D = xp.where(most > 0, xp.maximum(diagonal, qp.tol.loose * most), 1.0)
    D = xp.where(diagonal == 0, xp.where(most > 0, most, 1.0), D)
    schur = qp.rows.map(Matrix.squared).times(1 / D)
    return Metric(D, xp.where(schur > 0, schur, 1.0)), schur == 0


def independent(qp: QP, metric: Metric, equal: Array) -> tuple[Array, Array]:
    """`equal` less the rows within rounding of the others' span, and whether their limits agree.

    Inverse iteration on the Schur complement, with the regularisation as its shift, finds a v with
    C'v = 0 if there is one. The row with the largest part in v is then redundant.
    """
    backend, xp, regularisation = qp.backend, qp.xp, qp.tol.small

    def drop_one(constants: tuple[QP, Metric], last: Any) -> Any:
        (qp, (D, schur)), (kept, agree, count) = constants, last
        weights = xp.where(kept, 1 / (regularisation * schur), 0.0)
        factor, norms = kkt.factor(qp, regularisation * D, weights), xp.sqrt(schur)
        index = backend.arange(qp.rows.count, norms)
        v = xp.where(kept, (xp.sqrt(xp.astype(index % 997, norms.dtype) + 2) - 9) / norms, 0.0)
        for _ in range(_INVERSE_ITERATIONS):
            v = v + kkt.solve(qp, factor, -qp.rows.transposed_times(v), 0 * v).w
        residual = largest(xp, qp.rows.transposed_times(v) / xp.sqrt(D))
        size = largest(xp, v * norms)
        found = (residual <= _ZERO * qp.eps * size) & (size > qp.eps)
        dropped = found[..., None] & (index == xp.argmax(abs(v * norms), axis=-1)[..., None])
        limits = xp.where(kept, qp.upper, 0.0)
        conflict = abs(xp.vecdot(v, limits)) > qp.tol.tight * size * largest(xp, limits / norms)
        count = xp.where(found, count + 1, _MOST_DEPENDENT)
        return kept & ~dropped, agree & ~(found & conflict), count

    start = equal, qp.each(True), xp.where(xp.any(equal, axis=-1), qp.each(0), _MOST_DEPENDENT)
    constants = qp._replace(hessian=qp.hessian.with_values(0 * qp.hessian.values)), metric
    return backend.while_loop(lambda _, s: s[2] < _MOST_DEPENDENT, drop_one, constants, start)[:2]
