"""Solve and differentiate with the qpx that is installed. A warning is a failure.

With --no-compiler, each kernel of a default solve or derivative must come from the wheel.
"""

import os
import sys
import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np

import qpx

warnings.simplefilter("error")
assert Path(__file__).parents[1] not in Path(qpx.__file__).parents, "this is the checkout's qpx"
cases = [("float64", (), {}), ("float64", (9,), {"sparse": True})]
if "--no-compiler" in sys.argv:
    os.environ.update(CC="no-such-compiler", QPX_CACHE_DIR=os.path.join(os.devnull, "no-cache"))
    plans = {}, {"method": "interior-point"}, {"sparse": True}
    cases = list(product(("float64", "float32"), ((), (9,)), plans))

for dtype, batch, options in cases:
    q = np.random.default_rng(0).standard_normal((*batch, 3)).astype(dtype)
    problem, start = qpx.Problem(np.eye(3, dtype=dtype), q, lb=0), perf_counter()
    solution = qpx.solve(problem, **options)
    print(f"{perf_counter() - start:.3f} s for the first solve:", dtype, batch, options)
    np.testing.assert_allclose(solution.x, np.maximum(-q, 0), atol=1e-4)
    gradient = qpx.vjp(problem, solution, {"x": 1.0}, sparse=options.get("sparse"))["q"]
    np.testing.assert_allclose(gradient, -1.0 * (q < 0), atol=1e-4)
    assert np.all(
        qpx.solve(problem.replace(P=-problem.P), **options).status == qpx.Status.NONCONVEX
    )

if find_spec("jax"):
    import jax

    q = np.random.default_rng(0).standard_normal((5000, 3), "float32")
    slopes = jax.jit(jax.vmap(jax.grad(lambda q: qpx.solve(np.eye(3), q, lb=0).x.sum())))
    jax.jit(jax.numpy.sum)(q).block_until_ready()  # JAX's own start
    start, found = perf_counter(), np.asarray(slopes(q))
    print(f"{perf_counter() - start:.3f} s for the first jit(vmap(grad))")
    np.testing.assert_allclose(found, -1.0 * (q < 0), atol=1e-4)
