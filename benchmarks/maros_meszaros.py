"""The dense Maros-Meszaros problems, beside PIQP, Clarabel and DAQP.

    python -m benchmarks.maros_meszaros [NAME ...]

A problem counts at a tolerance if the solver says solved and its three residuals, recomputed here,
are below that tolerance in absolute terms. This is qpbenchmark's rule.
"""

import csv
import sys
import time
from functools import partial
from statistics import geometric_mean

import numpy as np
import scipy.io
import scipy.sparse

import qpx
from benchmarks.datasets import ROOT

FOLDER = ROOT / "maros_meszaros"
TOLERANCES = (1e-6, 1e-9)


def optima():
    """The published optimum of each problem, by name."""
    with open(FOLDER / "optima.csv", newline="") as file:
        return {row["name"]: float(row["published_optimum"]) for row in csv.DictReader(file)}


def load(name):
    """One problem, with each finite side of an inequality as a row of Gx ≤ h."""
    stored = scipy.io.loadmat(FOLDER / f"{name}.mat")
    P, C = (stored[key].toarray().astype(float) for key in "PA")
    q, r, lower, upper = (stored[key].astype(float).ravel() for key in "qrlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    n = len(q)
    C, lb, ub, lower, upper = C[:-n], lower[-n:], upper[-n:], lower[:-n], upper[:-n]
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    G, h = np.vstack([C[above], -C[below]]), np.concatenate([upper[above], -lower[below]])
    return qpx.Problem(P, q, G, h, C[equal], upper[equal], lb, ub, offset=r[0])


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
    """The same in the widest dtype there is. A sum in float64 has rounding errors of its own."""
    parts = [np.asarray(part, np.longdouble) for part in (*problem[:8], *point)]
    return residuals(parts[:8], *parts[8:])


def with_qpx(problem, tolerance):
    solution = qpx.solve(problem, eps_abs=tolerance, eps_rel=0, fuse=False)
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


def attempt(solver, problem, tolerance):
    """Whether the problem counts, and the best time of up to five runs within a second."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        solved, point = solver(problem, tolerance)
        times.append(time.perf_counter() - start)
    return bool(solved) and max(residuals(problem, *point)) < tolerance, min(times)


def main(names):
    problems = {name: load(name) for name in names or optima()}
    counts, seconds, missed = {}, {}, []
    for label, solver in SOLVERS.items():
        for t in TOLERANCES:
            runs = {name: attempt(solver, problem, t) for name, problem in problems.items()}
            counts[label, t] = sum(counted for counted, _ in runs.values())
            seconds[label, t] = geometric_mean(elapsed for _, elapsed in runs.values())
            if solver is with_qpx:
                failed = [name for name, (counted, _) in runs.items() if not counted]
                missed.append(f"qpx misses at {t:g}: {', '.join(failed) or 'none'}.")
    print(f"| Of {len(problems)} | at 1e-6 | at 1e-9 | geometric-mean time at 1e-6 | over PIQP's |")
    print("|---|---|---|---|---|")
    for label in SOLVERS:
        loose, tight = (counts[label, t] for t in TOLERANCES)
        mean, reference = seconds[label, 1e-6], seconds["PIQP, dense", 1e-6]
        print(f"| {label} | {loose} | {tight} | {1e3 * mean:.2f} ms | {mean / reference:.2f} |")
    print("", *missed, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
