"""`qpx.error_bound`: check the arguments, place them, and run the bound as a program."""

import math
from dataclasses import dataclass
from typing import Any

from qpx import inputs
from qpx.algebra.qp import from_data, from_guess
from qpx.bounds import distance
from qpx.bounds import sparse as sparse_bound
from qpx.engine.known_batch import mode_of
from qpx.inputs import storage
from qpx.inputs.data import Data, Guess, parts_of, place
from qpx.inputs.hints import optional_bool
from qpx.optimality import screening
from qpx.optimality.statuses import Cause
from qpx.optimality.verdict import DistanceBound
from qpx.problem import as_problem
from qpx_backends import Array, Output, Program, entry_point, placement, registry
from qpx_backends.base import Operations
from qpx_backends.program import broadcast_shapes

_REASONS = {
    "x": "P has that many columns",
    "y": "A has that many rows",
    "z": "G has that many rows",
    "z_box": "the problem has that many bounded variables",
}


@entry_point
def error_bound(
    problem: Any,
    solution: Any,
    *,
    y: Any = None,
    z: Any = None,
    z_box: Any = None,
    fuse: bool | None = None,
    sparse: bool | None = None,
) -> Array:
    """An upper bound on ‖x - x*‖₂ for each member of the batch, rounding errors included.

    `solution` is a `Solution` (ours or qpsolvers'), or an x of shape (..., n) from anywhere,
    feasible or not. With a bare x, the multipliers `y`, `z` and `z_box` may be given too. They
    can tighten the bound, and wrong ones cannot make it false.

    The result has the batch's shape. It is inf where no bound was found: if P is not definite on
    the null space of the equalities, the problem is infeasible, or the data or x hold NaN.
    `sparse` is as in a solve, but by default only a problem with a `Sparse` part takes that path.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -5], G=[[1, 1]], h=[1], lb=0)
    >>> float(error_bound(problem, [0.003, 0.996]).round(6))  # x* = (0, 1)
    0.005
    >>> bool(error_bound(problem, qpx.solve(problem)) < 1e-12)
    True
    """
    problem = as_problem(problem)
    fuse, sparse = optional_bool("fuse", fuse), optional_bool("sparse", sparse)
    point = _named_arrays(solution, {"y": y, "z": z, "z_box": z_box})
    parts = parts_of(problem)
    point = {
        name: array for name, array in inputs.as_arrays(parts | point).items() if name in point
    }
    where = _locate(parts, point)
    lengths = dict(zip(Guess._fields, (problem.n, *Data(**parts).sizes), strict=True))
    point = {
        name: inputs.as_vector(name, array, lengths[name], _REASONS[name])
        for name, array in point.items()
        if name == "x" or array.shape[-1:] != (0,)
    }
    _check_batches(problem.batch_shape, point)
    if sparse is None and not any(map(storage.is_stated_sparse, parts.values())):
        sparse = False  # the dense bound is finite more often
    data, guess = place(where, problem, guess=Guess(**point), sparse=sparse)
    return where.backend.run(_BoundProgram(), (data, guess), data.rank, mode_of(fuse))[0]


def bound_for(data: Data) -> DistanceBound:
    """The bound's array code for this format, as `x_tol` uses it too."""
    module: Any = sparse_bound if data.is_sparse else distance
    return DistanceBound(module.geometry, module.distance_bound)


def _named_arrays(solution: Any, multipliers: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in multipliers.items() if value is not None}
    if hasattr(solution, "x"):
        for name in given:
            raise TypeError(f"{name} was given beside a solution; pass solution.x with it instead.")
        given = {name: getattr(solution, name, None) for name in multipliers}
        solution = solution.x
    if solution is None:
        raise TypeError("solution must be a Solution or an array of shape (..., n), but x is None.")
    return {"x": solution} | {name: value for name, value in given.items() if value is not None}


def _locate(parts: dict[str, Array], point: dict[str, Array]) -> placement.Placement:
    """A point follows the problem unless it is traced, so that the data are never rounded."""
    home = placement.infer(parts).backend
    owners = [(registry.owner(array) or home, array) for array in point.values()]
    moves = any(owner is not home for owner, _ in owners)
    traced = any(owner.is_traced(array) for owner, array in owners)
    return placement.infer(parts | point, home.name if moves and not traced else None)


def _check_batches(batch: tuple[int, ...], point: dict[str, Array]) -> None:
    for name, array in point.items():
        try:
            batch = broadcast_shapes(batch, tuple(array.shape[:-1]))
        except ValueError:
            raise ValueError(
                f"The batch axes do not broadcast: {name} has {tuple(array.shape[:-1])}, and the "
                f"problem with the rest of the point has {batch}."
            ) from None


def _bound(backend: Operations, arguments: tuple[Data, Guess], earlier: None) -> tuple[Array]:
    xp, (data, guess) = backend.xp, arguments
    qp = from_data(backend, data)
    prepare, measure = bound_for(data)
    bound = measure(qp, prepare(qp), from_guess(qp, guess))
    valid = screening.invalid_part(qp, data) == int(Cause.NONE)
    return (xp.where(valid & xp.all(xp.isfinite(guess.x), axis=-1), bound, math.inf),)


@dataclass(frozen=True)
class _BoundProgram(Program):
    stages = (_bound,)

    def layout(self, inputs: Any) -> tuple[Output]:
        return (Output(),)
