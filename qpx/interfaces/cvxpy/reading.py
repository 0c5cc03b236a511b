"""From a CVXPY model to its `Model`, in which nothing refers to CVXPY."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions import cvx_attr2constr as attributes
from cvxpy.reductions.complex2real.complex2real import Complex2Real

from qpx.interfaces.cvxpy import refusals
from qpx.interfaces.cvxpy.affine import Affine, Function, Sources, stack
from qpx.interfaces.cvxpy.canonical import Model, Parameter, Result
from qpx.interfaces.cvxpy.elimination import Form, Kind
from qpx.interfaces.cvxpy.formulas import Computed
from qpx.interfaces.cvxpy.linear import LinearModel
from qpx.interfaces.cvxpy.rewriting import Rewriter, Rewritten
from qpx.interfaces.cvxpy.solver import QPX


def read(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Model:
    """Reduce `problem` to a QP, or raise an error that names what stands in the way."""
    refusals.check_model(problem)
    refusals.check_lists(problem, parameters, variables)
    rewriter, real = Rewriter(), Complex2Real()  # constants may be complex
    # CVXPY gives its own variables first values from those of an earlier solve, and can fail at it.
    earlier = [(variable, *_value_of(variable)) for variable in problem.variables()]
    try:
        for variable in problem.variables():
            variable.save_value(None)
        rewritten = rewriter.rewrite(real.apply(problem)[0] if real.accepts(problem) else problem)
        refusals.check_convexity(rewritten.cost, rewritten.constraints, problem.objective)
        linear = LinearModel(rewritten.cost, rewritten.constraints)
        program = _Program(linear, _expressions_to_read(rewritten, linear))
    except refusals.Refusal as refusal:
        raise refusal.explained(problem, rewriter.originals) from None
    finally:
        for variable, value, is_sparse in earlier:
            variable.save_value(value, is_sparse)

    sources = program.sources
    listed = tuple(_describe(parameter, sources) for parameter in parameters)
    for parameter, own in zip(parameters, listed, strict=True):
        program.bind(parameter, own.block)
    _bind_computed(program, rewritten.computed)
    P, cost, rows = _put_back(program, linear)

    stand_ins = [each.variable for each in linear.factors.values()]
    stand_ins += [each.variable for each in linear.quadratics]
    columns = np.setdiff1d(np.arange(program.n), program.columns(stand_ins))
    kept = np.setdiff1d(np.arange(program.m), program.rows_read)
    results = _results(problem, program, np.concatenate([columns, program.n + kept]), rewritten)
    named = np.zeros(len(columns) + len(kept), bool)
    for result in results.values():
        named[result.selection.column] = True

    # CVXPY's rows say that Fx + g is 0, or at least 0.
    equal, constant = kept < program.equalities, np.array([program.n])
    rows, P = rows[kept] * np.where(equal, 1.0, -1.0), P[columns].columns(columns)
    form = Form(
        P=P + P.T,
        q=cost[columns],
        C=rows.columns(columns),
        d=-rows.columns(constant),
        penalty=sources.zeros(len(kept)),
        kind=np.where(equal, Kind.EQUAL, Kind.AT_MOST),
        added_variable=~named[: len(columns)],
        added_row=~named[len(columns) :],
    )
    return Model(
        form,
        cost[constant],
        listed,
        tuple(results[variable.id] for variable in variables),
        tuple(results[each.dual_variables[0].id] for each in problem.constraints),
        -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0,
        rewritten.norm and stack([program.entries(each) for each in rewritten.norm]),
        len(sources.derived),
    )


def _value_of(variable: Any) -> tuple[Any, bool]:
    is_sparse = variable.sparse_idx is not None
    return variable.value_sparse if is_sparse else variable.value, is_sparse


def _expressions_to_read(rewritten: Rewritten, linear: LinearModel) -> list[Any]:
    forms = [each.form for each in linear.quadratics]
    return [
        *(operand for each in rewritten.computed for operand in each.operands),
        *(each.value for each in linear.factors.values()),
        *(form.args[0] for form in forms),  # a variable that stands nowhere else must get columns
        *(form.P for form in forms if form.P.parameters()),
        *rewritten.dual_factors.values(),
        *(rewritten.norm or ()),
    ]


class _Reader(QPX):
    """Ends CVXPY's reductions before it puts in the parameters' values."""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {cp.settings.PARAM_PROB: problem}, {}


class _Program:
    """CVXPY's matrices of a linear model, and of further expressions, which it takes for rows.

    Each matrix has a column for each of the `n` entries of x, and a last one for the constant.
    """

    def __init__(self, linear: LinearModel, expressions: list[Any]) -> None:
        self._extra = {id(each): cp.Zero(each) for each in expressions}
        constraints = [*linear.constraints, *self._extra.values()]
        problem = cp.Problem(cp.Minimize(linear.cost), constraints)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Defaulting to the SCIPY backend")
            data, chain, _ = problem.get_problem_data(_Reader(), enforce_dpp=True)
        self._program = program = data[cp.settings.PARAM_PROB]
        self._parameter_ids = chain.compose_param_id_map()
        self._variable_ids = chain.compose_var_id_map()
        self._constraint_ids = chain.compose_constr_id_map()
        self.n, self.m = program.x.size, program.constr_size
        self.equalities = program.cone_dims.zero
        ends = np.cumsum([each.size for each in program.constraints], dtype=int)
        self._ends = {each.id: end for each, end in zip(program.constraints, ends, strict=True)}
        self.rows_read = _joined([self.rows_of(each) for each in self._extra.values()])

        # These two have CVXPY's numbers for sources, in which its constant comes last.
        self.sources, self._source_of = Sources(), np.zeros(program.total_param_size + 1, np.int64)
        self._rows = self._unfold(program.A, (self.m, self.n + 1))
        self._cost = self._unfold(program.q, (self.n + 1, 1))

    def _unfold(self, tensor: Any, shape: tuple[int, int]) -> Affine:
        """CVXPY stores a matrix column by column, in one column for each of its parameters."""
        if tensor is None or 0 in shape:
            return self.sources.zeros(*shape)
        terms = scipy.sparse.coo_array(tensor)
        column, row = np.divmod(terms.row, shape[0])
        return Affine(self.sources, shape, row, column, terms.col, terms.data)

    def bind(self, parameter: Any, block: int) -> None:
        """Say which sources a parameter is, before reading anything that it is part of."""
        stored = self._parameter_ids.get(parameter.id, [parameter.id])[0]
        if (first := self._program.param_id_to_col.get(stored)) is not None:
            numbers = self.sources.numbers(block).reshape(parameter.shape)
            numbers = np.ravel(attributes.lower_value(parameter, numbers), order="F")
            self._source_of[first : first + numbers.size] = numbers

    def _bound(self, terms: Affine) -> Affine:
        source = self._source_of[terms.source]
        return Affine(self.sources, terms.shape, terms.row, terms.column, source, terms.weight)

    def cost(self) -> Affine:
        return self._bound(self._cost)

    def rows(self) -> Affine:
        return self._bound(self._rows)

    def rows_of(self, constraint: Any) -> np.ndarray:
        """The row of each entry, row by row. None has one if CVXPY dropped the constraint."""
        end = self._ends.get(self._constraint_ids.get(constraint.id, constraint.id))
        if end is None:
            return np.zeros(0, int)
        return np.arange(end - constraint.size, end).reshape(constraint.shape, order="F").ravel()

    def rows_of_expression(self, expression: Any) -> np.ndarray:
        return self.rows_of(self._extra[id(expression)])

    def entries(self, expression: Any) -> Affine:
        """Those of an expression with no variables, row by row, as a column."""
        terms = self._bound(self._rows[self.rows_of_expression(expression)])
        assert (terms.column == self.n).all()
        return terms.moved((expression.size, 1), terms.row, 0)

    def places(self, variable: Any) -> np.ndarray:
        """The column of each entry, in the variable's shape. It is -1 for an entry that is 0."""
        stored = self._variable_ids.get(variable.id, [variable.id])[0]
        if (first := self._program.var_id_to_col.get(stored)) is None:
            return np.full(variable.shape, -1)
        reduced = self._program.id_to_var[stored]
        places = (first + 1.0 + np.arange(reduced.size)).reshape(reduced.shape, order="F")
        places = attributes.recover_value_for_leaf(variable, places, project=False)
        places = places.toarray() if scipy.sparse.issparse(places) else np.asarray(places)
        return places.astype(np.int64) - 1

    def columns(self, variables: Sequence[Any], order: Any = "C") -> np.ndarray:
        return _joined([self.places(each).ravel(order) for each in variables])


