"""The one form that methods and checks work on.

    minimise ½ x'Px + q'x  subject to  lower ≤ Cx ≤ upper,  C = [A; G; I]

An equality is a row whose limits are equal. One signed vector w = [y; z; z_box] holds the
multipliers, so that Px + q + C'w = 0. A soft row's multiplier is at most its penalty in size.
"""

import math
import sys
from typing import Any, NamedTuple

from qpx.algebra.matrix import Matrix, as_matrix
from qpx.algebra.rows import Rows, rows_of
from qpx.algebra.tolerances import Tolerances, tolerances
from qpx.inputs.data import Data, Guess
from qpx_backends import Array
from qpx_backends.base import Operations

INFINITE = 1e19  # limits from here on stand for infinity, as 1e20 and 1e30 do in other solvers


class Point(NamedTuple):
    """A primal-dual pair."""

    x: Array  # (..., n)
    w: Array  # (..., rows)

    @staticmethod
    def split(vector: Array, n: int) -> "Point":
        """From [x; w]."""
        return Point(vector[..., :n], vector[..., n:])


class QP(NamedTuple):
    """A problem in the form above."""

    backend: Operations
    hessian: Matrix  # P, symmetric
    q: Array  # (..., n)
    rows: Rows
    lower: Array  # (..., rows), -inf where there is none
    upper: Array  # (..., rows), inf where there is none
    penalty: Array | None  # (..., rows), inf on hard rows; None if all are hard
    row_norms: Array  # (..., rows), the 2-norm of each row of C
    P_norms: Array  # (..., n), the 1-norm of each row of P, whose squares could overflow
    eps: float  # the spacing of floating-point numbers at 1

    @property
    def xp(self) -> Any:
        """The Array API namespace."""
        return self.backend.xp

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.q.shape[-1]

    @property
    def is_double(self) -> bool:
        """Whether the dtype is float64."""
        return self.eps == sys.float_info.epsilon

    @property
    def tol(self) -> Tolerances:
        """The named tolerances of the dtype."""
        return tolerances(self.eps)

    @property
    def P(self) -> Array:
        """`hessian.dense()`, under the name by which methods from outside know it."""
        return self.hessian.dense()

    @property
    def is_equality(self) -> Array:
        """(..., rows), the hard rows whose limits are equal."""
        equal = self.lower == self.upper
        return equal if self.penalty is None else equal & (self.penalty == math.inf)

    def each(self, value: bool | int | float) -> Array:
        """`value` once for each member."""
        return self.backend.full(self.q, value, (1,) * (self.q.ndim - 1))

    def P_times(self, x: Array) -> Array:
        """Px."""
        return self.hessian.times(x)

    def origin(self) -> Point:
        """x = 0 and w = 0."""
        return Point(self.backend.full(self.q, 0.0), self.backend.full(self.upper, 0.0))


def largest(xp: Any, vector: Array) -> Array:
    """The max-norm over the last axis. It is NaN if an entry is."""
    return xp.max(abs(vector), axis=-1)


def reciprocal(xp: Any, size: Array) -> Array:
    """1 / size, and 0 for 0."""
    return xp.where(size > 0, 1 / size, 0.0)


def as_limit(xp: Any, limit: Array | None, infinity: float) -> Array | None:
    """The caller's upper or lower limits, with `infinity` for those that stand for it."""
    if limit is None:
        return None
    return xp.where(limit >= INFINITE if infinity > 0 else limit <= -INFINITE, infinity, limit)


def onto_bounds(qp: QP, point: Point) -> Point:
    """Put each variable within its bounds, and exactly on one that has a multiplier."""
    if not qp.rows.bounds:
        return point

    def moved(x: Array, lb: Array, ub: Array, z_box: Array) -> Array:
        x = qp.xp.where((x < lb) | ((z_box < 0) & (lb > -math.inf)), lb, x)
        return qp.xp.where((x > ub) | ((z_box > 0) & (ub < math.inf)), ub, x)

    first = qp.rows.count - qp.rows.bounds
    parts = (part[..., first:] for part in (qp.lower, qp.upper, point.w))
    return Point(qp.rows.if_bounds(moved, point.x, qp.n, *parts), point.w)


def assemble(
    P: Matrix, q: Array, rows: Rows, lower: Array, upper: Array, penalty: Array | None = None
) -> QP:
    """A `QP` from its parts, with the norms that go with them."""
    backend, xp = rows.backend, rows.backend.xp

    ones = backend.full(q, 1.0, (*[1] * (q.ndim - 1), q.shape[-1]))
    eps = float(xp.finfo(q.dtype).eps)
    norms = rows.by_row(lambda block: block.row_norms(), ones), P.absolute().row_sums()
    return QP(backend, P, q, rows, lower, upper, penalty, *norms, eps)


def from_data(backend: Operations, data: Data) -> QP:
    """Stack the caller's blocks."""
    xp, rows = backend.xp, rows_of(backend, data)

    def stack(parts: tuple[Array | None, ...], absent: float) -> Array:
        return _stack(rows, parts, absent, data.q)

    def limits(of_G: Array | None, bound: Array | None, infinity: float) -> Array:
        return stack((data.b, *(as_limit(xp, v, infinity) for v in (of_G, bound))), infinity)

    return assemble(
        as_matrix(data.P, backend).symmetrised(),
        data.q,
        rows,
        limits(data.h_lower, data.lb, -math.inf),
        limits(data.h, data.ub, math.inf),
        None if data.soft is None or rows.G is None else stack((None, data.soft, None), math.inf),
    )


def from_guess(qp: QP, guess: Guess) -> Point:
    """Stack the caller's multipliers. Missing and non-finite entries become 0."""
    xp = qp.xp
    x, w = qp.backend.with_length(guess.x, qp.n), _stack(qp.rows, guess[1:], 0.0, qp.q)
    return Point(xp.where(xp.isfinite(x), x, 0.0), xp.where(xp.isfinite(w), w, 0.0))


def _stack(rows: Rows, parts: tuple[Array | None, ...], absent: float, q: Array) -> Array:
    backend, shared = rows.backend, (1,) * (q.ndim - 1)
    pieces = []
    for part, size in zip(parts, rows.sizes, strict=True):
        if size and part is None:
            pieces.append(backend.full(q, absent, (*shared, size)))
        elif size:
            pieces += backend.or_full(part, size, absent)
    return backend.join(pieces)
