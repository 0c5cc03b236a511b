"""From a certificate of infeasibility to a few constraints that cannot hold together."""

from typing import Any

import numpy as np

from qpx.cli.result import Result
from qpx.files import matrices
from qpx.inputs import CORE_RANK, Sparse
from qpx.inputs.storage import as_sparse

_EXACT = 1e-7  # the residual below which a smaller certificate is believed
_ROUNDING = 1e-13
_MOST_SECONDS = 10.0  # for the search, after which the whole certificate is reported


def conflict(result: Result, member: tuple[int, ...] = ()) -> list[str]:
    """The limits that conflict in one infeasible member: equalities, rows, then bounds."""
    model, solution = result.model, result.solution
    problem, n = model.problem, model.problem.n
    m = len(model.inequalities)

    def part(name: str, absent: Any) -> Any:
        if (value := getattr(problem, name)) is None:
            return absent
        if isinstance(value, Sparse):
            return value.with_values(of_member(value.values, 1))
        return of_member(value, CORE_RANK[name])

    def of_member(array: Any, rank: int) -> Any:
        return np.broadcast_to(array, problem.batch_shape + array.shape[array.ndim - rank :])[
            member
        ]

    names = (*model.equalities, *model.inequalities, *model.variables)
    b, far_rows, far_bounds = part("b", []), np.full(m, np.inf), np.full(n, np.inf)
    lower = np.concatenate([b, part("h_lower", -far_rows), part("lb", -far_bounds)])
    upper = np.concatenate([b, part("h", far_rows), part("ub", far_bounds)])

    def stated(i: Any, side: float) -> str:
        relation = "=" if lower[i] == upper[i] else "<=" if side > 0 else ">="
        kind = " (bound)" if i >= len(names) - n else ""  # a row may share a variable's name
        return f"{names[i]} {relation} {(upper if side > 0 else lower)[i] + 0:.10g}{kind}"

    for i in np.flatnonzero((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
        return [stated(i, -1), stated(i, 1)]
    w = np.concatenate([solution.y[member], solution.z[member], solution.z_box[member]])
    used, no_rows = w != 0, matrices.zeros(0, n)
    identity = Sparse(np.ones(n), np.arange(n), np.arange(n), (n, n))
    blocks = [as_sparse(part("A", no_rows)), as_sparse(part("G", no_rows)), identity]
    rows, sides = matrices.chosen_rows(matrices.stacked(blocks), used), np.sign(w[used])
    limits = np.where(w > 0, upper, lower)[used]
    few = _irreducible(rows.with_values(sides[rows.rows] * rows.values), sides * limits)
    return [stated(i, w[i]) for i in np.flatnonzero(used)[few]]


def _irreducible(rows: Sparse, limits: Any) -> Any:
    """Which of the conflicting inequalities rows·x ≤ limits are enough to conflict.

    An interior-point certificate uses every row that it can. A vertex of {w ≥ 0 : rows'w = 0,
    limits'w = -1} uses only rows that are all needed (Gleeson and Ryan, "Identifying minimally
    infeasible subsystems of inequalities"), and the simplex method ends at one.
    """
    everything = np.ones(len(limits), bool)
    if len(limits) <= 2 or not (np.isfinite(limits).all() and limits.any()):
        return everything
    from scipy import sparse  # slow to import
    from scipy.optimize import linprog

    sizes = np.sqrt(np.bincount(rows.rows, rows.values**2, len(limits)))
    sizes[sizes == 0] = 1
    scaled = rows.values / sizes[rows.rows], (rows.columns, rows.rows)
    last = limits / sizes
    last /= abs(last[last < 0]).max(initial=0) or 1
    columns = sparse.vstack([sparse.coo_array(scaled, rows.shape[::-1]), last[None]], "csc")
    target = np.append(np.zeros(rows.shape[1]), -1)
    options = {"time_limit": _MOST_SECONDS}
    weights = linprog(
        1.0 * everything, None, None, columns, target, method="highs-ds", options=options
    ).x
    if weights is None:
        return everything
    few = weights > _ROUNDING * weights.max()
    return few if np.linalg.norm(columns @ (few * weights) - target) <= _EXACT else everything
