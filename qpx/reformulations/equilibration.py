"""Ruiz equilibration: scale variables and rows until the KKT matrix has rows of like size."""

from typing import NamedTuple

from qpx.qp import QP, Point, assemble
from qpx_backends import Array

_SWEEPS = 4


class Scaling(NamedTuple):
    """The scaled problem has variables x / columns, rows C * rows, and its objective * cost."""

    columns: Array  # (..., n)
    rows: Array  # (..., rows)
    cost: Array  # (..., 1)

    def there(self, point: Point) -> Point:
        """A point of the original problem, in the scaled one."""
        return Point(point.x / self.columns, point.w * self.cost / self.rows)

    def back(self, point: Point) -> Point:
        """A point or a direction of the scaled problem, in the original one."""
        return Point(point.x * self.columns, point.w * self.rows / self.cost)


def equilibrate(qp: QP) -> tuple[QP, Scaling]:
    """The scaled problem. Only matrices decide the scaling, so shared ones stay shared."""
    backend, xp = qp.backend, qp.xp

    def inverse_root(size: Array) -> Array:
        return 1 / xp.sqrt(xp.where(size > 0, size, 1.0))

    cost = inverse_root(xp.max(qp.P_norms, axis=-1)[..., None]) ** 2
    P, C = abs(qp.P), qp.rows.absolute()._replace(bounds=0)
    columns = backend.full(qp.P_norms, 1.0)
    rows = backend.full(qp.row_norms[..., : C.count], 1.0)
    for _ in range(_SWEEPS):
        column_sizes = cost * backend.matvec(P, columns)
        if C.count:
            column_sizes = column_sizes + C.transposed_times(rows)
            rows = rows * inverse_root(rows * C.times(columns))
        columns = columns * inverse_root(columns * column_sizes)
    # A bound scales with its variable, so that the last block of C stays the identity.
    rows = backend.join([rows] * bool(C.count) + [1 / columns] * bool(qp.rows.bounds))
    A, G = (
        None if block is None else block * scale[..., None] * columns[..., None, :]
        for block, scale in zip((qp.rows.A, qp.rows.G), qp.rows.split(rows), strict=False)
    )
    scaled = assemble(
        qp.P * (cost * columns)[..., None] * columns[..., None, :],
        qp.q * cost * columns,
        qp.rows._replace(A=A, G=G),
        qp.lower * rows,
        qp.upper * rows,
        None if qp.penalty is None else qp.penalty * cost / rows,
    )
    return scaled, Scaling(columns, rows, cost)
