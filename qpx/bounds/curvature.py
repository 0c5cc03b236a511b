"""The curvature of P on the null space of the equalities, rounded down."""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx.bounds.polyhedron import Face
from qpx.bounds.rounding import frobenius, gamma, tiny
from qpx_backends import Array


class Curvature(NamedTuple):
    """For every r, and every d in the null space: |r'd| ≤ ‖Mr‖ ‖d‖_P and ‖d‖ ≤ ‖M‖ ‖d‖_P."""

    M: Array  # (..., n, n)
    M_norm: Array  # (...), the paper's √λm; inf if P is not definite on the null space


def curvature(qp: QP, face: Face) -> Curvature:
    """Factor K = Π'PΠ + κ(I - Π)'(I - Π), less what rounding could have added to it.

    Π = I - inverse' normals leaves the null space as it is however inexact `inverse` is, so
    there K is P.
    """
    backend, xp, matmul, g = qp.backend, qp.xp, qp.backend.matmul, gamma(qp)
    P = qp.hessian.dense()
    identity = backend.diagonal_matrix(xp.ones_like(face.values))
    across = matmul(face.inverse.mT, face.normals)
    along = identity - across
    kappa = frobenius(xp, P)
    kappa = xp.where(kappa > 0, kappa, 1.0)[..., None, None]
    K = matmul(along.mT, matmul(P, along)) + kappa * matmul(across.mT, across)

    # The errors of forming K and of factoring it, as row sums. With no equality K is P.
    outer = abs(along) + matmul(abs(face.inverse).mT, abs(face.normals))
    terms = matmul(outer.mT, matmul(abs(P), abs(along) + g * outer))
    terms = terms + kappa * (matmul(abs(across).mT, abs(across)) + g * matmul(outer.mT, outer))
    share = xp.where(face.filled > 0, 2 * g, qp.each(qp.eps))[..., None]
    forming = share * xp.sum(terms + terms.mT, axis=-1)
    roots = xp.sqrt(abs(xp.linalg.diagonal(K)))
    factoring = g * roots * xp.sum(roots, axis=-1)[..., None]
    lower, definite = backend.shifted_cholesky(K, -(forming + factoring + tiny(qp)))

    M = backend.invert_triangular(lower)
    error = frobenius(xp, abs(matmul(M, lower) - identity) + g * matmul(abs(M), abs(lower)))
    M = M / (1 - error - g)[..., None, None]
    return Curvature(
        M, xp.where(definite & (error < 0.5), _largest_singular_value(qp, M), math.inf)
    )


def _largest_singular_value(qp: QP, M: Array) -> Array:
    """From above, within a factor of n^(1/128): the Frobenius norm of (M'M)^32."""
    xp, value = qp.xp, qp.each(1.0) + qp.n * gamma(qp)
    for squarings in range(7):
        if squarings:
            M = qp.backend.matmul(M.mT, M)
        size = frobenius(xp, M)
        M, value = M / size[..., None, None], value * size ** (0.5**squarings)
    return value
