"""Scales for the variables and the rows that change as the caller's units do.

Regularisation and progress are measured in them, so neither depends on those units. They come
from the matrices and the forces, never from x, so they do not depend on the origin either.
"""

from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

_DOMINATED = 1e-4  # of a row's mobility; if all but one variable give less, that one hides them
_MOST_SPREADS, _MOST_RAISES = 8, 4


class Units(NamedTuple):
    """Typical sizes. In them P has a diagonal of at most 1, and the rows have unit length."""

    curvature: Array  # (..., n), above 0: the force with which a variable resists a unit move
    mobility: Array  # (..., rows), how far a unit multiplier moves its row at that curvature
    roots: Point  # of those two; they scale a move
    inverse_roots: Point  # and these a right-hand side

    def of_move(self, qp: QP, move: Point) -> Point:
        """The scaled max-norms of dx and of dw."""
        return Point(largest(qp.xp, move.x * self.roots.x), largest(qp.xp, move.w * self.roots.w))

    def of_side(self, qp: QP, side: Point) -> Array:
        """The scaled max-norm of a right-hand side."""
        xp, scale = qp.xp, self.inverse_roots
        return xp.maximum(largest(xp, side.x * scale.x), largest(xp, side.w * scale.w))


def inverse(qp: QP, size: Array) -> Array:
    """1 / size, and 0 for 0."""
    return qp.xp.where(size > 0, 1 / size, 0.0)


def at_curvature(qp: QP, curvature: Array) -> Units:
    """A variable of curvature 0 counts as fixed."""
    mobility = qp.rows.map(Matrix.squared).times(inverse(qp, curvature))
    roots = Point(qp.xp.sqrt(curvature), qp.xp.sqrt(mobility))
    return Units(curvature, mobility, roots, Point(*(inverse(qp, root) for root in roots)))


def dominated(qp: QP, units: Units, compliance: Array) -> tuple[Array, Array]:
    """The rows whose mobility is nearly all one variable's, and how much is the others'.

    Two such rows look parallel, though the others may keep them well apart.
    """
    # The square of a sum of roots, less the sum, is twice the largest root times the others.
    scale = units.inverse_roots
    excess = (qp.rows.absolute().times(scale.x) * scale.w) ** 2 - 1
    others = 0.25 * excess * excess * units.mobility + compliance
    return (excess > 8 * qp.eps) & (others < _DOMINATED * units.mobility), others


def balanced(qp: QP, curvature: Array, compliance: Array, last_resort: Array) -> Units:
    """Units in which a variable with little or no curvature borrows some through the rows.

    A row passes on the curvature of its other variables. One that is out of reach of all
    curvature gets its `last_resort`, if that is above 0.
    """
    backend, xp = qp.backend, qp.xp

    def borrowed(qp: QP, give: Array) -> Array:
        return qp.rows.map(Matrix.squared).transposed_times(inverse(qp, give))

    def unknown(_: tuple, last: tuple[Array, Array]) -> Array:
        return xp.any(last[0] == 0, axis=-1) & (last[1] < 2 * _MOST_SPREADS)

    def spread(
        constants: tuple[QP, Array, Array], last: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        (qp, compliance, last_resort), (known, count) = constants, last
        mobility = at_curvature(qp, known).mobility
        found = borrowed(qp, xp.where(mobility > 0, mobility + compliance, 0.0))
        stuck = ~xp.any((known == 0) & (found > 0), axis=-1)
        resorts = (count == _MOST_SPREADS) | (stuck & (count < _MOST_SPREADS))
        found = xp.where(resorts[..., None] & (found == 0), last_resort, found)
        count = xp.where(resorts, _MOST_SPREADS + 1, xp.where(stuck, 2 * _MOST_SPREADS, count + 1))
        return xp.where(known > 0, known, found), count

    def lift(constants: tuple[QP, Array, Array], last: tuple[Units, Array]) -> tuple[Units, Array]:
        """Give the variable that dominates a row the curvature of the others together."""
        (qp, compliance, most), (units, count) = constants, last
        hidden, others = dominated(qp, units, compliance)
        found = xp.minimum(borrowed(qp, xp.where(hidden, others, 0.0)), most)
        done = ~xp.any(hidden, axis=-1)
        return at_curvature(qp, xp.maximum(units.curvature, found)), xp.where(
            done, _MOST_RAISES, count + 1
        )

    start = curvature, qp.each(0)
    curvature, _ = backend.while_loop(unknown, spread, (qp, compliance, last_resort), start)
    curvature = xp.where(curvature > 0, curvature, 1.0)
    constants = qp, compliance, curvature * qp.eps**-1.5  # rows in a cycle would lift without end
    first = at_curvature(qp, curvature), qp.each(0)
    return backend.while_loop(lambda _, last: last[1] < _MOST_RAISES, lift, constants, first)[0]
