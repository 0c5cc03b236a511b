"""Time CVXPY models with qpx as their solver, beside Clarabel. Run: python -m benchmarks.interfaces

CVXPY has compiled each model before the clock starts, as when only parameters change.
"""

from functools import partial

import cvxpy as cp
import numpy as np

import qpx
from benchmarks.timing import best_times, figure, print_table


def control(rng, horizon, states=12, inputs=4):
    A = np.eye(states) + 0.1 * rng.standard_normal((states, states))
    A, B = A / abs(np.linalg.eigvals(A)).max(), rng.standard_normal((states, inputs))
    x, u = cp.Variable((horizon + 1, states)), cp.Variable((horizon, inputs))
    start = cp.Parameter(states, value=3 * rng.standard_normal(states))
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 0.5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), constraints)


def value_at_risk(rng, days=1000, assets=20):
    """The least conditional value at risk, written as PyPortfolioOpt writes it."""
    returns = 0.01 * (rng.standard_normal((days, assets)) + rng.standard_normal((days, 1)))
    w, level, excess = cp.Variable(assets), cp.Variable(), cp.Variable(days)
    constraints = [excess >= 0, returns @ w + level + excess >= 0, cp.sum(w) == 1, w >= 0, w <= 1]
    return cp.Problem(cp.Minimize(level + cp.sum(excess) / (0.05 * days)), constraints)


MODELS = {
    "control, 4 states, horizon 200": partial(control, horizon=200, states=4, inputs=2),
    "control, 12 states, horizon 200": partial(control, horizon=200),
    "CVaR, 20 assets, 1,000 days": value_at_risk,
}


def main():
    qpx.interfaces.cvxpy.register()
    rows = {}
    for name, model in MODELS.items():
        problems = {solver: model(np.random.default_rng(0)) for solver in ("QPX", "CLARABEL")}
        calls = {
            solver: partial(problem.solve, solver=solver, warm_start=False)
            for solver, problem in problems.items()
        }
        ours, theirs = (call() for call in calls.values())
        times = best_times(calls)
        rows[name] = {
            "qpx": figure(1e3 * times["QPX"]),
            "Clarabel": figure(1e3 * times["CLARABEL"]),
            "ratio": figure(times["QPX"] / times["CLARABEL"]),
            "objectives differ by": f"{abs(ours / theirs - 1):.0e}",
        }
    print_table("ms for `problem.solve`", rows)


if __name__ == "__main__":
    main()
