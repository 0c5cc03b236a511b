"""A scaling for first-order methods, whose steps pay for every bit of the condition number.

`equilibrate` balances sums of entries, which bends the columns of a triangular or sparse matrix
and spoils P. This balances the largest entries, and then takes one sweep in the 2-norm.
"""

from functools import reduce

from qpx.algebra.qp import QP
from qpx.reformulations.equilibration import Scaling, rescaled
from qpx_backends import Array

_SWEEPS = 6


def precondition(qp: QP) -> tuple[QP, Scaling]:
    """The scaled problem. Only matrices decide the scaling, so shared ones stay shared."""
    backend, xp = qp.backend, qp.xp

    def inverse(size: Array) -> Array:
        return 1 / xp.where(size > 0, size, 1.0)

    def sweep(squares: tuple[Array, ...], last: tuple[Array, Array]) -> tuple[Array, Array]:
        """All entries and factors are squared here."""
        (diagonal, *blocks), (columns, count) = squares, last
        parts = [(diagonal * columns)[..., None, :], *(M * columns[..., None, :] for M in blocks)]
        sizes = [xp.max(M * inverse(xp.max(M, axis=-1))[..., None], axis=-2) for M in parts]
        return columns * xp.sqrt(inverse(reduce(xp.maximum, sizes))), count + 1

    diagonal = qp.hessian.diagonal()
    blocks = [block.squared().dense() for block in qp.rows.blocks]
    first = backend.full(diagonal, 1.0), backend.full(diagonal[..., 0], 0)
    columns, _ = backend.while_loop(
        lambda _, last: last[1] < _SWEEPS, sweep, (diagonal, *blocks), first
    )
    cost = inverse(xp.max(diagonal * columns, axis=-1))[..., None]
    rows = [inverse(backend.matvec(block, columns)) for block in blocks]
    sizes = sum(map(backend.vecmat, rows, blocks), cost * diagonal) * columns
    columns = xp.sqrt(columns * xp.sqrt(inverse(sizes)))
    rows = [xp.sqrt(part) for part in rows] + [1 / columns] * bool(qp.rows.bounds)
    scaling = Scaling(columns, backend.join(rows), cost)
    return rescaled(qp, scaling), scaling
