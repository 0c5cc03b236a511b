"""How tight `qpx.error_bound` is on the real sets, and what it costs beside the solve.

python -m benchmarks.error_bound
"""

from functools import partial

import numpy as np

import qpx
from benchmarks import datasets, sparse_workloads
from benchmarks.timing import best_times, figure, print_table
from qpx_backends.tree import tree_map

SPARSE = ("masses 6x30", "portfolio", "flow")


def measure(problem):
    """Medians over a batch. "Tight" is a default solve, and "loose" one to 1e-2."""
    rng, tight = np.random.default_rng(0), qpx.solve(problem)
    loose = qpx.solve(problem, method="interior-point", eps_abs=1e-2, eps_rel=1e-2)
    single = tree_map(lambda part: part.astype("float32"), (problem, tight.x))
    bounds = [qpx.error_bound(*case) for case in [(problem, tight), (problem, loose), single]]
    shares = ", ".join(f"{np.isfinite(bound).mean():.0%}" for bound in bounds)
    cells = {
        "finite: tight, loose, float32": shares,
        "at the solution": f"{np.median(bounds[0]):.0e}",
    }
    for size in (1e-6, 1e-3, 1e-1):
        noise = size * rng.standard_normal(tight.x.shape)
        ratio = qpx.error_bound(problem, tight.x + noise) / np.linalg.norm(noise, axis=-1)
        cells[f"over the error, noise {size:.0e}"] = f"{np.median(ratio):.3g}"
    runs = {"bound": partial(qpx.error_bound, problem, tight), "solve": partial(qpx.solve, problem)}
    times = best_times(runs, rounds=3)
    return cells | {
        f"{name}, µs": figure(1e6 * time / len(tight.x)) for name, time in times.items()
    }


def main():
    problems = {name: datasets.real_batch(name) for name in datasets.IK + datasets.MPC}
    for name in SPARSE:
        problems[f"{name}, sparse"] = sparse_workloads.batch_of(sparse_workloads.WORKLOADS[name]())
    print_table("error bound", {name: measure(problem) for name, problem in problems.items()})


if __name__ == "__main__":
    main()
