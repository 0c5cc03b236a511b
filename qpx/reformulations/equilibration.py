"""Ruiz equilibration: scale variables and rows until the KKT matrix has rows of like size.

The factors are powers of two, so the scaled problem is exactly the caller's in other units.
"""

from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, assemble
from qpx.algebra.rows import Rows
from qpx_backends import Array

_SWEEPS = 4  # more would let the factors of a sparse matrix drift apart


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


class _Sweep(NamedTuple):
    scaling: Scaling
    sweeps: Array  # (...)


def _power_of_two(size: Array, eps: float) -> Array:
    """One within a factor of 2 of `size`: adding to size / eps rounds all other bits away."""
    large = size * (1 / eps)
    return (large + size) - large


def equilibrate(qp: QP) -> tuple[QP, Scaling]:
    """The scaled problem. Only matrices decide the scaling, so shared ones stay shared."""
    backend, xp = qp.backend, qp.xp

    def inverse(size: Array) -> Array:
        return 1 / xp.where(size > 0, size, 1.0)

    def sweep(matrices: tuple[Matrix, Rows], last: _Sweep) -> _Sweep:
        (P, C), (columns, rows, cost), count = matrices, last.scaling, last.sweeps
        curvature = columns * P.times(columns)
        cost = inverse(xp.max(curvature, axis=-1))[..., None]
        sizes = cost * curvature
        if C.count:
            rows = inverse(C.times(columns))
            sizes = sizes + columns * C.transposed_times(rows)
        return _Sweep(Scaling(columns * xp.sqrt(inverse(sizes)), rows, cost), count + 1)

    C = qp.rows.absolute()._replace(bounds=0)
    ones = backend.full(qp.P_norms, 1.0)
    first = Scaling(ones, backend.full(qp.row_norms[..., : C.count or 1], 1.0), ones[..., :1])
    found = backend.while_loop(
        lambda _, last: last.sweeps < _SWEEPS,
        sweep,
        (qp.hessian.absolute(), C),
        _Sweep(first, qp.each(0)),
    )
    columns, rows, cost = (_power_of_two(factor, qp.eps) for factor in found.scaling)
    # A bound scales with its variable, so that the last block of C stays the identity.
    rows = backend.join([rows] * bool(C.count) + [1 / columns] * bool(qp.rows.bounds))
    scaling = Scaling(columns, rows, cost)
    return rescaled(qp, scaling), scaling


def rescaled(qp: QP, scaling: Scaling) -> QP:
    """The problem in the units of `scaling`."""
    columns, rows, cost = scaling
    return assemble(
        qp.hessian.scaled(cost * columns, columns),
        qp.q * cost * columns,
        qp.rows.scaled(rows, columns),
        qp.lower * rows,
        qp.upper * rows,
        None if qp.penalty is None else qp.penalty * cost / rows,
    )