def _joined(numbers: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *numbers])


def _describe(parameter: Any, sources: Sources) -> Parameter:
    symmetric = bool(attributes.attributes_present([parameter], attributes.SYMMETRIC_ATTRIBUTES))
    negative = parameter.is_nonpos() or parameter.attributes["NSD"]
    sign = -1 if negative else int(parameter.is_nonneg())
    return Parameter(
        parameter.name(), parameter.shape, symmetric, sign, sources.add(parameter.size)
    )


def _bind_computed(program: _Program, computed: Sequence[Computed]) -> None:
    """What a model writes several times, such as at each stage, gets one block."""
    blocks: dict[Any, int] = {}
    for parameter, name, operands in computed:
        columns = tuple(map(program.entries, operands))
        shapes = tuple(operand.shape for operand in operands)
        terms = (part.tobytes() for c in columns for part in (c.row, c.source, c.weight))
        if (key := (name, shapes, *terms)) not in blocks:
            blocks[key] = program.sources.add(parameter.size, Function(name, columns, shapes))
        program.bind(parameter, blocks[key])


def _put_back(program: _Program, linear: LinearModel) -> tuple[Affine, Affine, Affine]:
    """M, c and the rows, for the cost x'Mx + c'[x; 1], with no term in a variable that stood in."""
    rows, size, sources = program.rows(), program.n + 1, program.sources
    levels = defaultdict(list)
    for factor in linear.factors.values():
        levels[factor.depth].append(factor)
    values, known = sources.zeros(size, size), np.zeros(size, bool)

    def substituted(matrix: Affine) -> Affine:
        # Three products, so that a constant that is batched leaves a shared matrix shared.
        fixed, last = values.source == 0, values.column == program.n
        parts = (values.only(part) for part in (fixed, ~fixed & last, ~fixed & ~last))
        factors = matrix.only(known[matrix.column])
        return sum((factors @ part for part in parts), matrix.only(~known[matrix.column]))

    for _, factors in sorted(levels.items()):
        own = _joined([program.rows_of_expression(each.value) for each in factors])
        columns = program.columns([each.variable for each in factors])
        values += substituted(rows[own]).placed(columns, size)
        known[columns] = True
    cost = program.cost()
    if levels:
        rows = substituted(rows.only(~np.isin(rows.row, program.rows_read)))
        cost = substituted(cost.T).T
    return _quadratic_terms(program, linear, cost), cost, rows


