"""`qpx.vjp` and `qpx.jvp`: the derivative rule for libraries without autodiff."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from qpx import inputs
from qpx.derivatives.rule import Rule
from qpx.engine.known_batch import mode_of
from qpx.engine.options import Options, sparse_choice
from qpx.inputs import storage
from qpx.inputs.data import Data, as_given, parts_of, place, stored
from qpx.inputs.sparse import Sparse
from qpx.problem import Problem, as_problem
from qpx.solution import Solution
from qpx_backends import Native, entry_point, placement
from qpx_backends.derivative import nothing
from qpx_backends.program import batch_shape
from qpx_backends.tree import tree_map

_FIELDS = ("x", "y", "z", "z_box", "objective", "violation")


@entry_point
def vjp(
    problem: Problem,
    solution: Solution,
    cotangents: Mapping[str, Any],
    *,
    wrt: str | Iterable[str] | None = None,
    soft: Any = None,
    smoothing: float = 0.0,
    fuse: bool | None = None,
    sparse: bool | None = None,
    residual: bool = False,
) -> dict[str, Any]:
    """The gradients of a loss with respect to the problem, from those with respect to its solution.

    `cotangents` maps any of x, y, z, z_box, objective and violation to an array that broadcasts
    to that field. The result maps each name in `wrt`, by default every part that the problem
    has, to an array of that part's shape, or to a `Sparse` with that part's positions. Pass the
    `soft` that the solve was given.

    With `residual=True` the result also has "residual": for each member, the relative residual
    of the linear system behind its derivative. It is a few eps if that is well conditioned.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -6], ub=[2, 2])
    >>> gradients = qpx.vjp(problem, qpx.solve(problem), {"x": [1, 1]})
    >>> gradients["q"].round(6) + 0, gradients["ub"].round(6) + 0
    (array([-0.5,  0. ]), array([0., 1.]))
    """
    options = Options(soft=soft, smoothing=smoothing, fuse=fuse, sparse=sparse)
    at = _Placed(problem, solution, options)
    names = list(at.parts) if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    _check_names("wrt", names, at.parts)
    _check_keys("cotangents", cotangents, _FIELDS)
    with at.rule.backend.computing(solution.x):
        given = {
            name: at.array(f"cotangents[{name!r}]", value, getattr(solution, name).shape)
            for name, value in cotangents.items()
        }
        wanted = nothing(at.data)._replace(**{k: at.as_stored(k, at.parts[k]) for k in names})
        linear = at.rule.linearise(at.data, solution)
        found = at.rule.pull_at(linear, solution, nothing(solution)._replace(**given), wanted)
        gradients = {name: at.as_given(name, getattr(found, name)) for name in names}
        return gradients | {"residual": linear.residual()} if residual else gradients


@entry_point
def jvp(
    problem: Problem,
    solution: Solution,
    tangents: Mapping[str, Any],
    *,
    soft: Any = None,
    smoothing: float = 0.0,
    fuse: bool | None = None,
    sparse: bool | None = None,
    residual: bool = False,
) -> dict[str, Any]:
    """The rate at which the solution changes as the problem moves along `tangents`.

    `tangents` maps any of the problem's parts, or "soft", to an array that broadcasts to that
    part. For a `Sparse` part it is a `Sparse`, or an array that broadcasts to its values. The
    result maps x, y, z, z_box, objective and violation to arrays of their shapes. Pass the `soft`
    that the solve was given. `residual` is as in `vjp`.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -6], ub=[2, 2])
    >>> qpx.jvp(problem, qpx.solve(problem), {"q": [1, 1]})["x"].round(6) + 0
    array([-0.5,  0. ])
    """
    options = Options(soft=soft, smoothing=smoothing, fuse=fuse, sparse=sparse)
    at = _Placed(problem, solution, options)
    _check_keys("tangents", tangents, at.parts)
    with at.rule.backend.computing(solution.x):
        given = {name: at.as_stored(name, at.tangent(name, v)) for name, v in tangents.items()}
        linear = at.rule.linearise(at.data, solution)
        pushed = at.rule.push_at(linear, solution, Data._make(map(given.get, Data._fields)))
        if pushed.violation is None:
            pushed = pushed._replace(violation=at.rule.backend.xp.zeros_like(solution.violation))
        changes = {name: getattr(pushed, name) for name in _FIELDS}
        return changes | {"residual": linear.residual()} if residual else changes


class _Placed:
    """A problem where its solution is, checked against it.

    A matrix's tangent and gradient keep the caller's format, whichever the solve works on.
    """

    def __init__(self, problem: Problem, solution: Solution, options: Options) -> None:
        problem = as_problem(problem)
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a qpx.Solution, got {type(solution).__name__}.")
        self.where = placement.infer({"solution": solution.x})
        self.rule = Rule(self.where.backend, mode_of(options.fuse), float(options.smoothing or 0))
        self.solution = solution
        data, _ = place(self.where, problem, options.soft, sparse=sparse_choice(options))
        _check_solution(data, solution)
        missing = solution.solved.ndim - data.rank  # a warm start may have added batch axes
        self.data = tree_map(lambda part: part[(*[None] * missing, ...)], data)
        self.parts = inputs.as_arrays(parts_of(problem, options.soft))

    def array(self, label: str, value: Any, shape: tuple[int, ...]) -> Native:
        """One of the caller's values, placed, and broadcast to the shape of what it belongs to."""
        if isinstance(value, Sparse):
            raise TypeError(f"{label} must be an array, got a Sparse.")
        array = self.where.put(inputs.as_arrays({label: value, "": self.solution.x})[label])
        if not _broadcasts(tuple(array.shape), shape):
            raise ValueError(f"{label} must broadcast to {tuple(shape)}, got {tuple(array.shape)}.")
        return self.where.backend.xp.broadcast_to(array, shape)

    def tangent(self, name: str, value: Any) -> Any:
        """The change in one part, in the shape of that part."""
        label, part = f"tangents[{name!r}]", self.parts[name]
        value = storage.stated(label, value) if name in storage.MATRICES else value
        if isinstance(value, Sparse) and name in storage.MATRICES:
            if value.shape[-2:] != part.shape[-2:]:
                raise ValueError(f"{label} must have shape {part.shape}, got {value.shape}.")
            shape = (*part.shape[:-2], value.values.shape[-1])
            return value.with_values(self.array(f"{label}.values", value.values, shape))
        if isinstance(part, Sparse):
            return part.with_values(self.array(f"{label}, as values,", value, part.values.shape))
        return self.array(label, value, part.shape)

    def as_stored(self, name: str, part: Any) -> Any:
        """A part or its tangent, with the batch axes and the lengths that it has in `Data`."""
        part = tree_map(self.where.put, part)
        if name not in storage.MATRICES:
            xp, shape = self.where.backend.xp, getattr(self.data, name).shape
            return xp.reshape(part, shape) if part.ndim else xp.broadcast_to(part, shape)
        if isinstance(part, Sparse) and not part.shape[-2]:
            part = part.to_dense()
        axes = (*[None] * (self.data.rank + 2 - part.ndim), ...)
        return stored(name, tree_map(lambda values: values[axes], part))

    def as_given(self, name: str, gradient: Any) -> Any:
        """The gradient of a part, in its form."""
        part = self.parts[name]
        if isinstance(part, Sparse) and not part.shape[-2]:
            return tree_map(self.where.put, part)  # it has no values
        if not part.ndim:
            return self.where.backend.xp.sum(gradient)
        return as_given(name, part, gradient)


def _check_keys(argument: str, values: Mapping[str, Any], known: Collection[str]) -> None:
    if not isinstance(values, Mapping):
        raise TypeError(
            f"{argument} must be a dict with keys from {', '.join(known)}; "
            f"got {type(values).__name__}."
        )
    _check_names(argument, values, known)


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
    batch = batch_shape(data, data.rank)
    if not _broadcasts(batch, tuple(solution.solved.shape)):
        raise ValueError(
            f"solution is not this problem's: its batch is {tuple(solution.solved.shape)}, "
            f"not {batch}."
        )
