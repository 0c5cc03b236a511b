"""qpx as a CVXPY solver: `problem.solve(solver=qpx.interfaces.cvxpy.QPX())`."""

import re
import sys
import time
from copy import copy
from functools import partial
from typing import Any

import cvxpy
import numpy as np
from cvxpy import settings
from cvxpy.error import SolverError
from cvxpy.reductions import solution as reduced
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

from qpx.engine.options import parse
from qpx.interfaces.cvxpy import declared
from qpx.interfaces.cvxpy.singletons import Singletons
from qpx.solution import Solution, Status
from qpx.solving import solve
from qpx_backends.registry import to_numpy
from qpx_backends.tree import tree_map

_SINGLETONS = "qpx_singletons"  # our own key in CVXPY's data
_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
}


def require_cvxpy(user: str, least: tuple[int, int]) -> None:
    if tuple(map(int, re.findall(r"\d+", cvxpy.__version__)[:2])) < least:
        raise ImportError(
            f"{user} needs CVXPY {least[0]}.{least[1]} or later, and this is {cvxpy.__version__}: "
            "pip install --upgrade cvxpy"
        )


def _status_of(solution: Solution) -> str | None:
    """In CVXPY's words; None for a failure."""
    if solution.usable and not solution.solved:
        return settings.OPTIMAL_INACCURATE
    return _STATUSES.get(Status(int(solution.status)))


class QPX(QpSolver):
    """A solver for CVXPY's quadratic and linear programs.

    The options of `qpx.solve` go here or to `problem.solve`, where they win. CVXPY keeps `method`
    for itself there. `problem.solver_stats.extra_stats` is the `qpx.Solution`.

    >>> import cvxpy as cp
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize((x - 3) ** 2), [x <= 1])
    >>> print(round(problem.solve(solver=QPX(method="interior-point")), 6), problem.status)
    4.0 optimal
    """

    # Otherwise CVXPY derives bounds for its own variables, and 1.9.4 derives false ones.
    BOUNDED_VARIABLES = False
    _finds_bounds = True  # whether declared bounds can be told from the model's rows

    def __init__(self, **options: Any) -> None:
        require_cvxpy("The solver QPX", (1, 8))
        super().__init__()
        self._options = options

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compiled problem, and our last solution, while the solver is equal."""
        if not isinstance(other, QPX) or self._options.keys() != other._options.keys():
            return False
        pairs = ((value, other._options[name]) for name, value in self._options.items())
        return all(type(mine) is type(its) and np.array_equal(mine, its) for mine, its in pairs)

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "QPX"

    def import_solver(self) -> None:
        """CVXPY's test that the solver is installed, which it is if this runs."""

    def cite(self, data: Any) -> str:
        return "@misc{qpx, title = {qpx: batched, differentiable quadratic programming}}"

    def can_solve(self, problem_form: Any) -> bool:
        """The one time that CVXPY shows a solver the model as it was written."""
        self._finds_bounds = declared.remember(problem_form)
        return bool(super().can_solve(problem_form))

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """CVXPY's canonical form, in which F is our G and G is our h, with bounds of our making."""
        data, inverse_data = super().apply(problem)
        G, h, inequalities = data[settings.F], data[settings.G], inverse_data[self.NEQ_CONSTR]
        count = declared.count(inequalities) if self._finds_bounds else 0
        inverse_data[self.NEQ_CONSTR] = inequalities[count:]
        first = sum(constraint.size for constraint in inequalities[:count])
        bounds = declared.as_bounds(G[:first], h[:first])
        rows = data[_SINGLETONS] = Singletons(G[first:], h[first:], *bounds)
        data[settings.F], data[settings.G] = rows.G, rows.h
        data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS] = rows.lb, rows.ub
        data[self.DIMS] = copy(data[self.DIMS])
        data[self.DIMS].nonneg = data["n_ineq"] = len(rows.h)
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[Solution, float]:
        """Solve what `apply` returned. z is for the model's rows, z_box for its declared bounds."""
        keys = (settings.P, settings.Q, settings.F, settings.G, settings.A, settings.B)
        P, q, G, h, A, b = (data[key] for key in keys)
        bounds, rows = (data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS]), data[_SINGLETONS]
        options = {"verbose": verbose, **self._options, **solver_opts}
        options.pop("use_quad_obj", None)  # CVXPY's own, which it passes on
        cache = {} if solver_cache is None else solver_cache
        previous = cache.pop(self.name(), None)
        if warm_start and previous is not None and previous.x.shape == q.shape:
            options["warm_start"] = previous
        start = time.perf_counter()
        if options.get("soft") is None:
            if isinstance(guess := options.get("warm_start"), Solution):
                options["warm_start"] = rows.to_bounds(guess)
            found = solve(P, q, G, h, A, b, *bounds, **options)
            solution = rows.to_rows(tree_map(to_numpy, found))
        else:  # a bound cannot be soft
            G, h, lb, ub = rows.given
            solution = tree_map(to_numpy, solve(P, q, G, h, A, b, lb, ub, **options))
        if _status_of(solution) is None:  # CVXPY's own error would not say why
            raise SolverError(f"Solver 'QPX' failed. {solution}")
        if solution.usable:
            cache[self.name()] = solution
        return solution, time.perf_counter() - start

    def invert(self, result: tuple[Solution, float], inverse_data: Any) -> Any:
        """The result in CVXPY's terms. An infeasible problem's duals are its certificate."""
        solution, seconds = result
        status = _status_of(solution)
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(solution.iterations),
            settings.EXTRA_STATS: solution,
        }
        if status == settings.UNBOUNDED:
            return reduced.failure_solution(status, statistics)
        duals: dict[int, Any] = {}
        for multipliers, kind in [(solution.y, self.EQ_CONSTR), (solution.z, self.NEQ_CONSTR)]:
            duals |= utilities.get_dual_values(
                np.array(multipliers, float), utilities.extract_dual_value, inverse_data[kind]
            )
        if status == settings.INFEASIBLE:
            return reduced.Solution(status, np.inf, {}, duals, statistics)
        value = float(solution.objective) + inverse_data[settings.OFFSET]
        primals = {self.VAR_ID: np.array(solution.x, float)}
        return reduced.Solution(status, value, primals, duals, statistics)


class _Name(str):
    """The solver's name, which registers it in any process that unpickles it."""

    options: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(register, **self.options), ()

    def __deepcopy__(self, memo: Any = None) -> "_Name":
        return self  # a copy must not undo a later `register`

    __copy__ = __deepcopy__


def register(**options: Any) -> str:
    """Make `solver="QPX"` work in CVXPY, and so in libraries that take a solver's name.

    The options are those of `qpx.solve`, and serve every solve by that name. Which solver CVXPY
    picks by itself does not change. The result equals "QPX". Pass it to a library that has worker
    processes: each one that unpickles it is registered too, with the same options.

    >>> import cvxpy as cp
    >>> register()
    'QPX'
    >>> x = cp.Variable()
    >>> print(round(cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver="QPX"), 6))
    2.0
    """
    parse(options)
    solver = QPX(**options)
    defines.SOLVER_MAP_QP[solver.name()] = solver
    lists = [defines.QP_SOLVERS, defines.INSTALLED_SOLVERS]
    # skfolio copies the list of installed solvers when it is imported.
    lists.append(
        getattr(sys.modules.get("skfolio.optimization.convex._base"), "INSTALLED_SOLVERS", [])
    )
    for names in lists:
        if solver.name() not in names:
            names.append(solver.name())
    name = _Name(solver.name())
    name.options = options
    return name
