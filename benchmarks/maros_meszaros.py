"""The dense Maros-Meszaros problems, beside PIQP, Clarabel and DAQP.

    python -m benchmarks.maros_meszaros [--jax] [NAME ...]

A problem counts at a tolerance if the solver says solved and its three residuals, recomputed here,
are below that tolerance in absolute terms. This is qpbenchmark's rule. At 1e-9 the rounding of sums
in float64 decides several problems, so the residuals are summed more exactly too.
"""

import argparse
import csv
import math
import time
from fractions import Fraction
from functools import partial
from itertools import product
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

import qpx
from benchmarks.datasets import ROOT
from benchmarks.timing import figure, print_table

FOLDER = ROOT / "maros_meszaros"
TOLERANCES = (1e-6, 1e-9)


def optima():
    """The published optimum of each problem, by name."""
    with open(FOLDER / "optima.csv", newline="") as file:
        return {row["name"]: float(row["published_optimum"]) for row in csv.DictReader(file)}


def sparse_parts(name, folder):
    """The parts, with each finite side of an inequality as a row of G; and the constant cost."""
    stored = scipy.io.loadmat(folder / f"{name}.mat", spmatrix=False)
    P, C = (scipy.sparse.csr_array(stored[key]).astype(float) for key in "PA")
    q, r, lower, upper = (stored[key].astype(float).ravel() for key in "qrlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    n = len(q)
    C, lb, ub, lower, upper = C[:-n], lower[-n:], upper[-n:], lower[:-n], upper[:-n]
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    G, h = scipy.sparse.vstack([C[above], -C[below]], "csr"), np.r_[upper[above], -lower[below]]
    parts = {"P": P, "q": q, "G": G, "h": h, "A": C[equal], "b": upper[equal], "lb": lb, "ub": ub}
    return parts, r[0]


def load(name):
    """One problem, with dense matrices."""
    parts, constant = sparse_parts(name, FOLDER)
    return qpx.Problem(**parts, offset=constant, sparse=False)


def residuals(problem, x, y, z, z_box):
    """The primal residual, the dual residual and the duality gap."""
    P, q, G, h, A, b, lb, ub = problem[:8]
    primal = np.concatenate([G @ x - h, abs(A @ x - b), lb - x, x - ub]).max(initial=0)
    dual = abs(P @ x + q + G.T @ z + A.T @ y + z_box).max()
    low, high = np.isfinite(lb), np.isfinite(ub)
    gap = x @ (P @ x) + q @ x + h @ z + b @ y
    gap = gap + lb[low] @ np.minimum(z_box[low], 0) + ub[high] @ np.maximum(z_box[high], 0)
    return primal, dual, abs(gap)


def exact_residuals(problem, *point):
    """The same in the widest dtype there is. A sum in float64 has rounding errors of its own.

    The gap's terms are as large as the objective, so even that is too narrow: it takes fractions.
    """
    parts = [np.asarray(part, np.longdouble) for part in (*problem[:8], *point)]
    primal, dual, gap = residuals(parts[:8], *parts[8:])
    if not np.isfinite(gap):
        return primal, dual, gap
    (P, q, _, h, _, b, lb, ub), (x, y, z, z_box) = problem[:8], point
    rows, columns = np.nonzero(P)
    terms = [(P[rows, columns], x[rows], x[columns]), (q, x), (h, z), (b, y)]
    for bound, side in [(lb, np.minimum), (ub, np.maximum)]:
        terms.append((bound[np.isfinite(bound)], side(z_box[np.isfinite(bound)], 0)))
    products = (factors for term in terms for factors in zip(*term, strict=True))
    return primal, dual, abs(float(sum(math.prod(map(Fraction, each)) for each in products)))


def with_qpx(problem, tolerance):
    solution = qpx.solve(problem, eps_abs=tolerance, eps_rel=0)
    return solution.solved, solution[:4]


def with_peer(name, settings, problem, tolerance):
    import qpsolvers

    parts = [part if part.size else None for part in problem[:8]]
    if name == "clarabel":
        parts = [scipy.sparse.csc_matrix(part) if np.ndim(part) == 2 else part for part in parts]
    found = qpsolvers.solve_problem(qpsolvers.Problem(*parts), name, **settings(tolerance))
    point = (found.x, found.y, found.z, found.z_box)
    return found.found, [np.zeros(0) if part is None else part for part in point]


def piqp_settings(t):
    gap = {"check_duality_gap": True, "eps_duality_gap_abs": t, "eps_duality_gap_rel": 0}
    return {"backend": "dense", "eps_abs": t, "eps_rel": 0, **gap}


SOLVERS = {
    "qpx, NumPy": with_qpx,
    "PIQP, dense": partial(with_peer, "piqp", piqp_settings),
    "Clarabel": partial(
        with_peer, "clarabel", lambda t: {"tol_feas": t, "tol_gap_abs": t, "tol_gap_rel": 0}
    ),
    "DAQP": partial(with_peer, "daqp", lambda t: {"primal_tol": t, "dual_tol": t}),
}


class Run(NamedTuple):
    solved: bool  # by the solver's own report
    counts: bool
    counts_exactly: bool  # with `exact_residuals`
    seconds: float  # the best of up to five runs within a second


def attempt(solver, problem, tolerance):
    times = []
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        solved, point = solver(problem, tolerance)
        times.append(time.perf_counter() - start)
    sums = residuals, exact_residuals
    counts = [bool(solved) and max(summed(problem, *point)) < tolerance for summed in sums]
    return Run(bool(solved), *counts, min(times))


def is_at_optimum(solution, optimum):
    """The published optima have 8 digits, and that of HS268 is off by 2e-6."""
    near = abs(solution.objective - optimum) <= max(1e-6 * abs(optimum), 1e-5)
    return bool(solution.solved and near)


def print_scores(problems):
    runs = {}
    for label, solver in SOLVERS.items():
        solver(next(iter(problems.values())), 1e-6)  # imports are not timed
        for t in TOLERANCES:
            runs[label, t] = {name: attempt(solver, each, t) for name, each in problems.items()}

    def cells(label):
        for t, exactly in product(TOLERANCES, (False, True)):
            own = runs[label, t].values()
            counted = sum(run.counts_exactly if exactly else run.counts for run in own)
            claimed = sum(run.solved for run in own)
            yield f"at {t:g}" + ", exact sums" * exactly, f"{counted} (+{claimed - counted})"
        for column, least in [("time over PIQP's", 0), ("the same, n > 128", 129)]:
            ours, piqp = runs[label, 1e-6], runs["PIQP, dense", 1e-6]
            if names := [name for name, each in problems.items() if each.n >= least]:
                ratio = geometric_mean(ours[name].seconds / piqp[name].seconds for name in names)
                yield column, figure(ratio)

    print_table(f"Of {len(problems)}", {label: dict(cells(label)) for label in SOLVERS})
    print("\n(+k) and *: reported as solved, but the sums disagree.")
    for t in TOLERANCES:
        ours = runs["qpx, NumPy", t].items()
        missed = [name + "*" * run.solved for name, run in ours if not run.counts]
        print(f"qpx misses at {t:g}: {', '.join(missed) or 'none'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jax", action="store_true", help="under jit too; each problem compiles")
    arguments, published = parser.parse_args(), optima()
    problems = {name: load(name) for name in arguments.names or published}
    paths = {"NumPy": qpx.solve}
    if arguments.jax:
        import jax

        jax.config.update("jax_enable_x64", True)
        # A new jit for each problem: a process cannot hold the code of them all.
        paths["JAX"] = lambda problem: jax.jit(partial(qpx.solve))(problem)
        paths["plain XLA"] = partial(qpx.solve, backend="jax", fuse=False)
    print_scores(problems)
    for label, solve in paths.items():
        count = sum(is_at_optimum(solve(each), published[name]) for name, each in problems.items())
        print(f"With default options on {label}, {count} are solved at the published optimum.")


if __name__ == "__main__":
    main()
