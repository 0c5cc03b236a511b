"""Plain XLA on a CPU must return, however few threads its pool has."""

import re

import jax
import numpy as np
import pytest

import qpx
from tests import processes
from tests.problems import planted

# A deadlock sits in C++, where no Python signal handler runs; this watchdog needs none.
WATCHED = """
    import faulthandler, sys
    faulthandler.dump_traceback_later(240, exit=True)
    import jax, numpy as np, qpx
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)

    def definite(count, n):
        root = rng.standard_normal((count, n, n))
        return root @ root.mT / n + np.eye(n)
"""

SIDE_BY_SIDE = """
    backend = qpx.backends.get("jax")

    def routines(matrix):
        lower, _ = backend.cholesky(matrix)
        x = backend.solve_cholesky(lower, matrix[..., 0])
        return x, backend.invert_triangular(lower), backend.eigenvalues(matrix)

    # jaxlib splits none of the first batch, and every call of the last.
    for count, n in [(2, 3), (32, 120)]:
        matrices = [definite(count, n) for _ in range(4)]
        together = jax.jit(lambda matrices: [routines(matrix) for matrix in matrices])
        for _ in range(3):
            x, inverse, values = jax.block_until_ready(together(matrices))[0]
        np.testing.assert_allclose(x, [np.eye(n)[0]] * count, atol=1e-12)
        np.testing.assert_allclose(inverse.mT @ inverse, np.linalg.inv(matrices[0]), atol=1e-12)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices[0]), atol=1e-12)
"""

TWO_SOLVES = """
    count, n = map(int, sys.argv[1:])
    P, G = definite(count, n), rng.standard_normal((count, 2 * n, n))
    x, held = rng.standard_normal((count, n)), np.arange(2 * n) < 3
    q, h = -np.matvec(P, x) - G[:, held].sum(axis=1), np.matvec(G, x) + ~held
    solve = jax.vmap(lambda *parts: qpx.solve(*parts, fuse=False).x)
    for found in jax.jit(lambda P, q, G, h: (solve(P, q, G, h), solve(2 * P, 2 * q, G, h)))(
        P, q, G, h
    ):
        np.testing.assert_allclose(found, x, atol=1e-6)
"""


@pytest.mark.slow
@pytest.mark.parametrize("threads", [2, 4])
def test_factorisations_side_by_side(threads):
    processes.run(WATCHED + SIDE_BY_SIDE, PJRT_NPROC=threads)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "n"), [(8, 149), (16, 200)], ids=["one chunk", "two chunks"])
def test_two_solves_in_one_jit(count, n):
    processes.run(WATCHED + TWO_SOLVES, count, n, PJRT_NPROC=2)


def everything(problem):
    def loss(q, smoothing):
        return qpx.solve(problem.replace(q=q), fuse=False, smoothing=smoothing).x.sum()

    return (
        jax.grad(loss)(problem.q, 0.1),
        qpx.error_bound(problem, problem.q, fuse=False),
        qpx.bounds.dual_bounds(problem.P, problem.q, problem.A, problem.b, problem.q),
    )


@pytest.mark.slow
def test_no_lapack_call_has_a_batch_at_any_size():
    text = jax.jit(everything).lower(planted(0, (3,))[0]).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+?)_ffi.* : \(tensor<([\dx]+)xf64>", text)
    assert {name for name, _ in calls} >= {"dpotrf", "dtrsm", "dsyevd"}
    for name, shape in calls:
        assert np.prod([int(length) for length in shape.split("x")[:-2]]) == 1, name
