"""One file, solved, in the file's own terms."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qpx
from qpx.files import Model, read_in_form
from qpx.files.model import in_form
from qpx.inputs.data import parts_of
from qpx.inputs.storage import sizes_of, sparse_pays
from qpx.problem import Problem
from qpx.solution import Solution
from qpx_backends import registry
from qpx_backends.tree import tree_map

_SMALL = 300  # variables and rows together
_WORTH_A_KERNEL = 2000  # members; for fewer, one bound takes less time than compiling it


class Result(NamedTuple):
    """NumPy arrays throughout. Every variable and row of the model has a name."""

    path: Path
    model: Model
    solution: Solution  # its objective and lower_bound have the file's sign
    error_bound: Any  # (...), inf where there is none
    history: dict[str, Any] | None


def solve_file(path: Path, options: dict[str, Any], *, with_history: bool) -> Result:
    """Read and solve."""
    model = _with_names(read_for_solving(path, options.get("sparse")))
    if _is_quick_on_arrays(model.problem, options):
        options = options | {"fuse": False}
    if with_history:
        found, history = qpx.record(model.problem, **options)
    else:
        found, history = qpx.solve(model.problem, **options), None
    solution = tree_map(registry.to_numpy, found)
    bound = np.full(solution.solved.shape, np.inf)
    if solution.solved.any():
        fuse = None if solution.solved.size >= _WORTH_A_KERNEL else False
        with suppress(ValueError):  # the bound may pass a limit on size that the solve did not
            found_bound: Any = qpx.error_bound(model.problem, solution, fuse=fuse)
            bound = np.where(solution.solved, found_bound, np.inf)
    if model.maximise:
        limit = None if solution.lower_bound is None else 0 - solution.lower_bound
        solution = solution._replace(objective=0 - solution.objective, lower_bound=limit)
    return Result(path, model, solution, bound, history)


def read_for_solving(path: Path, sparse: bool | None) -> Model:
    """Unless `sparse` says otherwise, the matrices are sparse wherever that pays."""

    def form(problem: Problem) -> Problem:
        pays = sparse is None and sparse_pays(parts_of(problem))
        return in_form(problem, pays or sparse)

    return read_in_form(path, form)


def _is_quick_on_arrays(problem: Problem, options: dict[str, Any]) -> bool:
    """A command that solves one small problem is over before a kernel could be compiled."""
    is_small = sum(sizes_of(parts_of(problem))) <= _SMALL and not problem.batch_shape
    has_few_steps = options.get("method", "auto") in ("auto", "active-set", "interior-point")
    return is_small and has_few_steps and options.get("backend", "numpy") == "numpy"


def _with_names(model: Model) -> Model:
    if model.variables:
        return model
    problem = model.problem
    m, p = (0 if matrix is None else matrix.shape[-2] for matrix in (problem.G, problem.A))
    return model._replace(
        variables=tuple(f"x[{i}]" for i in range(problem.n)),
        inequalities=tuple(f"G[{i}]" for i in range(m)),
        equalities=tuple(f"A[{i}]" for i in range(p)),
    )
