"""JAX and torch outside their compilers, on a CPU: NumPy does the work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from qpx_backends.jax import host
from qpx_backends.tree import tree_map
from tests.problems import planted


@pytest.fixture
def compiles(monkeypatch):
    """Call it to forbid the C compiler. It returns a list of XLA's compilations from then on."""
    seen = []

    def note(event, seconds, **_):
        seen.extend([event] * ("backend_compile" in event))

    def start():
        monkeypatch.setattr("subprocess.Popen", None)
        monkeypatch.setattr("qpx_backends.fused.cpu.compiler.load", None)
        seen.clear()
        return seen

    jax.monitoring.register_event_duration_secs_listener(note)
    yield start
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_new_shape_or_tolerance_compiles_nothing(compiles):
    def solve(count, n, **options):
        q = np.random.default_rng(n).standard_normal((count, n))
        x = qpx.solve(jax.device_put(np.eye(n)), jax.device_put(q), lb=0, **options).x
        assert isinstance(x, jax.Array)
        assert_allclose(x, np.maximum(-q, 0), atol=1e-12)

    solve(2, 3)
    seen = compiles()
    solve(7, 5, eps_abs=3e-9)
    solve(100, 4, max_iter=77)
    assert not seen
    jax.jit(lambda x: x + 1)(1.0)
    assert seen


@pytest.mark.slow
def test_nor_does_its_derivative(compiles):
    def check(count, n, **options):
        q = np.random.default_rng(n).standard_normal((count, n))
        P, zero, v = jax.device_put((np.tile(np.eye(n), (count, 1, 1)), 0 * q, q))

        def solve(q):
            return qpx.solve(P, q, lb=zero, **options).x

        assert_allclose(jax.vjp(solve, v)[1](v)[0], -np.minimum(q, 0), atol=1e-9)
        assert_allclose(jax.jvp(solve, (v,), (v,))[1], -np.minimum(q, 0), atol=1e-9)

    check(2, 3)
    seen = compiles()
    check(9, 6, eps_abs=3e-9)
    assert not seen


@pytest.mark.slow
def test_an_eager_derivative_can_be_mapped_compiled_and_differentiated():
    P = np.array([[2.0, 1], [1, 2]])
    _, pull = jax.vjp(lambda q: qpx.solve(P, q).x, jnp.ones(2))
    _, push = jax.linearize(lambda q: qpx.solve(P, q).x, jnp.ones(2))
    for linear in (lambda v: pull(v)[0], push):
        assert_allclose(jax.jit(linear)(np.array([3.0, 0])), [-2, 1])
        assert_allclose(jax.jacfwd(linear)(jnp.ones(2)), -np.linalg.inv(P))
        assert_allclose(jax.grad(lambda v, f=linear: 3 * f(v)[0])(jnp.ones(2)), [-2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("committed", [False, True])
def test_results_are_the_same_once_their_way_back_is_compiled(committed):
    problem, expected = planted(0, (3,))
    placed = jax.device_put(problem, jax.devices()[0] if committed else None)
    for _ in range(host.CALLS_BEFORE_COMPILING + 2):
        solution = qpx.solve(placed)
        assert solution.x.committed == committed and solution.status.dtype == np.int32
        assert_allclose(solution.x, expected["x"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_the_lent_arrays_decide_the_precision(library):
    xp = pytest.importorskip(library)
    single = tree_map(lambda part: xp.asarray(np.float32(part)), (np.eye(2), np.ones(2)))
    assert qpx.solve(*single, lb=[0, 0]).x.dtype == xp.float32
    assert qpx.solve(np.eye(2), single[1]).x.dtype == xp.float32
    assert qpx.solve(single[0], xp.asarray(np.ones(2))).x.dtype == xp.float64
