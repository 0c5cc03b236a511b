"""MATLAB's .mat, with OSQP's names, quadprog's, or those of `Problem`."""

import warnings
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from qpx import inputs
from qpx.files import model
from qpx.files.model import INFINITE, NO_LIMIT, Model
from qpx.problem import Problem

# Each layout's names, and the parts that they stand for.
_OSQP = {"P": "P", "q": "q", "r": "offset", "A": "G", "l": "h_lower", "u": "h"}
_QUADPROG = {"H": "P", "f": "q", "A": "G", "b": "h", "Aeq": "A", "beq": "b", "lb": "lb", "ub": "ub"}
_OWN = {name: name for name in Problem._fields}
_UNUSED = ("n", "m", "x0")  # sizes and a starting point, often saved alongside
_NUMERIC = ("double", "single", "sparse", "logical", "int", "uint")


def read(file: IO[bytes]) -> Model:
    """One problem. Matrices may be sparse, vectors rows or columns, and [] is an absent part."""
    from scipy.io import loadmat, whosmat  # slow to import

    listing = [entry for entry in _guarded(whosmat, file) if entry[0] not in _UNUSED]
    shapes = {name: shape for name, shape, _ in listing}
    if "intcon" in shapes:
        raise ValueError("intcon marks integer variables, which are not supported.")
    layout = _layout(set(shapes))
    model.check_keys(shapes, layout, required=["f" if layout is _QUADPROG else "q"])
    for name, shape, kind in listing:
        if not kind.startswith(_NUMERIC) or len(shape) != 2:
            raise ValueError(f"{name} must be a matrix or a vector, got a {kind} of size {shape}.")
    model.check_shapes(shapes)
    saved = _guarded(loadmat, file, variable_names=list(shapes))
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


def _guarded(function: Callable[..., Any], file: IO[bytes], **keywords: Any) -> Any:
    file.seek(0)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return function(file, **keywords)
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 is not supported. Save with the flag -v7.") from None
    except Exception as error:  # SciPy's reader raises a dozen kinds for damaged data
        raise ValueError(f"It is cut off, damaged or not a MATLAB file: {error}") from None


def _layout(names: set[str]) -> dict[str, str]:
    if names & {"H", "f"}:
        return _QUADPROG
    return _OSQP if names & {"l", "u", "r"} else _OWN


def _part(name: str, part: str, value: Any) -> Any:
    if hasattr(value, "toarray"):
        value.check_format()  # toarray trusts the indices
        value = value.toarray()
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
