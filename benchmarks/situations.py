"""Shared matrices, stragglers, start-up and growth.

Run: python -m benchmarks.situations
"""

import json
import os
import subprocess
import sys
import tempfile
import textwrap

import numpy as np

import qpx
from benchmarks import contenders, datasets, workloads
from benchmarks.timing import best_times, figure, print_table


def sequence(name, n, m):
    """A real set whose members share P and G, or a random one of its shape."""
    if datasets.ROOT.is_dir():
        return workloads.real(name)
    problem = workloads.random(n, m)
    P, G = (np.repeat(part[:1], workloads.BATCH, axis=0) for part in (problem.P, problem.G))
    return problem.replace(P=P, G=G, h=1 + abs(problem.h))


def compare(first, second):
    times = best_times({"first": first, "second": second})
    return times["first"], times["second"]


def row(ours, other, against, count=1):
    return {
        "µs a problem": figure(1e6 * ours / count),
        "against": against,
        "its µs": figure(1e6 * other / count),
        "ratio of times": f"{ours / other:.2f}",
    }


def shared_matrices():
    apart = sequence("WHLIPBAL", 50, 100)
    shared = apart.replace(P=apart.P[0], G=apart.G[0])
    assert (apart.P == shared.P).all() and (apart.G == shared.G).all()
    times = compare(contenders.qpx_eager(shared), contenders.qpx_eager(apart))
    return {"Shared P and G, n = 50": row(*times, "separate matrices", workloads.BATCH)}


def stragglers():
    rows = {}
    for name in [*workloads.REAL[1:3] * datasets.ROOT.is_dir(), "random (10, 20)"]:
        clean = workloads.WORKLOADS[name]()
        G, h, P = clean.G.copy(), clean.h.copy(), clean.P.copy()
        G[::100, -1], h[::100, -1] = -G[::100, -2], -h[::100, -2] - 1  # two rows that contradict
        values, vectors = np.linalg.eigh(P[::100])
        values[:, 0] = 0
        P[::100] = (vectors * values[:, None]) @ vectors.mT
        for kind, mixed in [
            ("infeasible", clean.replace(G=G, h=h)),
            ("singular", clean.replace(P=P)),
        ]:
            assert (qpx.solve(mixed).status <= qpx.Status.DUAL_INFEASIBLE).all()
            times = compare(contenders.qpx_eager(mixed), contenders.qpx_eager(clean))
            rows[f"1% {kind}, {name}"] = row(*times, "a clean batch", workloads.BATCH)
    return rows


def in_new_process(script, cache):
    environment = os.environ | {"QPX_CACHE_DIR": cache}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return json.loads(subprocess.check_output(command, env=environment))


def start_up(cache):
    script = """
        from time import perf_counter
        import numpy
        start = perf_counter()
        import qpx
        imported = perf_counter() - start
        from benchmarks.workloads import random
        problem, solve = random(16, 32), qpx.solve
        if {on_jax}:
            import jax
            jax.config.update("jax_enable_x64", True)
            problem, solve = jax.device_put(problem), jax.jit(jax.vmap(solve))
        start = perf_counter()
        assert solve(problem).solved.all()
        print([imported, perf_counter() - start])
    """
    rows = {}
    for name in ("NumPy", "JAX"):
        runs = [in_new_process(script.format(on_jax=name == "JAX"), cache) for _ in range(3)]
        imports, (first, *cached) = zip(*runs, strict=True)
        times = {"`import qpx`": min(imports), "first fused call": first, "cached": min(cached)}
        rows[name] = {column: f"{seconds:.2f}" for column, seconds in times.items()}
    return rows


def growth(cache):
    script = """
        import numpy as np, qpx
        from benchmarks.timing import seconds
        from benchmarks.workloads import random
        one, rng = random(16, 32, 1), np.random.default_rng(0)
        q, h = rng.standard_normal(({count}, 16)), rng.random(({count}, 32))
        qpx.solve(one.P, q[:64], one.G, h[:64])
        runs = 1 + 20_000 // {count}
        best = min(seconds(lambda: qpx.solve(one.P, q, one.G, h)) for _ in range(runs))
        peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
        print([best, int(peak) / 1024])
    """
    rows = {}
    for count in (10**3, 10**4, 10**5, 10**6):
        seconds, megabytes = in_new_process(script.format(count=count), cache)
        rows[f"{count:,}"] = {
            "µs a problem": figure(1e6 * seconds / count),
            "peak MB, with inputs and results": figure(megabytes),
        }
    return rows


if __name__ == "__main__":
    print_table("Fused, on NumPy", shared_matrices() | stragglers())
    with tempfile.TemporaryDirectory() as folder:
        print_table("Seconds, n = 16", start_up(folder))
        print_table("Batch, n = 16, shared P and G", growth(folder))
