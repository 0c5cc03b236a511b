"""Which QP a layer solves, and the maps from the parameters to it and from its solution back."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qpx.engine.plan import ACTIVE_SET_UP_TO
from qpx.inputs import Sparse
from qpx.interfaces.cvxpy.affine import Affine, stack
from qpx.interfaces.cvxpy.canonical import Model, Parameter, Result
from qpx.interfaces.cvxpy.elimination import (
    Form,
    Kind,
    Point,
    Reduced,
    condense,
    drop_added,
    soften,
)
from qpx.interfaces.cvxpy.evaluation import Compiler, Evaluation, Map
from qpx_backends import registry
from qpx_backends.sparse import Pattern

# Substituting a row this short adds no more entries to a sparse problem than it removes.
_SHORT_ROW = 4
# Past this many variables, neither a dense factor nor the analysis that leads to one can pay.
_MOST_DENSE = 1500
# Eigenvalues of P, with its diagonal scaled to 1, between which it is neither singular nor well
# conditioned. Squaring a matrix into P would then lose digits that the larger problem keeps.
_ILL_CONDITIONED = (1e-13, 1e-8)
_WORTH_CONDENSING = 0.25  # the fraction of the variables that must go, if P is definite as it is
_ITERATIONS = 8  # of the interior-point method, as a rule
_SPARSE_ENTRY = 40  # the work for one entry in a sparse iteration, in dense multiplications


class Plan(NamedTuple):
    parts: dict[str, Map]  # the arguments of `qpx.solve`, or the values of the sparse ones
    patterns: dict[str, Sparse]  # with no values; empty if the problem is dense
    method: str  # in place of "auto"
    dependent: bool  # whether some equalities follow from the others
    solution_blocks: dict[str, int]  # the block of sources for each field of the `Solution`
    variables: Map  # all in one vector
    everything: Map  # the variables, then the duals, then the objective


def plan(model: Model, sparse: bool | None, soft: bool) -> Plan:
    """`soft` says whether the method takes soft rows."""
    compiler, sources = Compiler(model.form.q.sources), model.form.q.sources
    typical = partial(_value, compiler, _typical_inputs(model, compiler))
    routes = _routes(model.form, typical, sparse, soft)
    reduced, sparse, definite = min(routes, key=lambda route: route.cost)
    parts, solution_blocks, point = _arrange(reduced.form)
    dependent = "A" in parts and _are_dependent(typical(parts["A"]))
    patterns: dict[str, Sparse] = {}
    for name in ("P", "G", "A"):
        if sparse and name in parts:
            entries = parts[name].pattern
            patterns[name] = Sparse.on(Pattern(entries.row, entries.col, entries.shape), None)
            parts[name] = parts[name].entries()
    x, w, _ = reduced.restore(point)
    objective, w = _as_written(model, x, w)

    def pick(results: tuple[Result, ...]) -> Affine:
        nothing = sources.zeros(0, x.shape[0] + w.shape[0])
        return stack([nothing, *(result.selection for result in results)]) @ stack([x, w])

    variables = pick(model.variables)
    maps = {
        name: compiler.matrix(part)
        if name in ("P", "G", "A") and not sparse
        else compiler.vector(part)
        for name, part in parts.items()
    }
    everything = stack([variables, pick(model.duals), objective])
    method = "auto" if definite else "interior-point"
    return Plan(
        maps,
        patterns,
        method,
        dependent,
        solution_blocks,
        compiler.vector(variables),
        compiler.vector(everything),
    )


def _as_written(model: Model, x: Affine, w: Affine) -> tuple[Affine, Affine]:
    """The model's objective and multipliers, from the solution of its form."""
    form, sources = model.form, x.sources
    # From the model's own terms, since those of the reduced problem may cancel.
    value = x.T @ (form.P @ x * 0.5 + form.q) + model.offset
    if model.norm is None:
        return value * model.sense, w
    # The multipliers of a √value are those of the value, times a / 2√value. At an exact fit they
    # are 0. That is so if the residual is only the rounding of the rows that define it.
    scale, shift = model.norm[np.array([0])], model.norm[np.array([1])]
    defining = form.C[form.added_row]
    terms = sources.entrywise("multiply", defining.entries(), x[defining.pattern.col])
    slope = scale @ sources.entrywise("reciprocal_root", value, terms.T @ terms)
    return scale @ sources.entrywise("root", value) + shift, w @ slope * (model.sense / 2)


