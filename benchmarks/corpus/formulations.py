"""The QP that CVXPY emits for a model, and the other ways in which people would write it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

Parts = dict[str, Any]
LONGEST_RESIDUAL = 400  # substituting a longer row would make a large P dense


class Emitted(NamedTuple):
    """Minimise ½ x'Px + q'x subject to Ax = b and Gx ≤ h."""

    P: sp.csr_array
    q: np.ndarray
    A: sp.csr_array
    b: np.ndarray
    G: sp.csr_array
    h: np.ndarray
    variable: np.ndarray  # for each entry of x, the number of its CVXPY variable
    declared: np.ndarray  # whether that is the modeller's own, and not one that CVXPY added


class Formulation(NamedTuple):
    parts: Parts  # keywords of qpx.Problem, with sparse matrices and no empty block
    columns: np.ndarray  # the emitted entries of x that it keeps
    multipliers: sp.csr_array  # maps those of the emitted rows to those of [A; G; I]


def emit(model: cp.Problem) -> Emitted:
    # OSQP takes no bounds. For solvers that do, CVXPY 1.9.4 derives false ones.
    data = model.get_problem_data(cp.OSQP)[0]
    starts = data["param_prob"].var_id_to_col
    ids = sorted(starts, key=starts.get)
    variable = np.searchsorted(sorted(starts.values()), np.arange(len(data["q"])), "right") - 1
    declared = np.isin(ids, [each.id for each in model.variables()])[variable]
    P, A, G = (_tidy(data[name]) for name in "PAF")
    return Emitted(_tidy((P + P.T) / 2), data["q"], A, data["b"], G, data["G"], variable, declared)


def as_emitted(qp: Emitted) -> Formulation:
    parts = _parts(qp.P, qp.q, qp.A, qp.b, qp.G, qp.h)
    return Formulation(parts, np.arange(len(qp.q)), _eye(len(qp.b) + len(qp.h)))


def without_residuals(qp: Emitted) -> Formulation | None:
    """Each variable that CVXPY added, and that one equality alone defines, is substituted."""
    n, A = len(qp.q), qp.A.tocsc()
    lone = np.flatnonzero(~qp.declared & (np.diff(A.indptr) == 1) & (abs(qp.G).sum(axis=0) == 0))
    rows, first = np.unique(A.indices[A.indptr[lone]], return_index=True)
    if not len(rows):
        return None
    gone = lone[first]
    kept, others = np.setdiff1d(np.arange(n), gone), np.setdiff1d(np.arange(len(qp.b)), rows)
    if np.diff(qp.A[rows].indptr).max() > LONGEST_RESIDUAL:
        return None
    # x = T x[kept] + shift. The products are in long double, so the data is rounded only once.
    place = _eye(n)[:, gone] @ sp.diags_array(1 / A.data[A.indptr[gone]].astype(np.longdouble))
    T, shift = _eye(n)[:, kept] - place @ qp.A[rows][:, kept], place @ qp.b[rows]
    P, q = T.T @ qp.P @ T, T.T @ (qp.P @ shift + qp.q)
    parts = _parts((P + P.T) / 2, q, qp.A[others][:, kept], qp.b[others], qp.G[:, kept], qp.h)
    remaining = np.r_[others, len(qp.b) + np.arange(len(qp.h))]
    return Formulation(parts, kept, _eye(len(qp.b) + len(qp.h))[remaining])


def with_bounds(qp: Emitted) -> Formulation | None:
    """Rows with one entry become bounds, which are infinite elsewhere."""
    n, p = len(qp.q), len(qp.b)
    C, limit = sp.vstack([qp.A, qp.G], "csr"), np.r_[qp.b, qp.h]
    single = np.diff(C.indptr) == 1
    if not single.any():
        return None
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    for row in np.flatnonzero(single):
        column, entry = C.indices[C.indptr[row]], C.data[C.indptr[row]]
        if row < p or entry > 0:
            ub[column] = min(ub[column], limit[row] / entry)
        if row < p or entry < 0:
            lb[column] = max(lb[column], limit[row] / entry)
    equal, unequal = ~single[:p], ~single[p:]
    parts = _parts(qp.P, qp.q, qp.A[equal], qp.b[equal], qp.G[unequal], qp.h[unequal])
    multipliers = sp.vstack([_eye(len(limit))[~single], C.T * single], "csr")
    return Formulation(parts | {"lb": lb, "ub": ub}, np.arange(n), multipliers)


# Each gives None where it would change nothing, or where nobody would write it.
FORMULATIONS: dict[str, Callable[[Emitted], Formulation | None]] = {
    "emitted": as_emitted,
    "eliminated": without_residuals,
    "bounds": with_bounds,
}


def _parts(P: Any, q: np.ndarray, A: Any, b: np.ndarray, G: Any, h: np.ndarray) -> Parts:
    parts = {"P": _tidy(P) if P.nnz else None, "q": q.astype(float)}
    if len(b):
        parts |= {"A": _tidy(A), "b": b}
    if len(h):
        parts |= {"G": _tidy(G), "h": h}
    return parts


def _tidy(matrix: Any) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _eye(n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), shape=(n, n))