def _quadratic_terms(program: _Program, linear: LinearModel, cost: Affine) -> Affine:
    """The sum of each quadratic form's matrix times its weight, which is its variable's cost."""
    sources, n = program.sources, program.n
    weights, matrices = [], []
    for variable, form in linear.quadratics:
        columns, own = program.columns([form.args[0]], "F"), program.columns([variable], "F")
        if form.block_indices is not None:  # squares that are summed along an axis
            own = np.repeat(own, [len(block) for block in form.block_indices])
            own = own[np.argsort(np.concatenate(form.block_indices))]
        if form.P.parameters():
            matrix = program.entries(form.P)
            matrix = matrix.moved(form.P.shape, *np.divmod(matrix.row, len(columns)))
        else:
            matrix = sources.constant(form.P.value)
        weights.append((columns, np.broadcast_to(own, columns.shape)))
        matrices.append(matrix.moved((len(columns), n), matrix.row, columns[matrix.column]))
    if not matrices:
        return sources.zeros(n, n)
    columns, own = map(_joined, zip(*weights, strict=True))
    weight = cost[own]
    return weight.moved((n, len(own)), columns[weight.row], weight.row) @ stack(matrices)


def _results(
    problem: Any, program: _Program, kept: np.ndarray, rewritten: Rewritten
) -> dict[int, Result]:
    """The model's variables and duals by id, from the `kept` entries of [x; multipliers]."""

    def select(shape: tuple[int, ...], places: np.ndarray) -> Result:
        rows, size = np.flatnonzero(places >= 0), (int(np.prod(shape)), len(kept))
        columns = np.searchsorted(kept, places[rows])
        return Result(shape, Affine(program.sources, size, rows, columns, 0, 1.0))

    results = {each.id: select(each.shape, program.columns([each])) for each in problem.variables()}
    for constraint in problem.constraints:
        shape, selection = select(constraint.shape, program.n + program.rows_of(constraint))
        if (expression := rewritten.dual_factors.get(constraint.id)) is not None:
            factor = program.entries(expression)
            selection = factor.moved(selection.shape, factor.row, selection.column[factor.row])
        results[constraint.dual_variables[0].id] = Result(shape, selection)
    return results
