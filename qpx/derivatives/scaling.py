"""A diagonal scaling of the KKT matrix that changes as the caller's units do.

Regularisation and residuals are measured in it, so neither depends on those units. Each variable
is scaled by its curvature, which is P's diagonal wherever that serves, and each row to unit length.
Ruiz equilibration would not do: its result depends on the units that it starts from.
"""

import math
from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest, reciprocal
from qpx_backends import Array

NOISE = 1e-13  # data this small beside the rest is the rounding of a 0, such as sin(π)
_DOMINATED = 1e-4  # one variable dominates a row if the others add less than this to its length²
_MOST_HOPS = 8  # from row to row, over which curvature is passed on
_MOST_RAISES = 32  # rows along a chain
_HIGHEST = 1e20  # factor by which a curvature is raised; float32 must hold the result


class JacobiScaling(NamedTuple):
    """In it P has a diagonal of at most 1, and the rows have unit length."""

    curvature: Array  # (..., n)
    schur: Array  # (..., rows), the diagonal of the Schur complement C diag(curvature)⁻¹ C'
    roots: Point  # of those two; they scale a solution
    inverse_roots: Point  # and these a right-hand side

    def solution_norms(self, qp: QP, solution: Point) -> Point:
        """The scaled max-norms of dx and of dw."""
        return Point(*(largest(qp.xp, v * s) for v, s in zip(solution, self.roots, strict=True)))

    def rhs_norms(self, qp: QP, rhs: Point) -> Point:
        """Those of the two blocks of a right-hand side."""
        return Point(*(largest(qp.xp, v * s) for v, s in zip(rhs, self.inverse_roots, strict=True)))


def at_curvature(qp: QP, curvature: Array) -> JacobiScaling:
    """A variable of curvature 0 counts as fixed."""
    schur = qp.rows.map(Matrix.squared).times(reciprocal(qp.xp, curvature))
    roots = Point(qp.xp.sqrt(curvature), qp.xp.sqrt(schur))
    return JacobiScaling(
        curvature, schur, roots, Point(*(reciprocal(qp.xp, root) for root in roots))
    )


def without_noise(qp: QP) -> QP:
    """With 0 for each entry of C that is noise in both its row and its column."""
    xp, ones = qp.xp, qp.backend.full(qp.row_norms, 1.0)
    columns = qp.rows.absolute().transposed_times(ones)

    def cleaned(M: Matrix) -> Matrix:
        least = xp.minimum(M.at_rows(M.absolute().row_sums()), M.at_columns(columns))
        return M.with_values(xp.where(abs(M.values) > NOISE * least, M.values, 0.0))

    return qp._replace(rows=qp.rows.map(cleaned))


def _through_rows(qp: QP, schur: Array) -> Array:
    """(..., n), the curvature that rows with this Schur diagonal add to each variable."""
    return qp.rows.map(Matrix.squared).transposed_times(reciprocal(qp.xp, schur))


def with_zeros_filled(qp: QP, curvature: Array, slack_ratio: Array, last_resort: Array) -> Array:
    """`curvature`, with each 0 replaced by what the rows pass on from their other variables.

    A variable that no row links to any curvature gets its `last_resort`, if that is above 0.
    """
    xp = qp.xp

    def unknown(_: tuple, last: tuple[Array, Array]) -> Array:
        return xp.any(last[0] == 0, axis=-1) & (last[1] < 2 * _MOST_HOPS)

    def hop(constants: tuple[QP, Array, Array], last: tuple[Array, Array]) -> tuple[Array, Array]:
        (qp, slack_ratio, last_resort), (known, count) = constants, last
        schur = at_curvature(qp, known).schur
        found = _through_rows(qp, xp.where(schur > 0, schur + slack_ratio, 0.0))
        stuck = ~xp.any((known == 0) & (found > 0), axis=-1)
        resorts = (count == _MOST_HOPS) | (stuck & (count < _MOST_HOPS))
        found = xp.where(resorts[..., None] & (found == 0), last_resort, found)
        count = xp.where(resorts, _MOST_HOPS + 1, xp.where(stuck, 2 * _MOST_HOPS, count + 1))
        return xp.where(known > 0, known, found), count

    constants = qp, slack_ratio, last_resort
    curvature, _ = qp.backend.while_loop(unknown, hop, constants, (curvature, qp.each(0)))
    return xp.where(curvature > 0, curvature, 1.0)


def without_dominant_term(qp: QP, scaling: JacobiScaling, slack_ratio: Array) -> Array:
    """For a row whose Schur diagonal is nearly all one variable's, the rest of it; otherwise 0.

    Two such rows look parallel, though the other variables may keep them well apart.
    """
    xp, weights = qp.xp, reciprocal(qp.xp, scaling.curvature)

    def lesser_terms(M: Matrix, schur: Array) -> Array:
        terms = M.squared().values * M.at_columns(weights)
        return M.with_values(xp.where(terms < M.at_rows(0.75 * schur), terms, 0.0)).row_sums()

    blocks, of_bounds = qp.rows.with_parts(scaling.schur)
    parts = [lesser_terms(*block) for block in blocks]
    rest = qp.backend.join(parts if of_bounds is None else [*parts, 0 * of_bounds])
    hidden = (rest > 0) & (rest + slack_ratio < _DOMINATED * scaling.schur)
    return xp.where(hidden, rest + slack_ratio, 0.0)


def with_dominant_raised(qp: QP, curvature: Array, slack_ratio: Array) -> Array:
    """`curvature`, raised for each variable that dominates a row until the others count there.

    That may leave the next row of a chain dominated. Each row serves once, since rows in a cycle
    would raise each other's variables without end.
    """
    xp = qp.xp

    def step(constants: tuple[QP, Array], last: tuple[Array, Array, Array]) -> tuple:
        (qp, most), (curvature, ratio, count) = constants, last
        rest = without_dominant_term(qp, at_curvature(qp, curvature), ratio)
        found = xp.minimum(_through_rows(qp, rest), most)
        count = xp.where(xp.any(found > curvature, axis=-1), count + 1, _MOST_RAISES)
        return xp.maximum(curvature, found), xp.where(rest > 0, math.inf, ratio), count

    constants, start = (qp, _HIGHEST * curvature), (curvature, slack_ratio, qp.each(0))
    return qp.backend.while_loop(lambda _, last: last[2] < _MOST_RAISES, step, constants, start)[0]
