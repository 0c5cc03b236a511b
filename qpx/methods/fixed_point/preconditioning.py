"""A scaling for first-order methods, whose number of steps grows with the condition number.

`equilibrate` balances sums of entries, which scales the columns of a triangular or sparse matrix
unevenly, and so raises P's condition number.
This gives P a unit diagonal, which is close to the best that a scaling can do for it, and each row
unit length. Only variables with no curvature take their unit from the rows.
"""

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP
from qpx.numerics.equilibration import Scaling, rescaled
from qpx_backends import Array

_SWEEPS = 3


def precondition(qp: QP) -> tuple[QP, Scaling]:
    """The scaled problem. Only matrices decide the scaling, so shared ones stay shared."""
    backend, xp, diagonal = qp.backend, qp.xp, qp.hessian.diagonal()

    def inverse(size: Array) -> Array:
        return 1 / xp.where(size > 0, size, 1.0)

    # All entries and factors are squared until the end.
    C, top = qp.rows._replace(bounds=0).map(Matrix.squared), xp.max(diagonal, axis=-1)[..., None]
    columns, rows = inverse(xp.where(diagonal > 0, diagonal, top)), []
    if C.count:
        for _ in range(_SWEEPS):
            lengths = columns * C.transposed_times(inverse(C.times(columns)))
            columns = xp.where(diagonal > 0, columns, columns * xp.sqrt(inverse(lengths)))
        rows = [xp.sqrt(inverse(C.times(columns)))]
    columns = xp.sqrt(columns)
    rows += [1 / columns] * bool(qp.rows.bounds)
    scaling = Scaling(columns, backend.join(rows), xp.ones_like(top))
    return rescaled(qp, scaling), scaling