class _Route(NamedTuple):
    """One way to solve a model."""

    reduced: Reduced
    sparse: bool
    definite: bool = False  # whether the active-set method is to try first

    @property
    def cost(self) -> float:
        """Roughly, the multiplications for one member."""
        form = self.reduced.form
        n, counts = form.n, np.bincount(form.kind, minlength=len(Kind))
        if self.sparse:  # the power stands for fill: it gives n³/6 if P is dense
            entries = form.P.pattern.nnz / 2 + form.C.pattern.nnz + n + len(form.kind)
            return _ITERATIONS * (_SPARSE_ENTRY * entries + entries**1.5 / 2)
        rows = np.count_nonzero((form.C.row_counts() > 1) | (form.kind != Kind.AT_MOST))
        if not self.definite:
            return _ITERATIONS * n * (n * (n / 6 + rows / 2) + 12 * (n + rows))
        # A step for each equality, each soft row, and the inequalities that end up active.
        hard = counts[Kind.AT_MOST]
        steps = 1 + len(form.kind) - hard + min(n - counts[Kind.EQUAL], hard) / 2
        return steps * n * (3 * n + rows)


def _routes(
    form: Form, typical: Callable[[Affine], Any], sparse: bool | None, soft: bool
) -> Iterator[_Route]:
    """Those that the options allow and that could be the quickest; at least one."""
    start = soften(form) if soft else Reduced(form)
    presolved = start.then(drop_added(start.form, _SHORT_ROW))
    stored_sparsely = _Route(presolved, sparse=True)
    if sparse is not False:
        yield stored_sparsely
    if sparse:
        return
    yield _Route(presolved, sparse=False)
    defining = (presolved.form.kind == Kind.EQUAL) & presolved.form.added_row
    fewest = presolved.form.n - np.count_nonzero(presolved.form.kind == Kind.EQUAL)
    dense_is_slower = sparse is None and fewest**3 > max(stored_sparsely.cost, ACTIVE_SET_UP_TO**3)
    if dense_is_slower or presolved.form.n - np.count_nonzero(defining) > _MOST_DENSE:
        return
    full = presolved.then(drop_added(presolved.form, math.inf))
    if full.form.n > _MOST_DENSE:
        return
    P = typical(full.form.P).toarray()
    yield from (routes := _dense_routes(full, P))
    n, removable = full.form.n, np.count_nonzero(full.form.kind == Kind.EQUAL)
    needless = any(route.definite for route in routes) and removable < _WORTH_CONDENSING * n
    if removable and n - removable <= ACTIVE_SET_UP_TO and not needless:
        condensed = full.then(condense(full.form, P.diagonal()))
        yield from _dense_routes(condensed, typical(condensed.form.P).toarray())


def _dense_routes(reduced: Reduced, P: np.ndarray) -> list[_Route]:
    """The methods that suit a form whose P is typically this."""
    spectrum, (low, high) = _spectrum(P), _ILL_CONDITIONED
    if ((low < spectrum) & (spectrum < high)).any():
        return []
    definite = spectrum[0] > low and len(P) <= ACTIVE_SET_UP_TO
    return [_Route(reduced, False), *([_Route(reduced, False, True)] if definite else [])]


def typical_values(model: Model, rng: np.random.Generator | None = None) -> list[np.ndarray]:
    """A seeded value for each parameter."""
    rng = rng or np.random.default_rng(0)
    return [_typical(each, rng).reshape(each.shape) for each in model.parameters]


def _typical_inputs(model: Model, compiler: Compiler) -> Evaluation:
    rng, numpy, like = np.random.default_rng(0), registry.get("numpy"), np.zeros(1)
    pairs = zip(model.parameters, typical_values(model, rng), strict=True)
    blocks = {each.block: value.ravel() for each, value in pairs}
    evaluation = Evaluation(numpy, like, blocks)
    with numpy.computing(like):
        for block in map(compiler.block, list(model.offset.sources.derived)[: model.derived]):
            value = evaluation.block(block)
            usual = np.isfinite(value) & value.any()  # not so for √(1 - a), or max(1 - a, 0)
            evaluation.blocks[block] = np.where(usual, value, rng.uniform(0.5, 1.5, value.shape))
    return evaluation


def _value(compiler: Compiler, evaluation: Evaluation, matrix: Affine) -> Any:
    with evaluation.backend.computing(evaluation.like):
        values = compiler.vector(matrix.entries())(evaluation)
    return scipy.sparse.coo_array((values, matrix.pattern.coords), matrix.shape)


def _are_dependent(rows: Any) -> bool:
    """Whether the rows of a sparse matrix are, if they are few enough to tell."""
    if rows.shape[0] > _MOST_DENSE:
        return False
    return bool(_spectrum((rows @ rows.T).toarray())[0] < _ILL_CONDITIONED[0])


