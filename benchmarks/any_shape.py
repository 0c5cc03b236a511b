"""What kernels for any shape cost: in a batch, as it grows, and for serving any choice of parts.

python -m benchmarks.any_shape [batches] [growth] [generality]
"""

import sys
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import count

import jax
import numpy as np

import qpx
from benchmarks import workloads
from benchmarks.timing import best_times, figure, print_table, seconds
from qpx.engine.options import Options
from qpx.solving import locate, prepare
from qpx_backends.fused.cpu import kernels, launch
from qpx_backends.fused.signature import Signature
from qpx_backends.tree import leaves, tree_map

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


def generality():
    """The general kernel against one for any shape that knows its parts and what is shared."""
    qpx.backends.set_threads(1)
    counts = {(3, 6): 240, (6, 24): 240, (10, 20): 240, (16, 32): 120, (32, 64): 32, (100, 200): 8}
    problems = {f"random {shape}": workloads.random(*shape, k) for shape, k in counts.items()}
    rows = {}
    for name, apart in problems.items():
        shared = apart.replace(P=apart.P[0], G=apart.G[0], h=1 + abs(apart.h))
        alone = tree_map(lambda part: part[0], apart)
        cases = {"a batch": apart, "shared P and G": shared, "one problem": alone}
        rows[name] = {case: f"{_general_over_special(each):.2f}" for case, each in cases.items()}
    qpx.backends.set_threads(None)
    print_table("The general kernel's time, over that of a special one", rows)


def _general_over_special(problem):
    execution, inputs = prepare(problem, Options(), locate(problem, Options()))
    rank, calls = inputs.data.rank, {}
    special = Signature.of(execution.program, inputs, rank, "float64")
    for signature in (special, special.general):
        recipe = signature.recipe(any_shape=True, within=kernels.is_within(special))
        calls[recipe] = partial(launch.launcher(signature, recipe, rank), leaves(inputs))
        calls[recipe]()
    times = np.array([[seconds(call) for call in calls.values()] for _ in range(200)])
    return np.median(times[:, 1] / times[:, 0])  # of neighbouring runs, which share the noise


if __name__ == "__main__":
    for table in (batches, growth, generality):
        if table.__name__ in (sys.argv[1:] or [table.__name__]):
            table()
