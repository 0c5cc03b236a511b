"""One problem at a time, as a control loop or a script solves them.

    python -m benchmarks.single

Each solver is called from Python in the same way. The kernels are in the cache on disk.
"""

from functools import partial

import daqp
import numpy as np
import piqp
import qpsolvers

import qpx
from benchmarks import datasets, workloads
from benchmarks.timing import best_times, figure, print_table, seconds

STEPS = 30


def members(batch):
    return [[np.array(part[k]) for part in batch[:4]] for k in range(STEPS)]


def each(call, problems):
    return lambda: [call(*problem) for problem in problems]


def control_loop(problems, *, warm):
    """A `Solver` that is given only the parts that change."""
    names = [
        (name, k) for k, name in enumerate("PqGh") if (problems[0][k] != problems[-1][k]).any()
    ]
    steps = [{name: problem[k] for name, k in names} for problem in problems]
    solve = qpx.Solver(qpx.Problem(*problems[0])).solve

    def run():
        solution = None
        for step in steps:
            solution = solve(warm_start=solution if warm else None, **step)

    return run


def real_sets():
    qpx.interfaces.qpsolvers.register()
    rows = {}
    for name in datasets.IK + datasets.MPC:
        problems = members(datasets.real_batch(name))
        calls = {
            "`qpx.solve`": each(qpx.solve, problems),
            "`Solver`": control_loop(problems, warm=False),
            "`Solver`, warm": control_loop(problems, warm=True),
            "`daqp.solve`": each(daqp.solve, problems),
            "qpsolvers, qpx": each(partial(qpsolvers.solve_qp, solver="qpx"), problems),
            "qpsolvers, DAQP": each(partial(qpsolvers.solve_qp, solver="daqp"), problems),
        }
        for call in calls.values():
            call()
        times = best_times(calls, turn=0.02)
        rows[f"{name} ({len(problems[0][1])})"] = {
            label: figure(1e6 * time / STEPS) for label, time in times.items()
        }
    print_table("µs a call", rows)


def with_piqp(P, q, G, h):
    solver = piqp.DenseSolver()
    solver.setup(P, q, None, None, G, None, h)
    solver.solve()


def new_shapes():
    """Each shape is solved once, and has never been seen."""
    times = []
    for n in range(3, 61):
        problem = [np.array(part[0]) for part in workloads.random(n, 2 * n + 1, 1)[:4]]
        times.append([seconds(partial(call, *problem)) for call in (qpx.solve, with_piqp)])
    ours, theirs = np.exp(np.log(times[1:]).mean(axis=0))  # the first loads both solvers
    cells = {"`qpx.solve`": figure(1e6 * ours), "PIQP, set-up and solve": figure(1e6 * theirs)}
    print_table("µs, geometric mean", {"A new shape, n from 4 to 60": cells})


if __name__ == "__main__":
    if datasets.ROOT.is_dir():
        real_sets()
    new_shapes()
