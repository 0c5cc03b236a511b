"""A result as text for people."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from qpx.cli.conflict import conflict
from qpx.cli.result import Result
from qpx.optimality.statuses import explain
from qpx.solution import Status

_MOST_LINES = 30  # of variables, or of constraints
_IN_WORDS = {
    Status.SOLVED: "solved",
    Status.LOCAL_SOLUTION: "solved to a local optimum",
    Status.PRIMAL_INFEASIBLE: "infeasible",
    Status.DUAL_INFEASIBLE: "unbounded",
    Status.NONCONVEX: "nonconvex",
    Status.MAX_ITERATIONS: "stopped at the iteration limit",
    Status.TIME_LIMIT: "stopped at the time limit",
    Status.NUMERICAL_ERROR: "stopped by a numerical error",
    Status.INVALID_DATA: "invalid data",
}
_WITH_A_POINT = (
    Status.SOLVED,
    Status.LOCAL_SOLUTION,
    Status.MAX_ITERATIONS,
    Status.TIME_LIMIT,
    Status.NUMERICAL_ERROR,
)
# The library's advice names keywords, where the command line has flags.
_FLAGS = {
    "max_iter": "--max-iter",
    "time_limit": "--time-limit",
    "eps_abs": "--eps-abs",
    "eps_rel": "--eps-rel",
    "method=": "--method ",
    "starts=": "--starts",
    "a local minimiser; see lower_bound": "not known to be the global optimum",
}


def printable(text: str) -> str:
    """With control characters spelled out, so that a file cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def describe(result: Result) -> str:
    """The verdict and its figures, with the variables or, for a batch, a summary."""
    verdict, *details = _many(result) if result.solution.status.ndim else _one(result)
    return "\n".join(map(printable, [f"{result.path}: {verdict}", *_indented(details)]))


def _one(result: Result) -> list[str]:
    solution, maximise = result.solution, result.model.maximise
    status = Status(int(solution.status))
    lines = [_IN_WORDS[status], *_reason(result, ())]
    if status not in _WITH_A_POINT:
        return lines
    figures = {"objective": f"{solution.objective + 0:.10g}{' (maximised)' if maximise else ''}"}
    if solution.lower_bound is not None and np.isfinite(solution.lower_bound):
        figures["global optimum"] = (
            f"at {'most' if maximise else 'least'} {solution.lower_bound:.10g}"
        )
    figures |= {"iterations": str(solution.iterations)} | _accuracy(result, np.True_)
    return [*lines, *_table(figures), "variables", *_variables(result.model.variables, solution.x)]


def _many(result: Result) -> list[str]:
    solution = result.solution
    status, solved = solution.status, solution.solved
    shape = " x ".join(map(str, status.shape))
    lines = [
        f"{solved.sum()} of {status.size} solved (a batch of {shape}, n = {solution.x.shape[-1]})"
    ]
    for code in np.unique(status[status != Status.SOLVED]):
        members = np.argwhere(status == code)
        near_misses = (solution.usable & ~solved)[status == code].sum()
        outcome = _IN_WORDS[Status(code)] + (f" ({near_misses} usable)" if near_misses else "")
        lines.append(f"{len(members)} {outcome}, the first at {members[0].tolist()}")
        lines += _indented(_reason(result, tuple(members[0])))
    if solved.any():
        objective, iterations = solution.objective[solved], solution.iterations[solved]
        figures = {
            "objective": f"{objective.min():.6g} to {objective.max():.6g}",
            "iterations": f"{iterations.min()} to {iterations.max()}",
        }
        worst = {f"worst {name}": text for name, text in _accuracy(result, solved).items()}
        lines += _table(figures | worst)
    return lines


def _accuracy(result: Result, members: Any) -> dict[str, str]:
    solution = result.solution
    primal, dual, gap, bound = (
        abs(figure[members]).max()
        for figure in (
            solution.primal_residual,
            solution.dual_residual,
            solution.duality_gap,
            result.error_bound,
        )
    )
    figures = {"residuals": f"primal {primal:.1e}, dual {dual:.1e}, gap {gap:.1e}"}
    if np.isfinite(bound):
        figures["error bound"] = f"x is within {_rounded_up(bound):.1e} of the exact solution"
    return figures


def _rounded_up(bound: float) -> float:
    """To two digits, so that the printed bound still holds."""
    unit = 10 ** (np.floor(np.log10(bound)) - 1) if bound > np.finfo(float).tiny else 1
    return np.ceil(bound / unit) * unit


def _reason(result: Result, member: tuple[int, ...]) -> list[str]:
    """Why a member has its status."""
    solution = result.solution
    status, x = int(solution.status[member]), solution.x[member]
    if status == Status.PRIMAL_INFEASIBLE:
        limits = conflict(result, member)
        return ["These constraints conflict:", *_listed(limits, len(limits), "--json")]
    if status == Status.DUAL_INFEASIBLE:
        moving = np.flatnonzero(abs(x) > 1e-6)  # the direction has max-norm 1
        direction = _variables([result.model.variables[i] for i in moving], x[moving])
        return ["The objective improves for ever along this direction:", *direction]
    advice = explain(status, int(solution.cause[member]), x.dtype.name)
    for keyword, flag in _FLAGS.items():
        advice = advice.replace(keyword, flag)
    return textwrap.wrap(advice, 90, break_on_hyphens=False)


def _variables(names: Sequence[str], values: Any) -> list[str]:
    digits = min(10, np.finfo(values.dtype).precision)
    shown = zip(names[:_MOST_LINES], values, strict=False)
    cells = {name: f"{value + 0: .{digits}g}" for name, value in shown}
    return _listed(_table(cells), len(names), "--json or --output")


def _table(cells: dict[str, str]) -> list[str]:
    width = max(map(len, cells), default=0)
    return [f"{name:{width}}  {text}" for name, text in cells.items()]


def _listed(lines: list[str], count: int, where: str) -> list[str]:
    """The first lines of a list of `count`."""
    more = [f"and {count - _MOST_LINES} more: use {where} for all"] * (count > _MOST_LINES)
    return _indented(lines[:_MOST_LINES] + more)


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]