def _spectrum(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues of a symmetric matrix with its diagonal scaled to 1."""
    if not np.isfinite(matrix).all():
        return np.zeros(1)  # each call will report it
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) ** -0.5
    return np.linalg.eigvalsh(matrix * scale * scale[:, None])


def _typical(parameter: Parameter, rng: np.random.Generator) -> np.ndarray:
    """A value with no special structure, and well conditioned if it is a matrix."""
    shape = parameter.shape
    value = rng.uniform(0.5, 1.5, shape)
    if len(shape) > 1:
        if parameter.symmetric:
            value = value + value.mT
        elif not parameter.sign:
            value = rng.standard_normal(shape)
        value = value / (4 * max(shape) ** 0.5) + np.eye(shape[-2], shape[-1])
    return value * (parameter.sign or 1)


def _arrange(form: Form) -> tuple[dict[str, Affine], dict[str, int], Point]:
    """The parts of a `qpx.Problem`, and the form's solution in terms of that problem's."""
    sources, n, m = form.q.sources, form.n, len(form.kind)
    equal, soft = np.flatnonzero(form.kind == Kind.EQUAL), np.flatnonzero(form.kind > Kind.AT_MOST)
    bounds, sides = _pair_up(form)
    distance = np.where(form.kind[soft] == Kind.DISTANCE, soft, -1)
    upper, lower = np.concatenate([sides[0], soft]), np.concatenate([sides[1], distance])
    slopes = np.ones(m)  # by which a row is a multiple of the row, or the variable, that it limits
    slopes[sides[1][sides[1] >= 0]] = -1.0
    bounding = bounds[bounds >= 0]
    slopes[bounding] = form.C[bounding].weight
    limits = form.d * (1 / slopes)

    def limit(rows: np.ndarray, absent: float) -> Affine:
        present = np.flatnonzero(rows >= 0)
        rest = sources.constant(np.where(rows >= 0, 0.0, absent)[:, None])
        return limits[rows[present]].placed(present, len(rows)) + rest

    parts = {"P": form.P, "q": form.q}
    if len(equal):
        parts |= {"A": form.C[equal], "b": form.d[equal]}
    if len(upper):
        parts["G"] = form.C[upper]
    for name, rows in {"h": upper, "h_lower": lower, "ub": bounds[0], "lb": bounds[1]}.items():
        if (rows >= 0).any():
            parts[name] = limit(rows, math.inf if name in ("h", "ub") else -math.inf)
    if len(soft):
        hard = sources.constant(np.full((sides.shape[1], 1), math.inf))
        parts["soft"] = stack([hard, form.penalty[soft]])

    k = len(upper)
    sizes = {"x": n, "y": len(equal), "z": k, "z_box": n, "violation": k}
    solution_blocks = {name: sources.add(size) for name, size in sizes.items()}
    x, y, z, z_box, violation = map(sources.column, solution_blocks.values())
    z_above, z_box_above = (sources.positive_part(solution_blocks[name]) for name in ("z", "z_box"))
    w = y.placed(equal, m)
    for rows, values in [
        (sides[0], z_above),
        (sides[1], z - z_above),
        (bounds[0], z_box_above),
        (bounds[1], z_box - z_box_above),
    ]:
        present = np.flatnonzero(rows >= 0)
        w += values[present].placed(rows[present], m) * (1 / slopes)
    last = np.arange(k - len(soft), k)
    return (
        parts,
        solution_blocks,
        Point(x, w + z[last].placed(soft, m), violation[last].placed(soft, m)),
    )


def _pair_up(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The hard inequalities as bounds, (2, n), and as rows with two sides, (2, rows).

    Each array has the number of the upper row, then of the lower one, or -1 for none.
    """
    C, bounds = form.C, np.full((2, form.n), -1)
    starts = np.searchsorted(C.row, np.arange(len(form.kind) + 1))
    alike: dict[bytes, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for row in np.flatnonzero(form.kind == Kind.AT_MOST).tolist():
        terms = slice(starts[row], starts[row + 1])
        columns, sources, weights = C.column[terms], C.source[terms], C.weight[terms]
        side = int(len(weights) > 0 and weights[0] < 0)
        if len(weights) == 1 and sources[0] == 0 and bounds[side, columns[0]] < 0:
            bounds[side, columns[0]] = row
        else:
            key = columns.tobytes() + sources.tobytes() + (-weights if side else weights).tobytes()
            alike[key][side].append(row)
    pairs = [
        (first, second) if first >= 0 else (second, first)
        for rows in alike.values()
        for first, second in zip_longest(*rows, fillvalue=-1)
    ]
    return bounds, np.array(pairs, int).reshape(-1, 2).T
