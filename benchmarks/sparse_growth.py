"""How one sparse problem's time and memory grow. Run: python -m benchmarks.sparse_growth

Each problem gets a process of its own, so that its peak memory can be read (POSIX only).
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import qpx
from benchmarks.sparse_large import load
from benchmarks.sparse_workloads import masses
from benchmarks.timing import figure, print_table, seconds


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(case):
    qpx.solve(**masses(1, horizon=50)[0])  # imports and compiling are not counted
    parts = load(case)[0] if isinstance(case, str) else masses(1, horizon=case)[0]
    before, solve = peak_megabytes(), partial(qpx.solve, **parts)
    found = []
    first = seconds(lambda: found.append(solve()))
    return {
        "status": found[0].status_name,
        "iterations": str(found[0].iterations),
        "first call, ms": figure(1e3 * first),
        "later call, ms": figure(1e3 * seconds(solve)),
        "MB added": figure(peak_megabytes() - before),
        "MB in all": figure(peak_megabytes()),
    }


def main():
    cases = {f"horizon {horizon:,}": horizon for horizon in (100, 1000, 10000)} | {"BOYD2": "BOYD2"}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table("One problem", dict(zip(cases, pool.map(measure, cases.values()), strict=True)))


if __name__ == "__main__":
    main()
