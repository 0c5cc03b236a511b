"""How tight `qpx.error_bound` is on the real sets, and what it costs beside the solve.

python -m benchmarks.error_bound
"""

import time

import numpy as np

import qpx
from benchmarks import datasets


def microseconds(function, problem, *arguments):
    """For each member, the best of five calls after one that compiles."""
    times = []
    for _ in range(6):
        start = time.perf_counter()
        function(problem, *arguments, fuse=True)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times[1:]) / problem.batch_shape[0]


def main():
    rng = np.random.default_rng(0)
    print(
        "| Set | Finite: tight, loose, float32 | Bound at the solution | "
        "Bound / error, noise 1e-6 | noise 1e-3 | noise 1e-1 | Bound, µs | Solve, µs |"
    )
    print("|---" * 8 + "|")
    for name in datasets.IK + datasets.MPC:
        problem = datasets.real_batch(name)
        tight = qpx.solve(problem, fuse=False)
        loose = qpx.solve(problem, method="interior-point", eps_abs=1e-2, eps_rel=1e-2, fuse=False)
        single = qpx.Problem(*(part.astype("float32") for part in problem[:4]))
        cases = [(problem, tight), (problem, loose), (single, tight.x.astype("float32"))]
        bounds = [qpx.error_bound(*case, fuse=False) for case in cases]
        cells = [name, ", ".join(f"{np.isfinite(bound).mean():.0%}" for bound in bounds)]
        cells.append(f"{np.median(bounds[0]):.0e}")
        for size in (1e-6, 1e-3, 1e-1):
            noise = size * rng.standard_normal(tight.x.shape)
            bound = qpx.error_bound(problem, tight.x + noise, fuse=False)
            cells.append(f"{np.median(bound / np.linalg.norm(noise, axis=-1)):.3g}")
        cells.append(f"{microseconds(qpx.error_bound, problem, tight):.1f}")
        cells.append(f"{microseconds(qpx.solve, problem):.1f}")
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
