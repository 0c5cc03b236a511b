"""Time a loss and its gradient beside qpax, in float64. Run: python -m benchmarks.gradients"""

import argparse
from functools import partial

import daqp
import jax
import numpy as np
import qpax

import qpx
from benchmarks import contenders, workloads
from benchmarks.timing import best_times, figure, print_table

WITH_RESPECT_TO = {"q": 1, "P, q, G, h": (0, 1, 2, 3)}


def ours(P, q, G, h):
    return qpx.solve(P, q, G, h).x


def theirs(P, q, G, h):
    """With qpax's defaults: a tolerance of 1e-5, and a gradient smoothed by 1e-3."""
    return qpax.solve_qp_primal(P, q, G[:0], h[:0], G, h)


def exact_gradient(problem, weights):
    """Of weights'x with respect to q: a dense solve on the rows that DAQP gives a multiplier."""
    gradients = []
    for part, weight in zip(contenders.members(problem), weights, strict=True):
        x, _, _, info = daqp.solve(*contenders.daqp_arguments(part), primal_tol=1e-9)
        P, held = part["P"], part["G"][info["lam"] != 0]
        matrix = np.block([[P, held.T], [held, np.zeros((len(held), len(held)))]])
        gradients.append(-np.linalg.lstsq(matrix, np.r_[weight, 0 * held[:, 0]])[0][: len(x)])
    return np.array(gradients)


def measure(problem, solvers):
    """Microseconds a problem by (solver, with respect to), and each solver's gradient error."""
    weights = np.random.default_rng(0).standard_normal(problem.q.shape)
    arrays = jax.device_put((problem.P, problem.q, problem.G, problem.h))

    def loss(solve, *arrays):
        return (weights * jax.vmap(solve)(*arrays)).sum()

    def timed(function):
        compiled = jax.jit(function).lower(*arrays).compile()
        return lambda: jax.block_until_ready(compiled(*arrays))

    def fill(P, q, G, h):
        """The least that any gradient of the matrices costs: new arrays of their size."""
        return [jax.numpy.full(matrix.shape, q[0, 0]) for matrix in (P, G)]

    runs = {"solve": timed(partial(loss, ours)), "fill": timed(fill)}
    for name, solve in solvers.items():
        for label, argnums in WITH_RESPECT_TO.items():
            runs[name, label] = timed(jax.value_and_grad(partial(loss, solve), argnums))
    reference = exact_gradient(problem, weights)
    errors = {
        name: abs(runs[name, "q"]()[1] - reference).max() / abs(reference).max() for name in solvers
    }
    times = best_times(runs, rounds=10)
    return {key: 1e6 * best / len(weights) for key, best in times.items()}, errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", default=workloads.REAL, choices=workloads.REAL)
    parser.add_argument("--without-qpax", action="store_true", help="it takes most of the time")
    arguments = parser.parse_args()
    solvers = {"qpx": ours} if arguments.without_qpax else {"qpx": ours, "qpax": theirs}
    rows = {}
    for workload in arguments.workloads:
        times, errors = measure(workloads.real(workload), solvers)
        for label in WITH_RESPECT_TO:
            forward, both = times["solve"], times["qpx", label]
            cells = {
                "solve": figure(forward),
                "value and gradient": figure(both),
                "over solve": f"{figure(both / forward)}×",
            }
            if "qpax" in solvers:
                rival = times["qpax", label]
                cells |= {"qpax": figure(rival), "faster": f"{figure(rival / both)}×"}
            if label == "q":
                cells |= {f"error of {name}": f"{error:.0e}" for name, error in errors.items()}
            else:
                cells["filling P and G"] = figure(times["fill"])
            rows[f"{workload}: {label}"] = cells
    print(f"{contenders.cores()} cores")
    print_table("µs a problem", rows)


if __name__ == "__main__":
    main()
