"""Time a CVXPY layer's value and gradient beside cvxpylayers. Run: python -m benchmarks.layers

It needs torch, cvxpylayers and moreau. All is in float64, and the gradient is taken for every
parameter. The error of x is the worst of the batch, against CVXPY with Clarabel at 1e-12. That of
the gradient is of the first members, along one random direction, relative to central differences
of the same. A time whose x is far off is marked "wrong x", and is not compared with ours.
"""

import argparse
import warnings
from functools import partial

import cvxpy as cp
import jax
import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.jax import CvxpyLayer as JaxLayer
from cvxpylayers.torch import CvxpyLayer as TorchLayer

from benchmarks.timing import best_times, figure, print_table
from qpx.interfaces.cvxpy import Layer

CHECKED = 4  # members whose gradients are compared with CVXPY's
WRONG = 1e-2  # an error of x that no tolerance explains; x is of order 1
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def sparsemax(rng, batch):
    x, y = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == 1, x >= 0, x <= 1])
    return problem, x, {y: rng.standard_normal((batch, 20)) / 2}


def trading(rng, batch, n=15):
    w, gain, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    root, fees, trade = cp.Parameter((n, n)), cp.Parameter(n, nonneg=True), cp.Variable(n)
    utility = gain @ w - cp.sum_squares(root @ w) - fees @ cp.abs(trade)
    problem = cp.Problem(cp.Maximize(utility), [w == held + trade, cp.sum(w) == 1, w >= 0])
    values = {
        gain: 0.05 * rng.standard_normal((batch, n)),
        held: rng.dirichlet(np.ones(n), batch),
        root: 0.4 * np.eye(n) + 0.05 * rng.standard_normal((n, n)),
        fees: rng.uniform(0.005, 0.02, n),
    }
    return problem, w, values


def control(rng, batch, learnt, horizon=20):
    """Two masses on springs, with a force on each. `learnt` is "cost" or "dynamics"."""
    springs = np.array([[-2.0, 1.0], [1.0, -2.0]])
    A = np.block([[np.eye(2), 0.2 * np.eye(2)], [0.2 * springs, 0.95 * np.eye(2)]])
    B = np.vstack([np.zeros((2, 2)), 0.2 * np.eye(2)])
    x, u, start = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 2)), cp.Parameter(4)
    values, root = {start: rng.standard_normal((batch, 4))}, np.diag([1.0, 1.0, 0.5, 0.5])
    if learnt == "cost":
        values[cp.Parameter((4, 4))] = root
        root = list(values)[-1]
    else:
        values |= {cp.Parameter(A.shape): A, cp.Parameter(B.shape): B}
        A, B = list(values)[-2:]
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1]
    cost = cp.sum_squares(x @ root) + 0.1 * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), constraints), u, values


MODELS = {
    "sparsemax": sparsemax,
    "trading": trading,
    "control": partial(control, learnt="cost"),
    "control, learnt dynamics": partial(control, learnt="dynamics"),
}
THEIR_SOLVERS = {
    "default": {},
    "moreau": {"solver": "MOREAU", "solver_args": {"solver": "ipm"}},
    "moreau, active set": {"solver": "MOREAU", "solver_args": {"solver": "active_set"}},
}


def in_torch(layer, values, weights):
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    weights = torch.tensor(weights)

    def step():
        (x,) = layer(*tensors)
        return x.detach(), torch.autograd.grad((x * weights).sum(), tensors)

    return step


def in_jax(layer, values, weights):
    def loss(*arrays):
        (x,) = layer(*arrays)
        return (x * weights).sum(), x

    compiled = jax.jit(jax.value_and_grad(loss, range(len(values)), has_aux=True))
    arrays = list(map(jax.numpy.asarray, values))

    def step():
        (_, x), gradients = jax.block_until_ready(compiled(*arrays))
        return x, gradients

    return step


def reference(problem, variable, values, members):
    """The first members' solutions, from CVXPY."""
    found = []
    for member in range(members):
        for parameter, value in values.items():
            parameter.value = value[member] if value.ndim > parameter.ndim else value
        problem.solve(cp.CLARABEL, **TIGHT)
        found.append(variable.value)
    return np.array(found)


def measure(model, batch, solvers):
    """Seconds a problem, and the errors of x and of the gradient, for each contender."""
    rng, step = np.random.default_rng(0), 1e-5
    problem, variable, values = model(rng, batch)
    weights = rng.standard_normal((batch, *variable.shape))
    weights[CHECKED:] *= 1e-12  # so that the gradient of a shared parameter is the checked members'
    direction = {parameter: rng.standard_normal(value.shape) for parameter, value in values.items()}
    x = reference(problem, variable, values, batch)
    behind, ahead = (
        reference(problem, variable, {p: v + t * direction[p] for p, v in values.items()}, CHECKED)
        for t in (-step, step)
    )
    slope = ((ahead - behind) * weights[:CHECKED]).sum() / (2 * step)

    def build(kind, **options):
        # cvxpylayers reorders what CVXPY has cached for a problem, so each layer needs its own.
        own = cp.Problem(problem.objective, problem.constraints)
        return kind(own, list(values), [variable], **options)

    ours, data = build(Layer), (list(values.values()), weights)
    steps = {"qpx, torch": in_torch(ours, *data), "qpx, JAX": in_jax(ours, *data)}
    for name in solvers:
        steps[f"{name}, torch"] = in_torch(build(TorchLayer, **THEIR_SOLVERS[name]), *data)
        if name != "default":  # which does not work under jit
            steps[f"{name}, JAX"] = in_jax(build(JaxLayer, **THEIR_SOLVERS[name]), *data)
    errors = {}
    for name, function in list(steps.items()):
        try:
            found, gradients = function()
        except Exception as error:
            if name.startswith("qpx"):
                raise
            print(f"{name} failed: {str(error).splitlines()[0]}")
            del steps[name]
            continue
        along = sum(np.vdot(a, b) for a, b in zip(gradients, direction.values(), strict=True))
        errors[name] = abs(np.asarray(found) - x).max(), abs(along / slope - 1)
    times = best_times(steps, rounds=3)
    return {name: (times[name] / batch, *errors[name]) for name in steps}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--solvers", nargs="+", choices=THEIR_SOLVERS, default=list(THEIR_SOLVERS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers' own
    # CVXPY 1.9.4 hands moreau x ≥ 0 apart from the other rows, and cvxpylayers 1.2 then loses it.
    MOREAU.DIR_CONE_KINDS = frozenset()
    times, errors = {}, {}
    for name in arguments.models:
        results = measure(MODELS[name], arguments.batch, arguments.solvers)
        right = {who: seconds for who, (seconds, x, _) in results.items() if x <= WRONG}
        times[name] = {
            who: figure(1e6 * seconds) + " (wrong x)" * (who not in right)
            for who, (seconds, _, _) in results.items()
        }
        errors[name] = {who: f"{x:.0e}, {slope:.0e}" for who, (_, x, slope) in results.items()}
        for library in ("torch", "JAX"):  # against their fastest solver in the same library
            own = {who: seconds for who, seconds in right.items() if who.endswith(library)}
            ours = own.pop(f"qpx, {library}", None)
            if ours and own:
                times[name][f"faster, {library}"] = f"{figure(min(own.values()) / ours)}×"
    print_table(f"µs a problem, batch of {arguments.batch}", times)
    print_table("error of x, of the gradient", errors)


if __name__ == "__main__":
    main()
