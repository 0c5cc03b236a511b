"""Presolve: steps that take variables out of a QP, each with its postsolve, `restore`.

CVXPY adds a variable and an equality for each squared expression, and a variable and two
inequalities for each |·| or maximum. That makes a small problem large, and its P singular.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from qpx.interfaces.cvxpy.affine import CANCELLED, Affine, stack

# A row counts as lost, or as dependent, once this fraction of its length is left. Half of the
# digits of float64 separate it from rounding.
_VANISHED = 1e-8
# A variable with no curvature is scaled as if it had this fraction of the least that there is, so
# that it is the first to be eliminated.
_FLAT = 1e-2
# A variable with a bound goes only if its pivot is this much better, as the bound becomes a row.
_KEEP_BOUNDED = 30.0


class Kind(IntEnum):
    """What a row of C says of its entry of Cx - d."""

    EQUAL = 0
    AT_MOST = 1
    HINGE = 2  # its positive part, times the penalty, is added to the objective
    DISTANCE = 3  # the same with its absolute value


class Form(NamedTuple):
    """minimise ½ x'Px + q'x, with the rows Cx - d. Their multipliers w have Px + q + C'w = 0."""

    P: Affine
    q: Affine
    C: Affine
    d: Affine
    penalty: Affine
    kind: np.ndarray
    added_variable: np.ndarray  # true where the model has no name for it
    added_row: np.ndarray

    @property
    def n(self) -> int:
        return self.q.shape[0]

    def with_rows(self, rows: np.ndarray) -> "Form":
        names = ("C", "d", "penalty", "kind", "added_row")
        return self._replace(**{name: getattr(self, name)[rows] for name in names})


class Point(NamedTuple):
    """The solution of a form, in terms of the sources."""

    x: Affine
    w: Affine
    violation: Affine  # of each row; 0 for a hard one


class Reduced(NamedTuple):
    """A form, and the way from its solution to that of the first form."""

    form: Form
    restore: Callable[[Point], Point] = lambda point: point

    def then(self, later: "Reduced") -> "Reduced":
        return Reduced(later.form, lambda point: self.restore(later.restore(point)))


def soften(form: Form) -> Reduced:
    """Replace each added t that only has t ≥ f and t ≥ g to meet, and its cost, by a soft row.

    t is f + max(g - f, 0), or |g| if f = -g. The rows' multipliers are not restored: they are
    CVXPY's own.
    """
    sources, m = form.q.sources, len(form.kind)
    by_variable = form.C.fixed().T.tocsr()
    pairs = _is_linear_and_added(form) & (form.C.T.row_counts() == 2)
    t = np.flatnonzero(pairs & (np.diff(by_variable.indptr) == 2))
    places = by_variable.indptr[t] + np.arange(2)[:, None]
    rows, slopes = by_variable.indices[places], by_variable.data[places]  # (2, len(t))
    fits = (form.added_row & (form.kind == Kind.AT_MOST))[rows].all(axis=0)
    fits &= slopes[0] * slopes[1] > 0
    fits &= (np.bincount(rows[:, fits].ravel(), minlength=m)[rows] == 1).all(axis=0)
    t, rows, slopes = t[fits], rows[:, fits], slopes[:, fits]
    if not 0 < len(t) < form.n:
        return Reduced(form)
    # f moves into q, so it is the shorter of the two. Mostly it is a constant.
    order = np.argsort(form.C.row_counts()[rows], axis=0, kind="stable")
    rows, slopes = (np.take_along_axis(part, order, axis=0) for part in (rows, slopes))
    kept, rest = np.delete(np.arange(form.n), t), np.delete(np.arange(m), rows.ravel())
    C, sign = form.C.columns(kept), -np.sign(slopes[0])  # -1 where t is a minimum
    (F, f), (G, g) = (
        (C[side] * (1 / abs(slope)), form.d[side] * (1 / abs(slope)))
        for side, slope in zip(rows, slopes, strict=True)
    )
    hinge = (F + G).row_counts() + (f + g).row_counts() > 0
    F, f, penalty = F * hinge, f * hinge, form.q[t] * sign
    softened = Form(
        P=form.P[kept].columns(kept),
        q=form.q[kept] + F.T @ penalty,
        C=stack([C[rest], G - F]),
        d=stack([form.d[rest], g - f]),
        penalty=stack([sources.zeros(len(rest)), penalty]),
        kind=np.concatenate([form.kind[rest], np.where(hinge, Kind.HINGE, Kind.DISTANCE)]),
        added_variable=form.added_variable[kept],
        added_row=np.concatenate([form.added_row[rest], np.ones(len(t), bool)]),
    )

    def restore(point: Point) -> Point:
        soft = np.arange(len(softened.kind)) >= len(rest)
        values = (F @ point.x - f + point.violation[soft]) * sign
        x = point.x.placed(kept, form.n) + values.placed(t, form.n)
        return Point(x, point.w[~soft].placed(rest, m), sources.zeros(m))

    return Reduced(softened, restore)


def drop_added(form: Form, longest: float) -> Reduced:
    """Substitute the added variables that one row defines, if it has at most `longest` entries."""
    fixed, lengths = form.C.fixed(), form.C.row_counts()
    row, variable, slope = fixed.row, fixed.col, fixed.data
    defines = form.added_variable[variable] & (form.added_row & (form.kind == Kind.EQUAL))[row]
    chosen = np.flatnonzero((defines | _is_only_stop(form)) & (lengths[row] <= longest))
    # Of a row's variables, one with no curvature goes first. None may appear in another such row.
    pattern = form.C.pattern
    appearances = np.bincount(pattern.col[np.isin(pattern.row, row[chosen])], minlength=form.n)
    chosen = chosen[appearances[variable[chosen]] == 1]
    chosen = chosen[np.argsort(form.P.row_counts()[variable[chosen]], kind="stable")]
    chosen = chosen[np.unique(row[chosen], return_index=True)[1]][: form.n - 1]
    inverse = form.q.sources.diagonal(1 / slope[chosen])
    return _substitute(form, row[chosen], variable[chosen], inverse)


