"""A solution in words."""

import numpy as np

from qpx.causes import EXPLANATIONS, Cause
from qpx.solution import Solution, Status
from qpx_backends import placement, registry

_MEANINGS = {
    Status.SOLVED: "",
    Status.LOCAL_SOLUTION: "P is indefinite, so x is a local minimiser; see lower_bound.",
    Status.PRIMAL_INFEASIBLE: (
        "The constraints are infeasible: no x satisfies them all. The nonzero entries of y, z and "
        "z_box mark those that conflict. Loosen them, or make the rows of G elastic with soft=."
    ),
    Status.DUAL_INFEASIBLE: (
        "The problem is unbounded: the objective falls for ever along the direction x. "
        "Add bounds, or check the sign of q."
    ),
    Status.NONCONVEX: (
        "P is indefinite, so the problem is not convex. Check P. If there are only finite "
        "bounds, method='potential-reduction' with starts= finds local minimisers."
    ),
    Status.MAX_ITERATIONS: (
        "The iteration limit came first; x is the best iterate. Raise max_iter, or loosen "
        "eps_abs and eps_rel."
    ),
    Status.NUMERICAL_ERROR: (
        "Progress stopped short of the tolerance, which {precision} cannot reach on this problem "
        "with this method; x is the best iterate. Loosen eps_abs and eps_rel, rescale the data, "
        "or use method='auto' in float64."
    ),
    Status.INVALID_DATA: "The data holds NaN or inf.",
}


def explain(status: int, cause: int, precision: str) -> str:
    """Why a member has its status, and what to try. Empty for SOLVED."""
    return EXPLANATIONS.get(Cause(cause)) or _MEANINGS[Status(status)].format(precision=precision)


def describe(solution: Solution) -> str:
    """A few lines for one problem; for a batch, a line or two for each kind of outcome."""
    backend = registry.owner(solution.status)
    if isinstance(solution.status, np.generic):
        backend = registry.get("numpy")
    if backend is None or backend.is_traced(solution.status) or not _holds_results(solution):
        fields = ", ".join(f"{name}={value!r}" for name, value in solution._asdict().items())
        return f"Solution({fields})"
    host = Solution(*(None if field is None else backend.to_numpy(field) for field in solution))
    return "\n".join(_one(host) if host.status.ndim == 0 else _many(host))


def _holds_results(solution: Solution) -> bool:
    """False for the same record filled with tangents or other stand-ins."""
    return placement.precision_name(solution.status.dtype).startswith("int")


def _one(solution: Solution) -> list[str]:
    lines = [f"Solution: {Status(int(solution.status)).name}, iterations: {solution.iterations}"]
    if reason := explain(int(solution.status), int(solution.cause), solution.x.dtype.name):
        lines.append(f"  {reason}")
    return [
        *lines,
        f"  objective  {solution.objective:.10g}",
        f"  x          {np.array2string(solution.x, precision=6, threshold=8)}",
        f"  residuals  primal {solution.primal_residual:.1e}, dual {solution.dual_residual:.1e}, "
        f"gap {solution.duality_gap:.1e}",
    ]


def _many(solution: Solution) -> list[str]:
    status = solution.status
    lines = [f"Solution: {solution.solved.sum()} of {status.size} solved, batch {status.shape}"]
    outcomes = np.stack([status.ravel(), solution.cause.ravel()], axis=1)
    kinds, firsts, counts = np.unique(outcomes, axis=0, return_index=True, return_counts=True)
    for (code, cause), first, count in zip(kinds, firsts, counts, strict=True):
        line = f"  {count} {Status(code).name}"
        if reason := explain(code, cause, solution.x.dtype.name):
            index = [int(axis) for axis in np.unravel_index(first, status.shape)]
            line += f", the first at {index}. {reason}"
        lines.append(line)
    if status.size:
        lines.append(f"  iterations: {solution.iterations.min()} to {solution.iterations.max()}")
    return lines
