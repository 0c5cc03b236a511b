"""Which QP a layer solves, and the maps from the parameters to it and from its solution back."""

import math
from collections import defaultdict
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qpx.engine.options import ACTIVE_SET_UP_TO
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
_WORTH_CONDENSING = 0.25  # the share of the variables that must go, if P is definite as it is
_ITERATIONS = 12  # of the interior-point method, as a rule
_SPARSE_ENTRY = 40  # the work for one entry in a sparse iteration, in dense multiplications


class Plan(NamedTuple):
    parts: dict[str, Map]  # the arguments of `qpx.solve`, or the values of the sparse ones
    patterns: dict[str, Sparse]  # with no values; empty if the problem is dense
    answers: dict[str, int]  # the block of sources for each field of the `Solution`
    variables: Map  # all in one vector
    everything: Map  # the variables, then the duals, then the objective


def plan(model: Model, sparse: bool | None, soft: bool) -> Plan:
    """`soft` says whether the method takes soft rows."""
    compiler, sources = Compiler(model.form.q.sources), model.form.q.sources
    reduced, sparse = _choose(model, compiler, sparse, soft)
    parts, answers, point = _arrange(reduced.form)
    patterns = {}
    for name in ("P", "G", "A"):
        if sparse and name in parts:
            entries = parts[name].pattern
            patterns[name] = Sparse.on(Pattern(entries.row, entries.col, entries.shape), None)
            parts[name] = parts[name].entries()
    x, w, _ = reduced.restore(point)

    def pick(results: tuple[Result, ...]) -> Affine:
        nothing = sources.zeros(0, x.shape[0] + w.shape[0])
        return stack([nothing, *(result.selection for result in results)]) @ stack([x, w])

    # From the model's own terms, since those of the reduced problem may cancel.
    objective = (x.T @ (model.form.P @ x * 0.5 + model.form.q) + model.offset) * model.sense
    variables = pick(model.variables)
    maps = {
        name: compiler.matrix(part)
        if name in ("P", "G", "A") and not sparse
        else compiler.vector(part)
        for name, part in parts.items()
    }
    everything = stack([variables, pick(model.duals), objective])
    return Plan(maps, patterns, answers, compiler.vector(variables), compiler.vector(everything))


def _choose(
    model: Model, compiler: Compiler, sparse: bool | None, soft: bool
) -> tuple[Reduced, bool]:
    """The form that should be quickest to solve, and whether to store it sparsely."""
    numpy, rng = registry.get("numpy"), np.random.default_rng(0)
    typical = {each.block: _typical(each, rng).ravel() for each in model.parameters}

    def hessian(form: Form) -> np.ndarray:
        entries, like = form.P.pattern, np.zeros(1)
        with numpy.computing(like):
            values = compiler.vector(form.P.entries())(Evaluation(numpy, like, typical))
        return scipy.sparse.coo_array((values, entries.coords), entries.shape).toarray()

    start = soften(model.form) if soft else Reduced(model.form)
    lean = start.then(drop_added(start.form, _SHORT_ROW))
    equalities = lean.form.kind == Kind.EQUAL
    n_dense = lean.form.n - np.count_nonzero(equalities & lean.form.added_row)
    if sparse or (sparse is None and n_dense > _MOST_DENSE):
        return lean, True
    full = lean.then(drop_added(lean.form, math.inf))
    if full.form.n > _MOST_DENSE:
        return (full, False) if sparse is False else (lean, True)
    costs = [] if sparse is False else [(_sparse_cost(lean.form), lean, True)]
    costs.append((_dense_cost(lean.form, definite=False), lean, False))

    def consider(candidate: Reduced) -> bool:
        """Enter it, unless its P is ill conditioned, and say whether that is definite."""
        spectrum, (low, high) = _spectrum(hessian(candidate.form)), _ILL_CONDITIONED
        if not ((low < spectrum) & (spectrum < high)).any():
            costs.append((_dense_cost(candidate.form, spectrum[0] > low), candidate, False))
        return spectrum[0] > low

    n, removable = full.form.n, np.count_nonzero(full.form.kind == Kind.EQUAL)
    worthwhile = not consider(full) or removable >= _WORTH_CONDENSING * n
    if removable and worthwhile and n - removable <= ACTIVE_SET_UP_TO:
        consider(full.then(condense(full.form, hessian(full.form).diagonal())))
    return min(costs, key=lambda entry: entry[0])[1:]


def _typical(parameter: Parameter, rng: np.random.Generator) -> np.ndarray:
    """A value with no special structure, and well conditioned if it is a matrix."""
    shape = parameter.shape
    value = rng.uniform(0.5, 1.5, shape)
    if len(shape) > 1:
        if parameter.symmetric:
            value = value + value.mT
        elif not parameter.sign:
            value = rng.standard_normal(shape)
        value = value / (4 * max(shape) ** 0.5) + np.eye(*shape[-2:])
    return value * (parameter.sign or 1)


def _spectrum(P: np.ndarray) -> np.ndarray:
    if not np.isfinite(P).all():
        return np.zeros(1)  # every call will report it
    scale = np.where(P.diagonal() > 0, P.diagonal(), 1.0) ** -0.5
    return np.linalg.eigvalsh(P * scale * scale[:, None])


def _dense_cost(form: Form, definite: bool) -> float:
    """Roughly, the multiplications for one member."""
    n, equalities = form.n, np.count_nonzero(form.kind == Kind.EQUAL)
    rows = np.count_nonzero((form.C.row_counts() > 1) | (form.kind != Kind.AT_MOST))
    if definite and n <= ACTIVE_SET_UP_TO:
        steps = 1 + equalities + min(n - equalities, len(form.kind) - equalities) / 2
        return steps * n * (3 * n + rows)
    return _ITERATIONS * n * (n * (n / 6 + rows / 2) + 12 * (n + rows))


def _sparse_cost(form: Form) -> float:
    """The same. The power of the entries stands for fill: it gives n³/6 if P is dense."""
    entries = form.P.pattern.nnz / 2 + form.C.pattern.nnz + form.n + len(form.kind)
    return _ITERATIONS * (_SPARSE_ENTRY * entries + entries**1.5 / 2)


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
    answers = {name: sources.add(size) for name, size in sizes.items()}
    x, y, z, z_box, violation = map(sources.column, answers.values())
    z_above, z_box_above = (sources.positive_part(answers[name]) for name in ("z", "z_box"))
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
    return parts, answers, Point(x, w + z[last].placed(soft, m), violation[last].placed(soft, m))


def _pair_up(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The hard inequalities as bounds, (2, n), and as rows with two sides, (2, rows).

    Each array has the number of the upper row, then of the lower one, or -1 for none.
    """
    C, bounds = form.C, np.full((2, form.n), -1)
    starts = np.searchsorted(C.row, np.arange(len(form.kind) + 1))
    alike: dict[bytes, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for row in np.flatnonzero(form.kind == Kind.AT_MOST):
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
