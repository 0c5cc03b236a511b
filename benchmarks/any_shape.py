"""What kernels for any shape cost: in a batch, as it grows, and on the first call of a machine.

python -m benchmarks.any_shape [batches] [growth] [first]
"""

import sys
import tempfile
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import count

import jax
import numpy as np

import qpx
from benchmarks import workloads
from benchmarks.situations import in_new_process
from benchmarks.timing import best_times, figure, print_table
from qpx_backends.tree import tree_map

SHAPES = {(6, 24): 1200, (10, 20): 1200, (16, 32): 600, (32, 64): 240, (100, 200): 16}
COUNTS = (1, 2, 3, 4, 5, 8, 9, 12, 16, 17, 24, 32, 48, 63, 64, 65, 128, 256)


def with_new_limits(problem):
    """Each call has a tolerance and a limit that no call has had."""
    calls = count(10**4)
    return lambda: qpx.solve(problem, eps_abs=1e-9 + 1e-9 / (k := next(calls)), max_iter=k)


def batches():
    rows = {}
    for (n, m), members in SHAPES.items():
        problem = workloads.random(n, m, members)
        calls = {
            "fixed sizes": partial(qpx.solve, problem, fuse=True),
            "any shape": partial(qpx.solve, problem),
            "new limits": with_new_limits(problem),
        }
        for call in calls.values():
            call()
        fixed, *others = best_times(calls, rounds=10, turn=0.01).values()
        rows[f"random ({n}, {m})"] = {
            "fixed sizes, µs a problem": figure(1e6 * fixed / members),
            "any shape, times that": f"{others[0] / fixed:.2f}",
            "and a new tolerance and limit": f"{others[1] / fixed:.2f}",
        }
    print_table("A batch from NumPy", rows)


def growth():
    libraries = {"NumPy": np.asarray, "JAX": jax.numpy.asarray}
    if find_spec("torch"):
        libraries["torch"] = import_module("torch").asarray
    rows = {}
    for n in (10, 40):
        whole = workloads.random(n, 2 * n, max(COUNTS))
        for name, convert in libraries.items():
            calls = {}
            for members in COUNTS:
                part = tree_map(lambda part, k=members, to=convert: to(part[:k]), whole)
                calls[members] = lambda part=part: jax.block_until_ready(qpx.solve(part))
                calls[members]()
            times = np.array(list(best_times(calls, rounds=10, turn=0.001).values()))
            shown = {str(k): figure(1e6 * times[COUNTS.index(k)]) for k in (1, 2, 8, 63, 64, 256)}
            fall = 1 - (times / np.maximum.accumulate(times)).min()
            rows[f"{name}, n = {n}"] = shown | {"largest fall": f"{fall:.0%}"}
    print_table("µs a call, by members", rows)


def first():
    script = """
        from time import perf_counter
        import qpx
        from benchmarks.workloads import random
        problem = random(8, 16, {members})
        start = perf_counter()
        qpx.solve(problem, **{options})
        print(perf_counter() - start)
    """
    cases = {
        "One problem": (1, {}),
        "A batch": (100, {}),
        "One that needs both stages": (1, {"eps_abs": 1e-300, "eps_rel": 0}),
    }
    rows = {}
    for name, (members, options) in cases.items():
        text = script.format(members=members, options=options)
        with tempfile.TemporaryDirectory() as cache:
            times = [in_new_process(text, cache) for _ in range(2)]
        rows[name] = {"empty cache": f"{times[0]:.2f}", "in the next process": f"{times[1]:.3f}"}
    print_table("Seconds of the first call", rows)


if __name__ == "__main__":
    for table in (batches, growth, first):
        if table.__name__ in (sys.argv[1:] or [table.__name__]):
            table()
