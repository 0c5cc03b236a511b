"""Nonconvex box QPs: 256 starts of potential reduction against 100 starts of L-BFGS-B.

    python -m benchmarks.boxqp [--no-fuse]

The published set has n up to 60. Larger instances are drawn in the same way, and there the
best value that either solver finds, or qpx with 16 times the starts, stands in for the optimum.
"""

import argparse
import csv
import time
from itertools import groupby

import numpy as np
from scipy.optimize import Bounds, minimize

import qpx
from benchmarks.datasets import ROOT

OUR_STARTS, PEER_STARTS, TOLERANCE = 256, 100, 1e-6


def published():
    """The 54 problems as minimisations, each with its global minimum."""
    with open(ROOT / "boxqp" / "optima.csv", newline="") as file:
        for row in csv.DictReader(file):
            numbers = np.array((ROOT / "boxqp" / f"{row['name']}.in").read_text().split(), float)
            n = int(numbers[0])
            c, Q = numbers[1 : n + 1], numbers[n + 1 :].reshape(n, n)
            yield qpx.Problem(-Q, -c, lb=0, ub=1), -float(row["published_maximum"])


def drawn(n, density, seed):
    """Integer entries up to 50 in P and up to 100 in q."""
    rng = np.random.default_rng([n, seed])
    upper = np.triu(rng.integers(-50, 51, (n, n)) * (rng.random((n, n)) < density))
    P, q = upper + np.triu(upper, 1).T, rng.integers(-100, 101, n)
    return qpx.Problem(P.astype(float), q.astype(float), lb=0, ub=1)


def peer_minimum(problem):
    def value_and_gradient(x):
        Px = problem.P @ x
        return x @ (0.5 * Px + problem.q), Px + problem.q

    box = Bounds(problem.lb, problem.ub)
    return min(
        minimize(value_and_gradient, x, jac=True, method="L-BFGS-B", bounds=box).fun
        for x in np.random.default_rng(0).random((PEER_STARTS, problem.n))
    )


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--no-fuse", action="store_true", help="use NumPy's array path")
    fuse = False if parser.parse_args().no_fuse else None

    def solve(problem, times=1, seed=0):
        options = {"starts": times * OUR_STARTS, "seed": seed, "fuse": fuse}
        return qpx.solve(problem, method="potential-reduction", **options)

    larger = [
        (drawn(n, density, seed), None)
        for n in (80, 100, 125)
        for seed, density in enumerate([0.25, 0.5, 0.75] * 2)
    ]
    print(
        "| n | Problems | qpx reaches | L-BFGS-B reaches | qpx, ms | L-BFGS-B, ms | "
        "Lower bound below by |"
    )
    print("|---" * 7 + "|")
    for n, group in groupby([*published(), *larger], key=lambda case: case[0].n):
        cases, rows = list(group), []
        solve(cases[0][0])  # compiles
        for problem, optimum in cases:
            ours, our_time = timed(solve, problem)
            theirs, their_time = timed(peer_minimum, problem)
            best = optimum or min(ours.objective, theirs, solve(problem, 16, seed=1).objective)
            goal = best + TOLERANCE * abs(best)
            reached = ours.solved and ours.objective <= goal
            gap = (best - ours.lower_bound) / abs(best)
            rows.append((reached, theirs <= goal, our_time, their_time, gap))
        reached, peer_reached, our_time, their_time, gap = np.array(rows, float).T
        print(
            f"| {n} | {len(cases)} | {reached.sum():.0f} | {peer_reached.sum():.0f} | "
            f"{1e3 * our_time.mean():.1f} | {1e3 * their_time.mean():.0f} | "
            f"{np.median(gap):.0%} |"
        )


if __name__ == "__main__":
    main()
