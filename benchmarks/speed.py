"""Time qpx's paths beside the peers, in float64. Run: python -m benchmarks.speed"""

import argparse
import os
import tempfile
from typing import NamedTuple

import numpy as np

from benchmarks import contenders
from benchmarks.contenders import matching
from benchmarks.timing import best_times, figure, print_table, seconds
from benchmarks.workloads import WORKLOADS

ACCURACY = 1e-6


class Result(NamedTuple):
    microseconds: float  # a problem
    error: float  # the largest of |x - reference| / (1 + |reference|), in the max-norm
    solved: float  # the share of members that the solver reports as solved
    start_up: float  # seconds that the first call takes beyond a later one


def measure(problem, chosen, rounds=5):
    """A `Result` for each contender. The reference is DAQP's solution, an exact vertex solve."""
    reference = np.array(contenders.daqp_loop(problem, primal_tol=1e-11)()[0])
    runs = {name: prepare(problem) for name, prepare in chosen.items()}
    first = {name: seconds(run) for name, run in runs.items()}
    results = {}
    for name, best in best_times(runs, rounds).items():
        x, solved = map(np.asarray, runs[name]())
        error = abs(x - reference).max(axis=1) / (1 + abs(reference).max(axis=1))
        results[name] = Result(1e6 * best / len(x), error.max(), solved.mean(), first[name] - best)
    return results


def leads(results):
    """How many times faster our paths are than the peers. A peer counts even if inaccurate."""
    time = {name: result.microseconds for name, result in results.items()}
    peers = [name for name in time if name in contenders.PEERS]
    if not peers:
        return {}
    fastest = min(peers, key=time.get)
    cells = {"fastest peer": fastest}
    for name in (name for name in contenders.OURS if name in time):
        rival = fastest if name.startswith("fused") else "qpax"
        if rival in time:
            column = name if name.startswith("fused") else f"{name} against qpax"
            cells[column] = f"{figure(time[rival] / time[name])}×"
    return cells


def report(table):
    def cells(show):
        return {row: {name: show(r) for name, r in found.items()} for row, found in table.items()}

    print_table(
        "µs a problem", cells(lambda r: figure(r.microseconds) + "†" * (not r.error <= ACCURACY))
    )
    print(f"\n† Some x is further than {ACCURACY:g} from the reference.")
    print_table("Times faster", {row: leads(found) for row, found in table.items()})
    print_table("Largest error", cells(lambda r: f"{r.error:.0e}"))
    print_table("Share solved", cells(lambda r: f"{r.solved:.1%}"))
    print_table("Compile time, s", cells(lambda r: f"{max(r.start_up, 0):.1f}"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--solvers", nargs="*", default=[""], help="parts of names")
    arguments = parser.parse_args()
    chosen = matching(contenders.OURS | contenders.PEERS | contenders.on_gpus(), arguments.solvers)
    print(f"{contenders.cores()} cores")
    with tempfile.TemporaryDirectory() as os.environ["QPX_CACHE_DIR"]:  # so that compiling shows
        workloads = matching(WORKLOADS, arguments.workloads)
        report({name: measure(make(), chosen) for name, make in workloads.items()})


if __name__ == "__main__":
    main()
