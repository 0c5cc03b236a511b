"""A CVXPY model, checked and read into matrices that are affine in its parameters.

This is the only part of a layer that calls CVXPY, and nothing that it returns refers to CVXPY.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions import cvx_attr2constr as attributes

from qpx.interfaces.cvxpy.affine import Affine, Sources
from qpx.interfaces.cvxpy.elimination import Form, Kind
from qpx.interfaces.cvxpy.solver import QPX


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    symmetric: bool
    sign: int  # 1 or -1 if it is declared, otherwise 0
    block: int  # of its sources, which are its entries row by row


class Result(NamedTuple):
    """A variable or a dual, as `selection` @ [x; multipliers], row by row."""

    shape: tuple[int, ...]
    selection: Affine


class Model(NamedTuple):
    form: Form
    offset: Affine  # the constant of the form's objective
    parameters: tuple[Parameter, ...]
    variables: tuple[Result, ...]
    duals: tuple[Result, ...]
    sense: float  # -1 if the model maximises


class _Reader(QPX):
    """Ends CVXPY's reductions before it puts in the parameters' values."""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {cp.settings.PARAM_PROB: problem}, {}


def read(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Model:
    """Reduce `problem` to a QP, or raise an error that names what stands in the way."""
    _check_model(problem)
    _check_lists(problem, parameters, variables)
    program, chain = _reduce(problem)
    sources = Sources()
    listed = tuple(_describe(parameter, sources) for parameter in parameters)
    source_of = np.zeros(program.total_param_size + 1, np.int64)  # CVXPY's constant comes last
    renamed = chain.compose_param_id_map()
    for parameter, own in zip(parameters, listed, strict=True):
        first = program.param_id_to_col.get(renamed.get(parameter.id, [parameter.id])[0])
        if first is not None:
            numbers = sources.numbers(own.block).reshape(own.shape)
            stored = np.ravel(attributes.lower_value(parameter, numbers), order="F")
            source_of[first : first + stored.size] = stored

    n, m = program.x.size, program.constr_size
    places = _Places(problem, program, chain, sources)
    named = np.zeros(n + m, bool)
    for result in places.results.values():
        named[result.selection.column] = True

    def unfold(tensor: Any, shape: tuple[int, int]) -> Affine:
        """CVXPY stores a matrix column by column, in one column for each of its parameters."""
        if tensor is None or 0 in shape:
            return sources.zeros(*shape)
        terms = scipy.sparse.coo_array(tensor)
        column, row = np.divmod(terms.row, shape[0])
        return Affine(sources, shape, row, column, source_of[terms.col], terms.data)

    # CVXPY's rows say that Fx + g is 0, or at least 0.
    equal = np.arange(m) < program.cone_dims.zero
    rows = unfold(program.A, (m, n + 1)) * np.where(equal, 1.0, -1.0)
    P, cost, last = unfold(program.P, (n, n)), unfold(program.q, (n + 1, 1)), np.arange(n + 1) == n
    form = Form(
        P=(P + P.T) * 0.5,
        q=cost[~last],
        C=rows.columns(~last),
        d=-rows.columns(last),
        penalty=sources.zeros(m),
        kind=np.where(equal, Kind.EQUAL, Kind.AT_MOST),
        added_variable=~named[:n],
        added_row=~named[n:],
    )
    return Model(
        form,
        cost[last],
        listed,
        tuple(places.results[variable.id] for variable in variables),
        tuple(places.results[each.dual_variables[0].id] for each in problem.constraints),
        -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0,
    )


def to_plain(model: Model) -> dict[str, Any]:
    """The model in built-in types and NumPy arrays, which later releases can go on reading."""

    def plain(part: Any) -> Any:
        if isinstance(part, Affine):
            return part.shape, part.row, part.column, part.source, part.weight
        return part

    return {
        "form": {name: plain(part) for name, part in model.form._asdict().items()},
        "offset": plain(model.offset),
        "parameters": [each[:-1] for each in model.parameters],
        "variables": [(each.shape, plain(each.selection)) for each in model.variables],
        "duals": [(each.shape, plain(each.selection)) for each in model.duals],
        "sense": model.sense,
    }


def from_plain(saved: dict[str, Any]) -> Model:
    """The inverse of `to_plain`."""
    sources = Sources()

    def affine(part: Any) -> Any:
        return Affine(sources, *part) if isinstance(part, tuple) else part

    return Model(
        Form(**{name: affine(part) for name, part in saved["form"].items()}),
        affine(saved["offset"]),
        tuple(Parameter._make((*p, sources.add(math.prod(p[1])))) for p in saved["parameters"]),
        tuple(Result(shape, affine(part)) for shape, part in saved["variables"]),
        tuple(Result(shape, affine(part)) for shape, part in saved["duals"]),
        saved["sense"],
    )


def _describe(parameter: Any, sources: Sources) -> Parameter:
    symmetric = bool(attributes.attributes_present([parameter], attributes.SYMMETRIC_ATTRIBUTES))
    negative = parameter.is_nonpos() or parameter.attributes["NSD"]
    sign = -1 if negative else int(parameter.is_nonneg())
    return Parameter(
        parameter.name(), parameter.shape, symmetric, sign, sources.add(parameter.size)
    )


class _Places:
    """Where the model's variables and duals stand in [x; multipliers], by a variable's id."""

    def __init__(self, problem: Any, program: Any, chain: Any, sources: Sources) -> None:
        self.sources, self.length = sources, program.x.size + program.constr_size
        self.results: dict[int, Result] = {}
        renamed = chain.compose_var_id_map()
        for variable in problem.variables():
            first = program.var_id_to_col.get(stored := renamed.get(variable.id, [variable.id])[0])
            places: Any = np.zeros(variable.shape)  # counted from 1; 0 is an entry that is 0
            if first is not None:
                reduced = program.id_to_var[stored]
                places = (first + 1.0 + np.arange(reduced.size)).reshape(reduced.shape, order="F")
                places = attributes.recover_value_for_leaf(variable, places, project=False)
            self._add(variable, places.toarray() if scipy.sparse.issparse(places) else places)

        ends = program.x.size + np.cumsum([each.size for each in program.constraints], dtype=int)
        end_of = {each.id: end for each, end in zip(program.constraints, ends, strict=True)}
        renamed = chain.compose_constr_id_map()
        for constraint in problem.constraints:
            end, size = end_of.get(renamed.get(constraint.id, constraint.id)), constraint.size
            places = np.zeros(size) if end is None else 1 + np.arange(end - size, end)
            self._add(constraint.dual_variables[0], places.reshape(constraint.shape, order="F"))

    def _add(self, variable: Any, places: np.ndarray) -> None:
        flat = np.ravel(places).astype(np.int64)
        rows = np.flatnonzero(flat)
        selection = Affine(self.sources, (flat.size, self.length), rows, flat[rows] - 1, 0, 1.0)
        self.results[variable.id] = Result(places.shape, selection)


def _reduce(problem: Any) -> tuple[Any, Any]:
    copy = cp.Problem(problem.objective, problem.constraints)  # the caller's keeps its cache
    # CVXPY gives its own variables first values from those of an earlier solve, and can fail at it.
    earlier = [(variable, *_value_of(variable)) for variable in problem.variables()]
    try:
        for variable in problem.variables():
            variable.save_value(None)
        data, chain, _ = copy.get_problem_data(_Reader(), enforce_dpp=True)
    except cp.SolverError:
        name, cones = next(
            (name, cones) for name, part in _parts(problem) if (cones := _cones(part))
        )
        raise ValueError(
            f"problem is not a QP or an LP: {name} needs a cone ({cones}). A Layer takes linear "
            "constraints and a quadratic objective, with piecewise linear atoms in either."
        ) from None
    finally:
        for variable, value, is_sparse in earlier:
            variable.save_value(value, is_sparse)
    return data[cp.settings.PARAM_PROB], chain


def _value_of(variable: Any) -> tuple[Any, bool]:
    is_sparse = variable.sparse_idx is not None
    return variable.value_sparse if is_sparse else variable.value, is_sparse


def _parts(problem: Any) -> Iterator[tuple[str, Any]]:
    """The objective and each constraint as a problem of its own, with words that name it."""
    yield f"the objective {problem.objective.expr}", cp.Problem(problem.objective)
    for constraint in problem.constraints:
        yield f"the constraint {constraint}", cp.Problem(cp.Minimize(0), [constraint])


def _cones(problem: Any) -> str:
    names = {"SOC": "second-order", "PSD": "semidefinite", "ExpCone": "exponential"}
    needed = cp.problems.problem_form.ProblemForm(problem).cones(quad_obj=True)
    needed = {cone.__name__ for cone in needed} - {"Zero", "NonNeg", "NonPos"}
    return ", ".join(f"{names[name]}, {name}" if name in names else name for name in sorted(needed))


def _check_model(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}.")
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem has no variables.")
    for variable in problem.variables():
        for kind in ("integer", "boolean"):
            if variable.attributes[kind] is not False and np.size(variable.attributes[kind]):
                raise ValueError(
                    f"The variable {variable.name()} is {kind}. A Layer takes no integer variables."
                )
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            raise ValueError(
                f"problem is not a QP or an LP: the variable {variable.name()} needs a "
                "semidefinite cone (PSD)."
            )
    for part in (*problem.variables(), *problem.parameters(), *problem.constraints):
        if isinstance(part, cp.constraints.FiniteSet):
            raise ValueError(f"The constraint {part} needs integer variables. A Layer takes none.")
        if part.is_complex():
            raise ValueError(f"{part} is complex. Give a Layer its real and imaginary parts.")
    rules = {
        "DCP": lambda part: part.is_dcp(),
        "DPP": lambda part: part.is_dpp(quad_form_dpp="qp"),
    }
    for rule, holds in rules.items():
        if not holds(problem):
            name = next(name for name, part in _parts(problem) if not holds(part))
            raise ValueError(f"problem is not {rule}: {name} breaks CVXPY's rules for it.")


def _check_lists(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for name, given, kind, known in [
        ("parameters", parameters, cp.Parameter, problem.parameters()),
        ("variables", variables, cp.Variable, problem.variables() + duals),
    ]:
        if not isinstance(given, list | tuple) or not all(isinstance(each, kind) for each in given):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}s, got {given!r}.")
        ids = {each.id for each in known}
        for stranger in (each for each in given if each.id not in ids):
            raise ValueError(f"{name} holds {stranger.name()}, which is not part of the problem.")
    listed = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if (count := listed.count(parameter.id)) != 1:
            raise ValueError(
                f"parameters must list each of the problem's parameters once, and has "
                f"{parameter.name()} {count} times."
            )
