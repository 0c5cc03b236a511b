"""Check every GPU path and form of kernel against the CPU, and time it beside qpax and cuPIQP.

Run: python -m benchmarks.gpu. It fails if an answer differs. Without a GPU it runs the checks on
the stand-in of tests/, and times nothing.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

import qpx
from benchmarks import workloads
from benchmarks.timing import best_times, figure, print_table
from qpx_backends import registry
from qpx_backends.fused.cuda import choice
from qpx_backends.fused.cuda.forms import FORMS
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.tree import tree_map

ACCURACY = {"float64": 1e-6, "float32": 1e-3}  # of x and of the gradient, relative to 1 + its size
# Near a change of the active set the gradient jumps, and rounding decides on which side x lands.
SHARE_OF_GRADIENTS = {"float64": 1.0, "float32": 0.99}

_plan = cache(Plan.of)
_forms_used = []


class Library(NamedTuple):
    """An array library on its first GPU."""

    put: Callable  # a NumPy array -> its own
    wait: Callable  # until a result is there
    gradient: Callable  # (problem, **options) -> that of the sum of x, in q
    compile: Callable = lambda function: function
    capture: Callable | None = None  # a function -> one that replays it as a CUDA graph


def cupy_library(_):
    import cupy

    def gradient(problem, **options):
        return qpx.vjp(problem, qpx.solve(problem, **options), {"x": 1.0}, wrt="q", **options)["q"]

    def capture(function):
        with cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            results = function()
            graph = stream.end_capture()
        return lambda: graph.launch() or results

    return cupy.is_available() and Library(
        cupy.asarray, lambda _: cupy.cuda.Device().synchronize(), gradient, capture=capture
    )


def jax_library(device):
    import jax

    jax.config.update("jax_enable_x64", True)

    def gradient(problem, **options):
        return jax.grad(lambda q: qpx.solve(problem.replace(q=q), **options).x.sum())(problem.q)

    try:
        put = partial(jax.device_put, device=jax.devices(device)[0])
    except RuntimeError:
        return None
    return Library(put, jax.block_until_ready, gradient, jax.jit)


def torch_library(device):
    import torch

    def gradient(problem, **options):
        q = problem.q.detach().requires_grad_()
        return torch.autograd.grad(qpx.solve(problem.replace(q=q), **options).x.sum(), q)[0]

    def capture(function):
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            results = function()
        return lambda: graph.replay() or results

    put = partial(torch.tensor, device=device)
    if device == "cpu":
        return Library(put, lambda _: None, gradient)
    return torch.cuda.is_available() and Library(
        put, lambda _: torch.cuda.synchronize(), gradient, capture=capture
    )


def libraries(device):
    makers = {"CuPy": cupy_library, "JAX": jax_library, "torch": torch_library}
    found = {name: make(device) for name, make in makers.items() if find_spec(name.lower())}
    return {name: library for name, library in found.items() if library}


def on_host(array):
    owner = registry.owner(array)
    return np.asarray(array) if owner is None else owner.to_numpy(array)


def in_form(form, function, *arguments):
    """Call `function` with kernels of this form, or with None, of the one that qpx chooses."""

    def plan(*given):
        _forms_used.append((found := _plan(*given, form)).form)
        return found

    own, choice._plan = choice._plan, plan
    try:
        return function(*arguments)
    finally:
        choice._plan = own


def ours(library, fuse, problem, form=None, as_graph=False):
    """Two functions that wait for their results: (x, solved), and the gradient."""
    given = tree_map(library.put, problem)
    options = {"fuse": fuse, "sparse": isinstance(problem.P, qpx.Sparse)}

    def solve(problem):
        solution = qpx.solve(problem, **options)
        return solution.x, solution.solved

    def waited(function, inputs=given):  # a graph's inputs must stay alive
        library.wait(result := function())
        return result

    def prepared(function):
        call = partial(in_form, form, library.compile(function), given)
        waited(call)
        return partial(waited, library.capture(call) if as_graph else call)

    return [prepared(solve), prepared(partial(library.gradient, **options))]


def paths_of(present, real):
    """Each library's default, array path and graph, and in the first library each form."""
    paths = {}
    for name, library in present.items():
        paths[f"{name}, default"] = partial(ours, library, None)
        if real or name == "CuPy":
            paths[f"{name}, array path"] = partial(ours, library, False)
        if library.capture:
            paths[f"{name}, graph"] = partial(ours, library, True, as_graph=True)
    name, library = next(iter(present.items()))
    return paths | {f"{name}, {form}": partial(ours, library, True, form=form) for form in FORMS}


def cupiqp_batch(problem):
    """Set up once. It is timed with the update, which scales the data as our solve does."""
    import cupiqp
    import cupy

    names = {"P": "P", "q": "c", "A": "A", "b": "b", "G": "G", "h": "h_u", "lb": "x_l", "ub": "x_u"}
    parts = {theirs: getattr(problem, own) for own, theirs in names.items()}
    parts = {name: cupy.asarray(part) for name, part in parts.items() if part is not None}
    solver = cupiqp.DenseSolver()
    solver.setup(**parts)

    def run():
        solver.update(**parts)
        solver.solve()
        solved = solver.result.info.status.numpy() == cupiqp.Status.CUPIQP_SOLVED  # this waits
        return solver.result.x.numpy(), solved

    return run


