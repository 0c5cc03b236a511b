"""Proofs about the eigenvalues of sparse matrices, from the signs of a factor's pivots.

By Sylvester's law those signs are the eigenvalues'. Each pivot is first moved, against the claim,
by more than rounding could have moved it (Rump, "Verification of Positive Definiteness").
"""

from typing import cast

from qpx.algebra.qp import QP
from qpx.algebra.rows import Rows
from qpx.algebra.sparse import SparseMatrix
from qpx_backends import Array
from qpx_backends.sparse import operations


def proves_definite(qp: QP, shift: Array, weights: Array) -> Array:
    """Whether P + diag(shift) + C' diag(weights) C is surely positive definite."""
    xp, of_bounds = qp.xp, qp.rows.split(weights)[2]
    rows = qp.rows.scaled(xp.astype(weights > 0, shift.dtype), qp.backend.full(shift, 1.0))
    shift = shift if of_bounds is None else shift + of_bounds
    return _proves(qp, qp.hessian.values, rows, shift, -1 / xp.where(weights > 0, weights, 1.0), -1)


def proves_independent(qp: QP, rows: Array, columns: Array, least: Array) -> Array:
    """Whether diag(rows) C diag(columns) surely has no squared singular value below `least` (...).

    Rows whose factor is 0 do not count. A bound that counts takes its column out of the others.
    """
    xp, of_bounds = qp.xp, qp.rows.split(rows)[2]
    columns = columns if of_bounds is None else xp.where(of_bounds > 0, 0.0, columns)
    zeros, ones = qp.backend.full(qp.hessian.values, 0.0), qp.backend.full(columns, 1.0)
    below = xp.where(rows > 0, least[..., None], -1.0)
    return _proves(qp, zeros, qp.rows.scaled(rows, columns), ones, below, 1)


def _proves(qp: QP, top: Array, rows: Rows, shift: Array, below: Array, towards: int) -> Array:
    """Whether [top + diag(shift), M'; M, diag(below)] has n positive eigenvalues."""
    hessian, (p, m, _) = cast(SparseMatrix, qp.hessian), rows.sizes
    diagonal = qp.backend.join([shift, below[..., : p + m]]) if rows.blocks else shift
    blocks = [top, *(block.values for block in rows.blocks)]
    sparse, system = operations(qp.backend), hessian.kkt_patterns[-1]
    # An entry of the factor is a sum over its row. Its error reaches all the rows of a column.
    row, column = sparse.longest(system)
    rounding = qp.each(towards * qp.eps) * (2 * row + 8) * column
    return sparse.factor(system, blocks, diagonal, rounding[..., None], same_sign=True)[1]
