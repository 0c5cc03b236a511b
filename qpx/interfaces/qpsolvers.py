"""qpx as a solver of qpsolvers: call `register()`, then pass `solver="qpx"`."""

import time
from typing import Any

from qpx.files.model import on_host
from qpx.solution import Status
from qpx.solving import solve

try:
    import qpsolvers
except ImportError as error:
    raise ImportError(f"This interface needs qpsolvers ({error}): pip install qpsolvers") from error

__all__ = ["register"]


def register() -> None:
    """Make `solver="qpx"` work in qpsolvers. Its extra keywords are the options of `qpx.solve`.

    >>> import numpy as np
    >>> register()
    >>> qpsolvers.solve_qp(np.eye(1), np.array([-2.0]), ub=np.ones(1), solver="qpx")
    array([1.])
    """
    qpsolvers.solvers.solve_function["qpx"] = _solve_problem
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers):
        if "qpx" not in names:
            names.append("qpx")


def _solve_problem(problem: Any, initvals: Any = None, **options: Any) -> Any:
    start = time.perf_counter()
    found = solve(problem, **{"warm_start": initvals, **options})
    solution = qpsolvers.Solution(problem)
    solution.x, solution.y, solution.z, solution.z_box = (
        on_host(array) for array in (found.x, found.y, found.z, found.z_box)
    )
    solution.solve_time = time.perf_counter() - start
    solution.found, solution.obj = bool(found.solved), float(found.objective)
    solution.extras = {"status": Status(int(found.status)), "iterations": int(found.iterations)}
    return solution
