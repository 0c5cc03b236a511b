"""Each kind of the corpus as a layer. Run: python -m benchmarks.corpus_layers

Every constant of a model becomes a parameter, down to its weights and divisors, so few of them are
DPP. It needs torch and Clarabel.

- x, the objective and the duals are compared with the corpus's reference: the answer of Clarabel or
  another peer, refined in long double. x counts where it is unique. Duals that differ may be as
  good, and pass if Clarabel finds the least value of their Lagrangian to be the optimum.
- The gradient for each parameter is compared with differences along a random direction, unless
  the slopes on the two sides disagree: many of these models are degenerate on purpose.
"""

import argparse
import sys
import warnings
from fnmatch import fnmatch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.atoms.affine.wraps import psd_wrap

from benchmarks.corpus import KINDS, Case, answer, reference
from qpx import Status
from qpx.interfaces.cvxpy import Layer

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
LIMITS = {"x": 1e-5, "objective": 1e-6, "duals": 1e-5, "gradient": 1e-3}
STEPS = np.array([1e-5, 1e-7, 1e-9])  # relative; the shorter ones are for data at a large level


def dense(value):
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)


def with_parameters(problem):
    """The same model, and the value of each parameter that has replaced a constant."""
    values, done = {}, {}

    def parameter(constant, **attributes):
        value = dense(constant.value)
        if sp.issparse(constant.value):
            attributes["sparsity"] = np.nonzero(value)
        if not attributes.get("PSD") and ((value >= 0).all() or (value <= 0).all()):
            attributes["nonneg" if (value >= 0).all() else "nonpos"] = True
        values[new := cp.Parameter(value.shape, **attributes)] = value
        return new

    def replaced(node):
        if id(node) not in done:
            if isinstance(node, psd_wrap):
                done[id(node)] = parameter(node, PSD=True)
            elif isinstance(node, cp.Constant) and node.size:
                done[id(node)] = parameter(node)
            else:
                done[id(node)] = node.copy(list(map(replaced, node.args))) if node.args else node
        return done[id(node)]

    constraints = [replaced(each) for each in problem.constraints]
    return cp.Problem(replaced(problem.objective), constraints), values


def flat(arrays):
    return np.concatenate([np.zeros(0), *(np.ravel(each, order="F") for each in arrays)])


def dual_gap(problem, found):
    """How far the Lagrangian falls near the layer's x, over the size of its terms."""
    sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    pairs = list(zip(problem.variables(), found.variables, strict=True))
    lagrangian, size = sense * problem.objective.expr, abs(found.objective)
    reach = 1e-2 * max(abs(flat(found.variables)).max(), 1)
    for constraint, dual in zip(problem.constraints, found.duals, strict=True):
        dual = dual if isinstance(constraint, cp.constraints.Equality) else dual.clip(0)
        lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
        size += abs(dual).sum() * reach
    near = [cp.abs(variable - value) <= reach for variable, value in pairs]
    for variable, _ in pairs:
        variable.value = None
    least = cp.Problem(cp.Minimize(lagrangian), near).solve(cp.CLARABEL, **TIGHT)
    return abs(sense * found.objective - least) / max(size, 1)


def gradient_error(layer, values, weights, rng):
    """The worst error for weights'x, and the number of parameters for which it has a slope."""

    def outputs(*given):
        result = layer.solve(*given)
        terms = [each * weight for each, weight in zip(result.variables, weights, strict=True)]
        return sum(each.reshape(*result.solved.shape, -1).sum(-1) for each in terms), result.solved

    weights = list(map(torch.tensor, weights))
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    centre, _ = outputs(*tensors)
    gradients = torch.autograd.grad(centre, tensors, materialize_grads=True)
    errors, centre = [], centre.item()
    for k, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        direction = value * rng.uniform(-1, 1, value.shape)
        if value.ndim == 2 and np.array_equal(value, value.T):  # stays semidefinite
            scales = rng.uniform(-1, 1, len(value))
            direction = value * (scales + scales[:, None])
        moved = torch.tensor(value + np.multiply.outer([-STEPS, STEPS], direction))
        with torch.no_grad():
            sides, solved = outputs(*tensors[:k], moved, *tensors[k + 1 :])
        behind, ahead = (sides.numpy() - centre) / [-STEPS, STEPS]
        size = np.maximum(abs(behind + ahead) / 2, 1)  # x is in units of its spread
        smooth = solved.numpy().all(axis=0) & (abs(ahead - behind) < LIMITS["gradient"] / 2 * size)
        if smooth.any():
            slope = np.vdot(gradient.numpy(), direction)
            errors.append((abs(slope - (behind + ahead) / 2) / size)[smooth].min())
    return max(errors, default=0.0), len(errors)


def check(kind, size, **options):
    """The status, whether it is right, and the errors."""
    case = Case(kind, size)
    problem = KINDS[kind].model(case.model.rng(), size)
    model, values = with_parameters(problem)
    layer = Layer(model, list(values), problem.variables(), **options)
    found, expected = layer.solve(*values.values()), reference(case.model).status
    status = Status(found.status).name
    if not (status == expected == "SOLVED"):
        return status, status == expected, {}, ""

    program, known = problem.get_problem_data(cp.OSQP)[0]["param_prob"], answer(case)
    places = [program.var_id_to_col[each.id] + np.arange(each.size) for each in problem.variables()]
    own, weights = np.concatenate(places), []
    miss = abs(flat(found.variables) - known.x[own]) - known.x_moves[own]
    errors = {"x": float((miss / known.scale[own])[known.unique[own]].max(initial=0))}

    for variable, place in zip(problem.variables(), places, strict=True):
        variable.value = known.x[place].astype(float).reshape(variable.shape, order="F")
        weights.append(known.weights[place].astype(float).reshape(variable.shape, order="F"))
    best = problem.objective.value
    errors["objective"] = abs(found.objective - best) / max(abs(best), 1)

    ends = np.cumsum([each.size for each in program.constraints], dtype=int)
    end_of = {each.id: end for each, end in zip(program.constraints, ends, strict=True)}
    duals = flat(
        known.w[end_of[each.id] - each.size : end_of[each.id]] for each in problem.constraints
    )
    miss = abs(flat(found.duals) - duals).max(initial=0)
    errors["duals"] = float(miss / max(abs(duals).max(initial=0), 1e-9))
    if errors["duals"] > LIMITS["duals"]:
        errors["duals"] = dual_gap(problem, found)

    rng = np.random.default_rng(0)
    errors["gradient"], smooth = gradient_error(layer, list(values.values()), weights, rng)
    right = all(errors[name] <= limit for name, limit in LIMITS.items())
    return status, right, errors, f"{smooth} of {len(values)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["*"], help="names, patterns or fields")
    parser.add_argument("--size", type=int, default=10)
    parser.add_argument("--fuse", action=argparse.BooleanOptionalAction)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # CVXPY's own
    chosen = [
        kind.name
        for kind in KINDS.values()
        if any(fnmatch(kind.name, each) or kind.field == each for each in arguments.kinds)
    ]
    columns, wrong = ["kind", "passes", "status", *LIMITS, "parameters with a slope"], []
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for kind in chosen:
        status, right, errors, smooth = check(kind, arguments.size, fuse=arguments.fuse)
        cells = [f"{errors[name]:.0e}" if errors else "" for name in LIMITS]
        print(
            "|",
            " | ".join([kind, "yes" if right else "NO", status, *cells, smooth]),
            "|",
            flush=True,
        )
        wrong += [kind] * (not right)
    print(f"\n{len(chosen) - len(wrong)} of {len(chosen)} kinds pass.", *wrong)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
