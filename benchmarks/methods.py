"""Every method on the real sets that it can take: share solved, iterations and time.

    python -m benchmarks.methods

Tolerances and limits are the defaults, in float64. The robotics sets run as batches and the others
one by one, all timed after compiling. Times include the unsolved problems.
"""

from functools import partial

import numpy as np

import qpx
from benchmarks import boxqp, datasets, maros_meszaros
from benchmarks.timing import best_times, figure, print_table

CONVEX_METHODS = ("active-set", "interior-point", "barrier", "fixed-point", "ellipsoid")
MOST_VARIABLES = 20  # of the Maros-Meszaros problems, which are solved one by one


def cells(problems, **options):
    """One row of the table, for a list of problems or batches."""

    def solve(problem):
        solutions[id(problem)] = qpx.solve(problem, **options)

    solutions, seconds = {}, 0.0
    for problem in problems:
        seconds += best_times({"": partial(solve, problem)}, 2, turn=0.01)[""]  # the first compiles
    solved, iterations = (
        np.concatenate([np.ravel(getattr(each, name)) for each in solutions.values()])
        for name in ("solved", "iterations")
    )
    return {
        "Solved": f"{solved.sum()} of {solved.size}",
        "Median iterations": f"{np.median(iterations):,.0f}",
        "Most": f"{iterations.max():,}",
        "µs a problem": figure(1e6 * seconds / solved.size),
    }


def main():
    rows = {}
    for name in datasets.IK + datasets.MPC:
        batch = datasets.real_batch(name)
        for method in CONVEX_METHODS:
            rows[f"{name} ({batch.n}), `{method}`"] = cells([batch], method=method)
    small = map(maros_meszaros.load, maros_meszaros.optima())
    small = [problem for problem in small if problem.n <= MOST_VARIABLES]
    for method in CONVEX_METHODS:
        label = f"Maros-Meszaros (≤ {MOST_VARIABLES}), `{method}`"
        rows[label] = cells(small, method=method)
    boxes = [problem for problem, _ in boxqp.published()]
    label = f"BoxQP (≤ {max(box.n for box in boxes)}), `potential-reduction`"
    rows[label] = cells(boxes, method="potential-reduction")
    print_table("Set (variables), method", rows)


if __name__ == "__main__":
    main()