def peers(problem, present):
    found = {}
    if isinstance(problem.P, qpx.Sparse) or problem.q.dtype != np.float64:
        return found
    if find_spec("qpax") and "JAX" in present:
        from benchmarks.contenders import qpax_batch

        found["qpax"] = qpax_batch(problem, "cuda")
    if find_spec("cupiqp") and "CuPy" in present:
        found["cuPIQP"] = cupiqp_batch(problem)
    return found


def errors(found, expected):
    """For each member, with NaN as the worst."""
    error = abs(on_host(found) - expected).max(axis=-1) / (1 + abs(expected).max(axis=-1))
    return np.nan_to_num(error, nan=np.inf)


def measure(problem, dtype, paths, rivals, timed):
    """A row of cells for each path and rival, and whether all the paths agree with the CPU."""
    expected = qpx.solve(problem)
    gradient = qpx.vjp(problem, expected, {"x": 1.0}, wrt="q")["q"]
    problem = tree_map(partial(np.asarray, dtype=dtype), problem)
    runs, rows, agree = {}, {}, True
    for name, path in paths.items():
        _forms_used.clear()
        try:
            runs[name] = path(problem)
        except ValueError as error:
            if not name.endswith(FORMS):
                raise
            print(f"{name}: {error}")  # not every form takes every problem
        else:
            rows[name] = {"form": "+".join(dict.fromkeys(_forms_used))}
    runs |= {name: [run] for name, run in rivals(problem).items()}
    for name, (solve, *differentiate) in runs.items():
        x, solved = solve()
        solved, error = on_host(solved).astype(bool), errors(x, expected.x).max()
        cells = {"solved": f"{solved.mean():.1%}", "error of x": f"{error:.0e}"}
        rows[name] = rows.get(name, {}) | cells
        if differentiate:
            slip = np.quantile(
                errors(differentiate[0](), gradient), SHARE_OF_GRADIENTS[dtype], method="lower"
            )
            good = np.array_equal(solved, expected.solved) and max(error, slip) <= ACCURACY[dtype]
            rows[name] |= {"error of gradient": f"{slip:.0e}", "check": "ok" if good else "FAILED"}
            agree &= good
    for k, column in enumerate(["µs a problem", "with its gradient"] if timed else []):
        functions = {name: own[k] for name, own in runs.items() if k < len(own)}
        for name, best in best_times(functions, rounds=3).items():
            rows[name][column] = figure(1e6 * best / len(expected.x))
    return rows, agree


def problems(count):
    yield "dense (5, 6)", workloads.random(5, 6, count, equalities=1, bounds=True)
    yield "sparse chain (24)", chain(24, count)
    if count > 100:
        yield "dense (3, 4)", workloads.random(3, 4, 16 * count)
        yield "dense (16, 32)", workloads.random(16, 32, count // 4)
        yield "dense (32, 64)", workloads.random(32, 64, count // 8)
        yield "dense (100, 200)", workloads.random(100, 200, count // 64)
        yield "sparse chain (500)", chain(500, count // 8)


def chain(n, count):
    """Smooth a noisy signal, with limits on its values and on its steps."""
    steps = np.diff(np.eye(n), axis=0)
    signal = np.random.default_rng(0).standard_normal((count, n))
    P = np.eye(n) + steps.T @ steps
    return qpx.Problem(P, -signal, steps, np.full(n - 1, 0.3), lb=-0.8, ub=0.8, sparse=True)


def stand_in(stack):
    """The libraries on the stand-in. The array paths of JAX and torch would be the CPU's own."""
    from tests import cuda_stand_in
    from tests.cuda_stand_in.frameworks import jax_on_it, torch_on_it

    if reason := cuda_stand_in.obstacle():
        raise SystemExit(f"No library sees a CUDA GPU, and {reason}.")
    stack.enter_context(cuda_stand_in.plugged_in())
    present = libraries("cpu")
    for name, on_it in {"JAX": jax_on_it, "torch": torch_on_it}.items():
        if name in present:
            stack.enter_context(on_it())
    return present


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, help="members of the smaller problems' batches")
    parser.add_argument("--dtypes", nargs="+", choices=ACCURACY)
    arguments = parser.parse_args(words)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave memory for the others
    warnings.filterwarnings("error", "qpx is using its slower array path")

    with ExitStack() as stack:
        real = libraries("cuda")
        present = real or stand_in(stack)
        print(f"{', '.join(present)} on {'a GPU' if real else 'the stand-in: there is no GPU'}")
        paths, verdicts = paths_of(present, real), []
        for title, problem in problems(arguments.batch or (16384 if real else 5)):
            for dtype in arguments.dtypes or (ACCURACY if real else ["float64"]):
                rivals = partial(peers, present=real)
                rows, agree = measure(problem, dtype, paths, rivals, timed=bool(real))
                print_table(f"{title} × {len(problem.q)}, {dtype}", rows)
                verdicts.append(agree)
    if not all(verdicts):
        raise SystemExit("\nSome path disagrees with the CPU.")
    print("\nEvery path agrees with the CPU.")


if __name__ == "__main__":
    main()
