"""Ruiz equilibration: scale variables and rows until the KKT matrix has rows of like size.

The factors are powers of two, so the scaled problem is exactly the caller's in other units.
"""

from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, assemble
from qpx.algebra.rows import Rows
from qpx_backends import Array

_SWEEPS = 4  # more would let the factors of a sparse matrix drift apart
_BETTER = 1.2  # how much more even other units must make the rows, to be preferred
_MOST_SWEEPS, _SMALL = 10, 0.01  # more follow only while some column's norm is below this


class Scaling(NamedTuple):
    """The scaled problem has variables x / columns, rows C * rows, and its objective * cost."""

    columns: Array  # (..., n)
    rows: Array  # (..., rows)
    cost: Array  # (..., 1)

    def scale(self, point: Point) -> Point:
        """A point of the original problem, in the scaled one."""
        return Point(point.x / self.columns, point.w * self.cost / self.rows)

    def unscale(self, point: Point) -> Point:
        """A point or a direction of the scaled problem, in the original one."""
        return Point(point.x * self.columns, point.w * self.rows / self.cost)


class _Sweep(NamedTuple):
    scaling: Scaling
    sizes: Array  # (..., n), of the columns before it
    sweeps: Array  # (...)


def _power_of_two(size: Array, eps: float) -> Array:
    """One within a factor of 2 of `size`: adding to size / eps rounds all other bits away."""
    large = size * (1 / eps)
    return (large + size) - large


def equilibrate(qp: QP) -> tuple[QP, Scaling]:
    """The scaled problem. Only matrices decide how they are scaled, so shared ones stay shared."""
    backend, xp = qp.backend, qp.xp

    def inverse(size: Array) -> Array:
        return 1 / xp.where(size > 0, size, 1.0)

    def sweep(matrices: tuple[Matrix, Rows, Array], last: _Sweep) -> _Sweep:
        (P, C, couples), (columns, rows, cost) = matrices, last.scaling
        curvature = columns * P.times(columns)
        cost = inverse(xp.max(curvature, axis=-1))[..., None]
        sizes = cost * curvature
        if C.count:
            rows = inverse(C.times(columns))
            sizes = sizes + columns * C.transposed_times(rows * couples)
        scaling = Scaling(columns * xp.sqrt(inverse(sizes)), rows, cost)
        return _Sweep(scaling, sizes, last.sweeps + 1)

    def unfinished(_: object, last: _Sweep) -> Array:
        small = xp.any((last.sizes > 0) & (last.sizes < _SMALL), axis=-1)
        return (last.sweeps < _SWEEPS) | (small & (last.sweeps < _MOST_SWEEPS))

    C = qp.rows.absolute()._replace(bounds=0)
    ones = backend.full(qp.P_norms, 1.0)
    first = Scaling(
        _first_columns(qp, C), backend.full(qp.row_norms[..., : C.count or 1], 1.0), ones[..., :1]
    )
    # A row with one entry is a bound: it can follow its variable, and says nothing of its units.
    entries = C.map(Matrix.nonzeros)
    couples = xp.astype(entries.times(ones) > 1, ones.dtype) if C.count else ones
    fixed = qp.hessian.absolute(), C, couples
    found = backend.while_loop(unfinished, sweep, fixed, _Sweep(first, ones, qp.each(0)))
    columns, rows, cost = (_power_of_two(factor, qp.eps) for factor in found.scaling)
    P = qp.hessian.scaled(cost * columns, columns)
    blocks = qp.rows.scaled(_all(qp, rows, ones), columns)
    own = _of_uncoupled(qp, columns, found.sizes == 0)
    if C.count:
        rows = rows * xp.where(couples > 0, 1.0, inverse(entries.times(own)))
    scaling = Scaling(columns * own, _all(qp, rows, 1 / (columns * own)), cost)
    return _with_vectors(qp, P, blocks, scaling), scaling


def _first_columns(qp: QP, C: Rows) -> Array:
    """The caller's units, unless those that even out P's diagonal even out the rows of |C| too.

    Sweeps cannot carry units far along the chains of a sparse matrix.
    """
    xp, diagonal, ones = qp.xp, qp.hessian.diagonal(), qp.backend.full(qp.P_norms, 1.0)
    if not C.count:
        return ones
    top = xp.max(diagonal, axis=-1)[..., None]

    def choose() -> Array:
        roots = C.map(lambda block: block.with_values(xp.sqrt(block.values)))

        def evenness(columns: Array) -> Array:
            """The number of entries, if those of each row are all alike."""
            sums = C.times(columns)
            return xp.sum(
                xp.where(sums > 0, roots.times(xp.sqrt(columns)) ** 2 / sums, 0.0), axis=-1
            )

        evened = xp.where(diagonal > 0, xp.sqrt(top) / xp.sqrt(diagonal), 1.0)
        return xp.where((evenness(evened) > _BETTER * evenness(ones))[..., None], evened, ones)

    uneven = xp.any((diagonal > 0) & (diagonal < _SMALL**2 * top), axis=-1)
    return qp.backend.cond(uneven, choose, ones)


def _all(qp: QP, of_blocks: Array, of_bounds: Array) -> Array:
    """A bound scales with its variable, so that the last block of C stays the identity."""
    return qp.rows.joined([of_blocks] * bool(qp.rows.blocks), of_bounds)


def _of_uncoupled(qp: QP, columns: Array, alone: Array) -> Array:
    """A further factor for variables that no matrix ties to the rest: it makes their q alike."""
    xp, slopes = qp.xp, abs(qp.q) * columns
    others = xp.max(xp.where(alone, 0.0, slopes), axis=-1)
    target = xp.where(others > 0, others, xp.max(slopes, axis=-1))[..., None]
    return _power_of_two(xp.where(alone & (slopes > 0), target / slopes, 1.0), qp.eps)


def rescaled(qp: QP, scaling: Scaling) -> QP:
    """The problem in the units of `scaling`."""
    columns, rows, cost = scaling
    P = qp.hessian.scaled(cost * columns, columns)
    return _with_vectors(qp, P, qp.rows.scaled(rows, columns), scaling)


def _with_vectors(qp: QP, P: Matrix, C: Rows, scaling: Scaling) -> QP:
    columns, rows, cost = scaling
    penalty = None if qp.penalty is None else qp.penalty * cost / rows
    return assemble(P, qp.q * cost * columns, C, qp.lower * rows, qp.upper * rows, penalty)
