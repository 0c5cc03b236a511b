"""What a new process waits for, with an empty cache and with a full one.

python -m benchmarks.first_call [solves] [gradients] [readme]
"""

import re
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from benchmarks.situations import in_new_process
from benchmarks.timing import print_table

README = Path(__file__).parents[1] / "README.md"
TRIES = 2

SOLVE = """
    from time import perf_counter
    import qpx
    from benchmarks.workloads import random
    problem, solve = random(8, 16, {members}), lambda problem: qpx.solve(problem, **{options})
    if {jit}:
        import jax
        jax.config.update("jax_enable_x64", True)
        problem, solve = jax.device_put(problem), jax.jit(solve)
    start = perf_counter()
    solve(problem).solved.tolist()
    print(perf_counter() - start)
"""
GRADIENT = """
    from time import perf_counter
    import jax, qpax, qpx
    from benchmarks.workloads import random
    jax.config.update("jax_enable_x64", True)
    arrays = jax.device_put(random(10, 20, {members})[:4])
    gradient = jax.jit(jax.vmap(jax.grad(lambda P, q, G, h: {solve}.sum(), argnums=1)))
    start = perf_counter()
    gradient(*arrays).block_until_ready()
    print(perf_counter() - start)
"""


def empty_and_full(measure):
    """The least seconds that `measure(cache)` gives the first time, and the second."""
    runs = []
    for _ in range(TRIES):
        with tempfile.TemporaryDirectory() as cache:
            runs.append((measure(cache), measure(cache)))
    empty, full = map(min, zip(*runs, strict=True))
    return {"empty cache": f"{empty:.2f}", "full cache": f"{full:.2f}"}


def reported_by(script):
    return empty_and_full(lambda cache: in_new_process(script, cache))


def solves():
    cases = {
        "One problem": (1, {}, False),
        "A batch": (100, {}, False),
        "One that needs both stages": (1, {"eps_abs": 1e-300, "eps_rel": 0}, False),
        "A batch of 1,200 under `jit`": (1200, {}, True),
    }
    return {
        name: reported_by(SOLVE.format(members=members, options=options, jit=jit))
        for name, (members, options, jit) in cases.items()
    }


def gradients():
    """The targets are qpax's time with an empty cache, and half of it with a full one."""
    solvers = {
        "qpx": "qpx.solve(P, q, G, h).x",
        "qpax": "qpax.solve_qp_primal(P, q, G[:0], h[:0], G, h)",
    }
    return {
        f"`jit(vmap(grad))` of {members:,}, {name}": reported_by(
            GRADIENT.format(members=members, solve=solve)
        )
        for members in (16, 1200)
        for name, solve in solvers.items()
    }


def readme():
    """The whole process, with its imports. The targets are 8 s and 3 s."""
    examples = re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.S | re.M)
    script = "\n".join(["import os, sys; sys.stdout = open(os.devnull, 'w')", *examples])

    def measure(cache):
        start = perf_counter()
        in_new_process(script + "print(0, file=sys.__stdout__)", cache)
        return perf_counter() - start

    return {"The README's three examples": empty_and_full(measure)}


if __name__ == "__main__":
    chosen = [
        f for f in (solves, gradients, readme) if f.__name__ in (sys.argv[1:] or [f.__name__])
    ]
    print_table("Seconds of the first call", {k: v for f in chosen for k, v in f().items()})
