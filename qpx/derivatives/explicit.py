"""`qpx.vjp` and `qpx.jvp`: the derivative rule for libraries without autodiff."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from qpx import inputs
from qpx.derivatives.rule import Rule
from qpx.engine.options import Options
from qpx.inputs.data import Data, parts_of, place
from qpx.problem import Problem, as_problem
from qpx.solution import Solution
from qpx_backends import Array, Mode, placement
from qpx_backends.derivative import nothing
from qpx_backends.tree import tree_map

_FIELDS = ("x", "y", "z", "z_box", "objective", "violation")


def vjp(
    problem: Problem,
    solution: Solution,
    cotangents: Mapping[str, Any],
    *,
    wrt: str | Iterable[str] | None = None,
    soft: Any = None,
    smoothing: float = 0.0,
    fuse: bool | None = None,
) -> dict[str, Array]:
    """The gradients of a loss with respect to the problem, from those with respect to its solution.

    `cotangents` maps any of x, y, z, z_box, objective and violation to an array that broadcasts
    to that field. The result maps each name in `wrt`, by default every part that the problem
    has, to an array of that part's shape. Pass the `soft` that the solve was given.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -6], ub=[2, 2])
    >>> gradients = qpx.vjp(problem, qpx.solve(problem), {"x": [1, 1]})
    >>> gradients["q"].round(6) + 0, gradients["ub"].round(6) + 0
    (array([-0.5,  0. ]), array([0., 1.]))
    """
    at = _Placed(problem, solution, Options(soft=soft, smoothing=smoothing, fuse=fuse))
    names = list(at.shapes) if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    _check_names("wrt", names, at.shapes)
    shapes = {name: tuple(getattr(solution, name).shape) for name in _FIELDS}
    given = nothing(at.solution)._replace(**at.arrays("cotangents", cotangents, shapes))
    wanted = nothing(at.data)._replace(**{name: getattr(at.data, name) for name in names})
    with np.errstate(all="ignore"):  # members that are not solved may hold NaN
        gradients = at.rule.pull(at.data, at.solution, given, wanted)
    xp = at.rule.backend.xp

    def as_given(gradient: Array, shape: tuple[int, ...]) -> Array:
        return xp.reshape(gradient, shape) if shape else xp.sum(gradient)

    return {name: as_given(getattr(gradients, name), at.shapes[name]) for name in names}


def jvp(
    problem: Problem,
    solution: Solution,
    tangents: Mapping[str, Any],
    *,
    soft: Any = None,
    smoothing: float = 0.0,
    fuse: bool | None = None,
) -> dict[str, Array]:
    """The rate at which the solution changes as the problem moves along `tangents`.

    `tangents` maps any of the problem's parts, or "soft", to an array that broadcasts to that
    part. The result maps x, y, z, z_box, objective and violation to arrays of their shapes.
    Pass the `soft` that the solve was given.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -6], ub=[2, 2])
    >>> qpx.jvp(problem, qpx.solve(problem), {"q": [1, 1]})["x"].round(6) + 0
    array([-0.5,  0. ])
    """
    at = _Placed(problem, solution, Options(soft=soft, smoothing=smoothing, fuse=fuse))
    xp, given = at.rule.backend.xp, {}
    for name, tangent in at.arrays("tangents", tangents, at.shapes).items():
        shape = getattr(at.data, name).shape
        given[name] = (
            xp.reshape(tangent, shape) if tangent.ndim else xp.broadcast_to(tangent, shape)
        )
    with np.errstate(all="ignore"):
        pushed = at.rule.push(at.data, at.solution, nothing(at.data)._replace(**given))
    if pushed.violation is None:
        pushed = pushed._replace(violation=xp.zeros_like(at.solution.violation))
    return {name: getattr(pushed, name) for name in _FIELDS}


class _Placed:
    """A problem where its solution is, checked against it."""

    def __init__(self, problem: Problem, solution: Solution, options: Options) -> None:
        problem = as_problem(problem)
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a qpx.Solution, got {type(solution).__name__}.")
        self.where = placement.infer({"solution": solution.x})
        self.rule = Rule(self.where.backend, Mode(options.fuse), float(options.smoothing or 0))
        self.solution = solution
        data, _ = place(self.where, problem, options.soft)
        _check_solution(data, solution)
        missing = solution.solved.ndim - data.rank  # a warm start may have added batch axes
        self.data = tree_map(lambda part: part[(*[None] * missing, ...)], data)
        parts = inputs.as_arrays(parts_of(problem, options.soft))
        self.shapes = {name: tuple(part.shape) for name, part in parts.items()}

    def arrays(
        self, argument: str, values: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
    ) -> dict[str, Array]:
        """The caller's values, placed, and broadcast to the shapes of what they belong to."""
        if not isinstance(values, Mapping):
            raise TypeError(
                f"{argument} must be a dict with keys from {', '.join(shapes)}; "
                f"got {type(values).__name__}."
            )
        _check_names(argument, values, shapes)
        placed = {}
        for name, value in values.items():
            label, shape = f"{argument}[{name!r}]", shapes[name]
            array = self.where.put(inputs.as_arrays({label: value, "": self.solution.x})[label])
            if not _broadcasts(tuple(array.shape), shape):
                raise ValueError(f"{label} must broadcast to {shape}, got {tuple(array.shape)}.")
            placed[name] = self.where.backend.xp.broadcast_to(array, shape)
        return placed


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(length in (1, full) for length, full in pairs)


def _check_names(argument: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not one of {', '.join(known)}.")


def _check_solution(data: Data, solution: Solution) -> None:
    lengths = (data.q.shape[-1], *data.sizes)
    for name, length in zip(_FIELDS, lengths, strict=False):
        if (found := getattr(solution, name).shape[-1]) != length:
            raise ValueError(
                f"solution is not this problem's: its {name} has {found} entries, not {length}."
            )
    if data.sizes[1] and (data.soft is None) != (solution.violation.shape[-1] == 0):
        raise ValueError("soft must be the same as in the solve that gave this solution.")
    batch = inputs.batch_shape(data._asdict())
    if not _broadcasts(batch, tuple(solution.solved.shape)):
        raise ValueError(
            f"solution is not this problem's: its batch is {tuple(solution.solved.shape)}, "
            f"not {batch}."
        )
