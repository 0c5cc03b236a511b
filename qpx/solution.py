"""What a solve returns."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from qpx.optimality.statuses import DIGIT, USABLE, Status, explain
from qpx_backends import Native, placement, registry
from qpx_backends.tree import tree_map

__all__ = ["Solution", "Status"]


class Solution(NamedTuple):
    """The result for one problem or a batch. Read the fields by name; their order may change.

    Each is an array of the inputs' library and device, with the batch's leading axes. The
    multipliers satisfy Px + q + G'z + A'y + z_box = 0, and are positive at an upper limit and
    negative at a lower one. An absent block gives an empty array.

    >>> import qpx
    >>> solution = qpx.solve([[1.0]], [-2.0], ub=1)
    >>> solution.x, solution.z_box, bool(solution.solved)
    (array([1.]), array([1.]), True)
    """

    x: Native  # (..., n); a direction of unbounded descent if DUAL_INFEASIBLE
    y: Native  # (..., p); with z and z_box, the certificate if PRIMAL_INFEASIBLE
    z: Native  # (..., m)
    z_box: Native  # (..., n)
    objective: Native  # (...), with the offset and the penalty of soft rows
    status: Native  # (...), int32 values of Status
    iterations: Native  # (...), int32
    primal_residual: Native  # (...), the largest violation of a hard constraint
    dual_residual: Native  # (...), ‖Px + q + G'z + A'y + z_box‖∞
    duality_gap: Native  # (...)
    solved: Native  # (...), true for SOLVED and LOCAL_SOLUTION
    violation: Native  # (..., m) with `soft`: how far each row of G is outside its limits
    lower_bound: Native | None  # (...) from potential-reduction: at most the global minimum
    cause: Native  # (...), an internal code, for `usable` and for printing

    def member(self, index: Any) -> "Solution":
        """The solution of one member. With several batch axes, `index` is a tuple.

        >>> import qpx
        >>> qpx.solve([[1.0]], [[-2.0], [3.0]]).member(1).x
        array([-3.])
        """
        batch, index = tuple(self.status.shape), index if isinstance(index, tuple) else (index,)
        pairs = zip(index, batch, strict=False)
        if len(index) > len(batch) or any(
            isinstance(at, Integral) and not -length <= int(at) < length for at, length in pairs
        ):
            raise IndexError(f"index {index} is out of range for a batch of shape {batch}.")
        return tree_map(lambda field: field[(*index, ...)], self)

    @property
    def usable(self) -> Native:
        """(...), true if `solved`, or if the solve stopped short at a point that is close enough.

        That is a point of a convex problem with relative residuals within 1e-6, or 1e-4 in
        float32. A usable member has derivatives.

        >>> import qpx
        >>> solution = qpx.solve([[3.0, 1], [1, 7]], [-1.1, 0.3], eps_abs=1e-30, eps_rel=0)
        >>> bool(solution.solved), bool(solution.usable)
        (False, True)
        """
        return self.solved | (self.cause >= USABLE)

    @property
    def status_name(self) -> Any:
        """The name of the status: a string for one problem, a NumPy array of them for a batch.

        >>> import qpx
        >>> qpx.solve([[1.0]], [0.0], lb=1, ub=[[2.0], [0.0]]).status_name.tolist()
        ['SOLVED', 'PRIMAL_INFEASIBLE']
        """
        names = np.array([status.name for status in Status])[registry.to_numpy(self.status)]
        return names if names.ndim else str(names)

    def __repr__(self) -> str:
        return _describe(self)


def _describe(solution: Solution) -> str:
    """A few lines for one problem; for a batch, a line or two for each kind of outcome."""
    backend = registry.owner(solution.status)
    if isinstance(solution.status, np.generic):
        backend = registry.get("numpy")
    if backend is None or backend.is_traced(solution.status) or not _holds_results(solution):
        fields = ", ".join(f"{name}={value!r}" for name, value in solution._asdict().items())
        return f"Solution({fields})"
    host = tree_map(backend.to_numpy, solution)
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
    near_misses = (solution.usable & ~solution.solved).sum()
    also = f", {near_misses} more usable" if near_misses else ""
    counted = f"{solution.solved.sum()} of {status.size} solved{also}"
    lines = [f"Solution: {counted}, batch {status.shape}"]
    causes = solution.cause.ravel()
    outcomes = np.stack([status.ravel(), causes < USABLE, causes % DIGIT], axis=1)
    kinds, firsts, counts = np.unique(outcomes, axis=0, return_index=True, return_counts=True)
    for kind, first, count in zip(kinds, firsts, counts, strict=True):
        code, cause = kind[0], causes[(outcomes == kind).all(axis=1)].min()  # the fewest digits
        line = f"  {count} {Status(code).name}"
        if reason := explain(code, cause, solution.x.dtype.name):
            index = [int(axis) for axis in np.unravel_index(first, status.shape)]
            line += f", the first at {index}. {reason}"
        lines.append(line)
    if status.size:
        lines.append(f"  iterations: {solution.iterations.min()} to {solution.iterations.max()}")
    return lines
