"""Clarabel, PIQP and HiGHS, each as a function of a stacked QP.

With no tolerance they run at their default settings.
"""

from typing import Any, NamedTuple

import clarabel
import highspy
import numpy as np
import piqp
import scipy.sparse as sp

from .stacked import QP

SOLVED, INFEASIBLE, UNBOUNDED = "SOLVED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE"


class Result(NamedTuple):
    """What a solver returned. A status is named as in qpx; any other name means undecided."""

    status: str
    x: np.ndarray
    iterations: int = 0
    w: np.ndarray | None = None  # the multipliers of the stacked rows
    jvp: np.ndarray | None = None  # the change of x along the case's direction
    vjp: dict[str, np.ndarray] | None = None  # the gradients of the case's linear function


def with_clarabel(qp: QP, tolerance: float | None = None) -> Result:
    above, below = ~qp.equal & np.isfinite(qp.upper), ~qp.equal & np.isfinite(qp.lower)
    rows = np.concatenate([np.flatnonzero(mask) for mask in (qp.equal, above, below)])
    signs = np.where(np.arange(len(rows)) < len(rows) - below.sum(), 1.0, -1.0)
    limits = np.r_[qp.upper[qp.equal], qp.upper[above], -qp.lower[below]]
    p = int(qp.equal.sum())
    cones = [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(len(rows) - p)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    if tolerance:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.tol_infeas_abs = settings.tol_infeas_rel = tolerance
        settings.static_regularization_constant = 100 * tolerance
    P, C = sp.csc_matrix(sp.triu(qp.P)), sp.csc_matrix(qp.C[rows] * signs[:, None])
    found = clarabel.DefaultSolver(P, qp.q, C, limits, cones, settings).solve()
    names = {"Solved": SOLVED, "PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}
    w = np.bincount(rows, signs * found.z, len(qp.lower))
    status = str(found.status)
    return Result(names.get(status, status), np.array(found.x), found.iterations, w)


def with_piqp(qp: QP, tolerance: float | None = None, bounds: bool = False) -> Result:
    """With `bounds`, the last n rows are the identity, and PIQP gets them as bounds."""
    m = len(qp.lower) - bounds * len(qp.q)
    limited = np.isfinite(qp.lower) | np.isfinite(qp.upper)
    equal, unequal = np.flatnonzero(qp.equal[:m]), np.flatnonzero((limited & ~qp.equal)[:m])
    solver = piqp.SparseSolver()
    if tolerance:
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance
    solver.setup(
        *(sp.csc_matrix(qp.P), qp.q, sp.csc_matrix(qp.C[equal]), qp.upper[equal]),
        *(sp.csc_matrix(qp.C[unequal]), qp.lower[unequal], qp.upper[unequal]),
        *((qp.lower[m:], qp.upper[m:]) if bounds else ()),
    )
    status, found = solver.solve().name.removeprefix("PIQP_"), solver.result
    w = np.zeros(len(qp.lower))
    w[equal], w[unequal] = found.y, found.z_u - found.z_l
    if bounds:
        w[m:] = found.z_bu - found.z_bl
    return Result(status, found.x.copy(), found.info.iter, w)


def with_simplex(qp: QP, tolerance: float) -> Result:
    """HiGHS, on the linear part alone."""
    solver: Any = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("small_matrix_value", 1e-12)
    for side in ("primal", "dual"):
        solver.setOptionValue(f"{side}_feasibility_tolerance", max(tolerance, 1e-10))
    n, C = len(qp.q), qp.C
    solver.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
    solver.changeColsCost(n, np.arange(n), qp.q)
    solver.addRows(C.shape[0], qp.lower, qp.upper, C.nnz, C.indptr[:-1], C.indices, C.data)
    solver.run()
    found, status = solver.getSolution(), solver.getModelStatus().name
    names = {"kOptimal": SOLVED, "kInfeasible": INFEASIBLE, "kUnbounded": UNBOUNDED}
    return Result(
        names.get(status, status), np.array(found.col_value), 0, -np.array(found.row_dual)
    )