def _is_linear_and_added(form: Form) -> np.ndarray:
    return form.added_variable & (form.P.row_counts() == 0)


def _is_only_stop(form: Form) -> np.ndarray:
    """For each fixed entry: whether its row alone stops an added variable that costs nothing.

    The variable may then go as far as that row, which so defines it. |x| ≤ 1 is of this kind.
    """
    fixed = form.C.fixed()
    hard = form.kind[fixed.row] == Kind.AT_MOST
    up, down = (
        np.bincount(fixed.col[hard & s], minlength=form.n) for s in (fixed.data > 0, fixed.data < 0)
    )
    free = _is_linear_and_added(form) & (form.q.row_counts() == 0)
    free &= up + down == form.C.T.row_counts()
    stops = np.where(fixed.data > 0, (up == 1)[fixed.col], ((down == 1) & (up != 1))[fixed.col])
    added = np.bincount(fixed.row[form.added_variable[fixed.col]], minlength=len(form.kind))
    return free[fixed.col] & stops & (added[fixed.row] == 1)


def condense(form: Form, curvatures: np.ndarray) -> Reduced:
    """Use the equalities with a constant left side to remove as many variables.

    A pivoted QR picks the variables, in units in which P's diagonal `curvatures` is 1. That keeps
    the new P well conditioned, also where simulating the dynamics forward would not.
    """
    least = curvatures[curvatures > 0].min(initial=curvatures.max() or 1.0)
    units = np.maximum(curvatures, _FLAT * least) ** -0.5
    bounds = (form.kind == Kind.AT_MOST) & (form.C.row_counts() == 1)
    units[form.C[bounds].column] /= _KEEP_BOUNDED
    usable = (form.kind == Kind.EQUAL) & ~form.C.varies()
    A = form.C[usable].fixed().toarray() * units
    lengths = np.linalg.norm(A, axis=1)
    allowed = np.ones(form.n, bool)
    # A row that the equalities decide would be left as 0 ≤ d, or as rounding, with nothing to
    # measure its tolerance by. So a second attempt keeps the variables of such rows.
    for _ in range(2):
        unit = A * allowed / np.where(lengths > 0, lengths, 1.0)[:, None]
        rows = _independent(unit.T)
        variables = _independent(unit[rows])[: len(rows)]
        if not 0 < len(rows) == len(variables) < form.n:
            break
        inverse = np.linalg.inv(unit[np.ix_(rows, variables)])
        inverse = np.where(abs(inverse) < CANCELLED, 0.0, inverse) / lengths[rows]
        moves = np.eye(form.n)  # of x, as each remaining variable moves
        moves[variables] -= inverse @ A[rows]
        rows = np.flatnonzero(usable)[rows]
        decided = np.setdiff1d(_decided(form, units, moves), rows)
        if not len(decided):
            unscaled = form.q.sources.constant(units[variables, None] * inverse)
            return _substitute(form, rows, variables, unscaled)
        if (form.kind[decided] == Kind.EQUAL).any():
            break  # dependent equalities agree only to the rounding of their limits as given
        allowed[form.C[decided].column] = False
    return Reduced(form)


def _independent(matrix: np.ndarray) -> np.ndarray:
    """Columns that span the rest, the most independent first. None is longer than about 1."""
    if not matrix.size:
        return np.zeros(0, int)
    R, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return order[: np.count_nonzero(abs(R.diagonal()) > _VANISHED**0.5)]


def _decided(form: Form, units: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The hard rows that do not change along `moves`, whatever the parameters."""
    C = form.C
    parts, part = np.unique([C.row, C.source], axis=1, return_inverse=True)
    terms = scipy.sparse.csr_array(
        (C.weight * units[C.column], (part, C.column)), (parts.shape[1], form.n)
    )
    moving = abs(terms @ moves).max(axis=1) > _VANISHED * abs(terms).sum(axis=1)
    hard = np.flatnonzero((form.kind <= Kind.AT_MOST) & (C.row_counts() > 0))
    return np.setdiff1d(hard, parts[0, moving])


def _substitute(form: Form, rows: np.ndarray, variables: np.ndarray, inverse: Affine) -> Reduced:
    """Write x = Zu + x₀, by solving `rows` for `variables`. `inverse` inverts that block of C."""
    if not len(rows):
        return Reduced(form)
    n, m = form.n, len(form.kind)
    kept, rest = np.delete(np.arange(n), variables), np.delete(np.arange(m), rows)
    identity = form.q.sources.diagonal(np.ones(len(kept)))
    Z = identity.placed(kept, n) - (inverse @ form.C[rows].columns(kept)).placed(variables, n)
    origin = (inverse @ form.d[rows]).placed(variables, n)
    others = form.with_rows(rest)
    P = Z.T @ (form.P @ Z)
    reduced = others._replace(
        P=P.only(P.row <= P.column) + P.only(P.row < P.column).T,  # symmetric despite rounding
        q=Z.T @ (form.q + form.P @ origin),
        C=others.C @ Z,
        d=others.d - others.C @ origin,
        added_variable=form.added_variable[kept],
    )

    def restore(point: Point) -> Point:
        x = Z @ point.x + origin
        slope = form.P[variables] @ x + form.q[variables] + others.C.T[variables] @ point.w
        w = point.w.placed(rest, m) - (inverse.T @ slope).placed(rows, m)
        return Point(x, w, point.violation.placed(rest, m))

    return Reduced(reduced, restore)
