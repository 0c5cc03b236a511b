"""From a certificate of infeasibility to a few constraints that cannot hold together."""

from typing import Any

import numpy as np

from qpx.cli.result import Result
from qpx.inputs.shapes import CORE_RANK

_EXACT = 1e-7  # the residual below which a smaller certificate is believed
_ROUNDING = 1e-13


def conflict(result: Result, member: tuple[int, ...] = ()) -> list[str]:
    """The limits that conflict in one infeasible member: equalities, rows, then bounds."""
    model, solution = result.model, result.solution
    problem, n = model.problem, model.problem.n
    m = len(model.inequalities)

    def part(name: str, absent: Any) -> Any:
        if (value := getattr(problem, name)) is None:
            return absent
        core = value.shape[value.ndim - CORE_RANK[name] :]
        return np.broadcast_to(value, problem.batch_shape + core)[member]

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
    used = np.flatnonzero(w)
    rows = np.concatenate([part("A", np.zeros((0, n))), part("G", np.zeros((0, n))), np.eye(n)])
    limits, sides = np.where(w[used] > 0, upper[used], lower[used]), np.sign(w[used])
    few = _irreducible(sides[:, None] * rows[used], sides * limits)
    return [stated(i, w[i]) for i in used[few]]


def _irreducible(rows: Any, limits: Any) -> Any:
    """Which of the conflicting inequalities rows·x ≤ limits are enough to conflict.

    An interior-point certificate uses every row that it can. A vertex of {w ≥ 0 : rows'w = 0,
    limits'w = -1} uses only rows that are all needed (Gleeson and Ryan, "Identifying minimally
    infeasible subsystems of inequalities"), and nonnegative least squares ends at one.
    """
    from scipy.optimize import nnls  # slow to import

    everything = np.ones(len(limits), bool)
    if len(limits) <= 2:
        return everything
    sizes = np.linalg.norm(rows, axis=1)
    columns = np.column_stack([rows, limits]).T / np.where(sizes > 0, sizes, 1)
    columns[-1] /= abs(columns[-1]).max()
    target = np.append(np.zeros(rows.shape[1]), -1)
    try:
        weights, _ = nnls(columns, target)
    except RuntimeError:  # its iteration limit
        return everything
    few = weights > _ROUNDING * weights.max()
    residual = np.linalg.norm(columns[:, few] @ weights[few] - target)
    return few if residual <= _EXACT else everything
