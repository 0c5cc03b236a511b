"""qpx as a solver of qpsolvers: call `register()`, then pass `solver="qpx"`."""

from time import perf_counter
from typing import Any

import numpy as np

from qpx.solution import Status
from qpx.solving import solve
from qpx_backends.registry import to_numpy

try:
    import qpsolvers
except ImportError as error:
    raise ImportError(f"This interface needs qpsolvers ({error}): pip install qpsolvers") from error

__all__ = ["register"]

_STATUSES = {status.value: status for status in Status}


def register() -> None:
    """Make `solver="qpx"` work in qpsolvers. Its extra keywords are the options of `qpx.solve`.

    >>> import numpy as np
    >>> register()
    >>> qpsolvers.solve_qp(np.eye(1), np.array([-2.0]), ub=np.ones(1), solver="qpx")
    array([1.])
    """
    qpsolvers.solvers.solve_function["qpx"] = _solve_problem
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers, qpsolvers.sparse_solvers):
        if "qpx" not in names:
            names.append("qpx")


def _solve_problem(
    problem: Any, initvals: Any = None, verbose: bool = False, **options: Any
) -> Any:
    """A small solve takes microseconds, so every line here counts."""
    start = perf_counter()
    if initvals is not None:
        options.setdefault("warm_start", initvals)
    if verbose:
        options["verbose"] = verbose
    p = problem
    found = solve(p.P, p.q, p.G, p.h, p.A, p.b, p.lb, p.ub, **options)
    arrays = found[:4] if type(found.x) is np.ndarray else map(to_numpy, found[:4])
    extras = {"status": _STATUSES[int(found.status)], "iterations": int(found.iterations)}
    usable = bool(found.solved) or bool(found.usable)
    solution = qpsolvers.Solution(problem, extras, usable, float(found.objective))
    solution.x, solution.y, solution.z, solution.z_box = arrays
    solution.solve_time = perf_counter() - start
    return solution
