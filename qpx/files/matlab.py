"""MATLAB's .mat, with OSQP's names, quadprog's, or those of `Problem`."""

from typing import IO, Any

import numpy as np

from qpx import inputs
from qpx.files import matlab_variables, model
from qpx.files.model import INFINITE, NO_LIMIT, Model
from qpx.problem import Problem

# Each layout's names, and the parts that they stand for.
_OSQP = {"P": "P", "q": "q", "r": "offset", "A": "G", "l": "h_lower", "u": "h"}
_QUADPROG = {"H": "P", "f": "q", "A": "G", "b": "h", "Aeq": "A", "beq": "b", "lb": "lb", "ub": "ub"}
_OWN = {name: name for name in Problem._fields}
_UNUSED = ("n", "m", "x0")  # sizes and a starting point, often saved alongside


def read(file: IO[bytes]) -> Model:
    """One problem. Matrices may be sparse, vectors rows or columns, and [] is an absent part."""
    shapes = matlab_variables.shapes(file, ignored=_UNUSED)
    if "intcon" in shapes:
        raise ValueError("intcon marks integer variables, which are not supported.")
    layout = _layout(set(shapes))
    model.check_keys(shapes, layout, required=["f" if layout is _QUADPROG else "q"])
    model.check_shapes(shapes)
    saved = matlab_variables.load(file, shapes)
    parts = {layout[name]: _part(name, layout[name], saved[name]) for name in shapes}
    parts = {name: part for name, part in parts.items() if part.size}
    if "P" not in parts and "q" in parts:  # a linear program
        inputs.check_size(n := parts["q"].size)
        parts["P"] = np.zeros((n, n))
    elif "q" not in parts and "P" in parts:
        parts["q"] = np.zeros(len(parts["P"]))
    try:
        problem = model.build_problem({"P": None, "q": None} | parts)
        if problem.batch_shape:
            raise ValueError("A .mat file holds one problem, but a vector here is a matrix.")
    except ValueError as error:
        renamed = ", ".join(f"{layout[name]} is {name}" for name in shapes if layout[name] != name)
        raise ValueError(f"{error} In this file {renamed}." if renamed else str(error)) from None
    return Model(_from_osqp(problem) if layout is _OSQP else problem)


def _layout(names: set[str]) -> dict[str, str]:
    if names & {"H", "f"}:
        return _QUADPROG
    return _OSQP if names & {"l", "u", "r"} else _OWN


def _part(name: str, part: str, value: Any) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers.")
    value = value.astype(float)  # MATLAB stores whole numbers in the smallest type that fits
    if part in NO_LIMIT:
        value = np.where(abs(value) >= INFINITE, np.copysign(np.inf, value), value)
    return value if inputs.CORE_RANK[part] == 2 else value.squeeze()


def _from_osqp(problem: Problem) -> Problem:
    """l ≤ Ax ≤ u holds the equalities, and the bounds too if A ends in an identity."""
    P, n = problem.P, problem.n
    if not np.tril(P, -1).any():  # OSQP takes the upper triangle for the whole
        P = P + np.triu(P, 1).T
    parts = {"P": P, "q": problem.q, "offset": problem.offset or None}
    if (rows := problem.G) is not None:
        lower = np.full(len(rows), -np.inf) if problem.h_lower is None else problem.h_lower
        upper = np.full(len(rows), np.inf) if problem.h is None else problem.h
        if np.array_equal(rows[-n:], np.eye(n, dtype=bool)):
            parts |= model.finite_limits(lb=lower[-n:], ub=upper[-n:])
            rows, lower, upper = rows[:-n], lower[:-n], upper[:-n]
        parts |= model.split_rows(rows, lower, upper)[0]
    return model.build_problem(parts)
