"""What the array path costs before any arithmetic: launches, waits, and XLA's compile time.

No GPU is needed. torch's operations are counted on a CPU, and CuPy's launches on the stand-in.
"""

import argparse
import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import jax

import qpx
from benchmarks import contenders
from benchmarks.timing import print_table
from qpx_backends.tree import tree_map
from tests import cuda_stand_in
from tests.problems import planted

PROBLEM = planted(0, (4,), 16, 32)[0]


@contextmanager
def on_torch():
    """Gives a function that returns the counts so far. A view launches nothing."""
    from torch.utils._python_dispatch import TorchDispatchMode

    counts = Counter()

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            name = operation.__name__.partition(".")[0]
            if name == "_local_scalar_dense":
                counts["waits"] += 1
            elif not operation.is_view and name not in ("_unsafe_view", "empty"):
                counts["launches"] += 1
            return operation(*arguments, **keywords or {})

    with Counting():
        yield lambda: {name: counts[name] for name in ("launches", "waits")}


@contextmanager
def on_cupy():
    with cuda_stand_in.watch() as log:
        yield lambda: {"launches": len(log.launches), "waits": log.waits}


def count(library, method, problem=PROBLEM):
    """The launches and waits of one iteration, and of a whole solve."""
    problem, marks = tree_map(import_module(library).asarray, problem), []

    class Marking(method):
        def step(self, model, state):
            marks.append(so_far())
            return super().step(model, state)

    with {"torch": on_torch, "cupy": on_cupy}[library]() as so_far:
        solution = qpx.solve(problem, method=Marking(), fuse=False)
        whole = so_far()
    assert solution.solved.all()
    cells = {f"{name} an iteration": (marks[6][name] - marks[2][name]) / 4 for name in whole}
    cells |= {f"{name} a solve": total for name, total in whole.items()}
    return cells | {"iterations": int(solution.iterations.max())}


def compile_seconds(function, *arrays):
    """Of the processor, over all of XLA's threads; tracing is included."""
    start = time.process_time()
    jax.jit(jax.vmap(function)).lower(*arrays).compile()
    return time.process_time() - start


def compile_times():
    import qpax

    P, q, G, h = planted(0, (256,), 16, 32)[0][:4]
    problem = qpx.Problem(P, q, G, h)
    compile_seconds(abs, q)  # XLA starts up
    peer = compile_seconds(qpax.solve_qp, P, q, *contenders.one_sided(problem))
    rows = {"qpax": peer}
    for method in ("auto", "active-set", "interior-point"):
        rows[method] = compile_seconds(partial(qpx.solve, method=method, fuse=False), problem)
    return {
        name: {"seconds": f"{s:.1f}", "times qpax": f"{s / peer:.1f}"} for name, s in rows.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts-only", action="store_true")
    arguments, rows = parser.parse_args(), {}
    present = {"torch": find_spec("torch"), "cupy": not cuda_stand_in.obstacle()}
    for library in filter(present.get, present):
        with cuda_stand_in.plugged_in() if library == "cupy" else nullcontext():
            for method in (qpx.methods.ActiveSet, qpx.methods.InteriorPoint):
                cells = count(library, method)
                rows[f"{library}, {method.name}"] = {name: f"{k:g}" for name, k in cells.items()}
    print_table("The array path, n = 16", rows)
    if not arguments.counts_only:
        print_table("Compiling plain XLA", compile_times())


if __name__ == "__main__":
    main()
