"""From a certificate of infeasibility to a few constraints that cannot hold together."""

import math
from typing import Any

import numpy as np

from qpx.cli.result import Result
from qpx.files import matrices
from qpx.inputs import CORE_RANK, Sparse
from qpx.inputs.storage import as_sparse

_EXACT = 1e-7  # the residual below which a smaller certificate is believed
_ROUNDING = 1e-12
_MOST_DENSE = 2**16  # entries, of a system that least squares solves at once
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
    if len(limits) <= 2 or not (np.isfinite(limits).all() and (limits < 0).any()):
        return everything
    sizes = np.sqrt(np.bincount(rows.rows, rows.values**2, len(limits)))
    sizes = np.where(sizes > 0, sizes, 1)
    last, count, n = limits / sizes, len(limits), rows.shape[1]
    system = Sparse(  # rows' above limits', scaled
        np.append(rows.values / sizes[rows.rows], last / -last.min()),
        np.append(rows.columns, np.full(count, n)),
        np.append(rows.rows, np.arange(count)),
        (n + 1, count),
    )
    target = np.append(np.zeros(n), -1)
    weights = _vertex(system, target)
    few = weights > _ROUNDING * weights.max()
    product = np.bincount(system.rows, system.values * (few * weights)[system.columns])
    return few if np.linalg.norm(product - target) <= _EXACT else everything


def _vertex(system: Sparse, target: Any) -> Any:
    """Of {w ≥ 0 : system·w = target}, or zeros if none is found."""
    if math.prod(system.shape) <= _MOST_DENSE:
        weights, _, rank, _ = np.linalg.lstsq(matrices.as_dense(system), target)
        if rank == len(weights):  # the only point, as for an active-set certificate
            return weights
    from scipy.optimize import linprog  # slow to import

    matrix = matrices.to_scipy(system)
    ones, options = np.ones(system.shape[1]), {"time_limit": _MOST_SECONDS}
    found = linprog(ones, A_eq=matrix, b_eq=target, method="highs-ds", options=options).x
    return 0 * ones if found is None else found
