"""The CVXPY layer on JAX, torch and CuPy. Differences of CVXPY's answers judge derivatives."""

from contextlib import nullcontext

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qpx.interfaces.cvxpy import Layer
from tests.backends.cupy.conftest import cupy  # noqa: F401
from tests.interfaces import models
from tests.interfaces.models import MODELS, answer, layer_of, values_of
from tests.paths import on_strict_device

pytestmark = [models.CVXPY_WARNINGS, pytest.mark.slow]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def outputs(result):
    return [*result.variables, *result.duals, result.objective]


def differences(problem, step=1e-4):
    """A direction that keeps each parameter's structure, and the answer's slope along it."""
    rng, values, directions = np.random.default_rng(1), values_of(problem), []
    for parameter, value in zip(problem.parameters(), values, strict=True):
        direction = value * rng.uniform(-1, 1, value.shape)
        directions.append(direction + direction.T if parameter.is_symmetric() else direction)
    sides = []
    for length in (-step, step, 0):
        for parameter, value, direction in zip(
            problem.parameters(), values, directions, strict=True
        ):
            parameter.value = value + length * direction
        variables, duals, objective = answer(problem)
        sides.append([*variables, *duals, objective])
    return directions, [
        (ahead - behind) / (2 * step) for behind, ahead, _ in zip(*sides, strict=True)
    ]


def assert_gradients(torch, problem, **options):
    directions, slopes = differences(problem)
    tensors = [torch.tensor(value, requires_grad=True) for value in values_of(problem)]
    rng = np.random.default_rng(2)
    weights = [rng.standard_normal(np.shape(slope)) for slope in slopes]
    results = outputs(layer_of(problem, **options).solve(*tensors))
    gradients = torch.autograd.grad(results, tensors, list(map(torch.tensor, weights)))
    found = sum(map(np.vdot, [gradient.numpy() for gradient in gradients], directions))
    assert found == pytest.approx(sum(map(np.vdot, slopes, weights)), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_gradients_of_variables_duals_and_objective(torch, name):
    assert_gradients(torch, MODELS[name](), sparse=False, fuse=False)


@pytest.mark.parametrize("name", ["lasso", "trading", "control_with_learnt_dynamics"])
def test_gradients_on_the_sparse_route(torch, name):
    assert_gradients(torch, MODELS[name](), sparse=True, fuse=False)


def test_jax_transformations():
    problem = MODELS["nonnegative_least_squares"]()
    layer, values = layer_of(problem, method="active-set", fuse=True), values_of(problem)
    directions, (slope, _) = differences(problem)
    (x,), (moved,) = jax.jit(lambda *both: jax.jvp(layer, *both))(values, directions)
    np.testing.assert_allclose(x, answer(problem)[0][0], atol=1e-8)
    np.testing.assert_allclose(moved, slope, atol=1e-5)

    def loss(A, sides):
        return (jax.vmap(layer, (None, 0))(A, sides)[0] ** 3).sum()

    def by_hand(A, sides):
        """Least squares on the entries that are not held at 0."""
        free = A[:, np.asarray(x) > 1e-8]
        return (jnp.linalg.solve(free.T @ free, free.T @ sides.T) ** 3).sum()

    def slopes(function):
        sides = np.stack([values[1], 2 * values[1]])
        gradient = jax.grad(function)
        return jax.jit(lambda A: jax.jvp(lambda A: gradient(A, sides), [A], directions[:1]))

    np.testing.assert_allclose(slopes(loss)(values[0]), slopes(by_hand)(values[0]), atol=1e-7)


def _fit():
    x, A, b, top = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3), cp.Parameter()
    gain = cp.Parameter(nonneg=True)
    limit = cp.sum(x) <= top
    cost = cp.sum_squares(A @ x - b) + gain * cp.sum_squares(x - 1)
    layer = Layer(cp.Problem(cp.Minimize(cost), [x >= 0, limit]), [A, gain, b, top], [x])
    rng = np.random.default_rng(0)
    return layer, [rng.standard_normal((3, 2)), np.array(2.0), rng.random((4, 3)), np.ones(4) / 2]


@pytest.mark.filterwarnings("ignore:The layer returns NaN")
@pytest.mark.parametrize("max_iter", [None, 0])
def test_a_failed_member_adds_nothing_to_any_gradient(torch, max_iter):
    layer, (A, gain, sides, tops) = _fit()
    sides[1, 0], tops[2] = np.nan, -1

    def gradients(members):
        values = (A, gain, sides[members], tops[members])
        tensors = [torch.tensor(value, requires_grad=True) for value in values]
        options = {"fuse": False, "max_iter": max_iter}
        results = [*outputs(layer.solve(*tensors, **options)), *layer(*tensors, **options)]
        loss = sum((result**2).sum() for result in results)
        return [gradient.numpy() for gradient in torch.autograd.grad(loss, tensors)]

    mixed, healthy = gradients([0, 1, 2, 3]), gradients([0, 3])
    assert all(gradient.any() == (max_iter is None) for gradient in healthy)
    for shared, alone in zip(mixed[:2], healthy[:2], strict=True):
        np.testing.assert_allclose(shared, alone, atol=1e-10, equal_nan=False)
    for own, alone in zip(mixed[2:], healthy[2:], strict=True):
        np.testing.assert_allclose(own[[0, 3]], alone, atol=1e-10, equal_nan=False)
        assert not own[1:3].any()


@pytest.mark.parametrize(("tolerance", "warns"), [(1e-8, True), (2e-7, False)])
def test_a_tolerance_beyond_float32_keeps_the_answer_and_its_gradient(torch, tolerance, warns):
    rng = np.random.default_rng(0)
    x, A, b = cp.Variable(5), rng.standard_normal((30, 5)), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum_squares(x)))
    layer = layer_of(problem, eps_abs=tolerance, eps_rel=tolerance, fuse=False)
    side = torch.tensor(rng.standard_normal(30), dtype=torch.float32, requires_grad=True)
    layer(side)  # in float64 arithmetic, which can reach it
    with pytest.warns(RuntimeWarning, match="float32 cannot reach") if warns else nullcontext():
        layer(side, dtype="float32")[0].sum().backward()
    expected = A @ np.linalg.solve(A.T @ A + np.eye(5), np.ones(5))
    np.testing.assert_allclose(side.grad, expected, atol=1e-6)


def test_torch_settings_and_transformations(torch):
    layer, values = _fit()
    (expected,) = layer(*values, fuse=False)
    single = [torch.tensor(value, dtype=torch.float32, requires_grad=True) for value in values]
    with torch.inference_mode():  # what this call leaves in a cache must serve the next
        layer(*single, fuse=False, dtype="float32")
    gradients = []
    for dtype, autocast in [(None, False), ("float32", True)]:
        with torch.autocast("cpu", enabled=autocast):
            (x,) = layer(*single, fuse=False, dtype=dtype)
        assert x.dtype == torch.float32
        np.testing.assert_allclose(x.detach(), expected, atol=1e-5)
        gradients.append(torch.autograd.grad(x[:, 0].sum(), single[0])[0])
    np.testing.assert_allclose(*gradients, atol=1e-4)

    def call(side, top):  # NumPy arrays follow the tensors
        return layer(*values[:2], side, top, fuse=False)[0]

    tensors = [torch.tensor(value, requires_grad=True) for value in values[2:]]
    np.testing.assert_allclose(torch.vmap(call)(*tensors).detach(), expected, atol=1e-10)
    assert torch.autograd.gradgradcheck(call, [each[0] for each in tensors], fast_mode=True)


@pytest.mark.parametrize("sparse", [False, True])
def test_cupy_and_the_bare_standard(cupy, sparse):  # noqa: F811
    problem = MODELS["trading"]()
    layer, (variables, duals, objective) = (
        layer_of(problem, sparse=sparse, method="interior-point", fuse=False),
        answer(problem),
    )
    for convert, back in [(cupy.asarray, cupy.asnumpy), (on_strict_device, np.from_dlpack)]:
        given = list(map(convert, values_of(problem)))
        found = outputs(layer.solve(*given))
        for mine, its in zip(found, [*variables, *duals, objective], strict=True):
            assert type(mine) is type(given[0])
            np.testing.assert_allclose(back(mine), its, atol=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own, from its compiler
def test_torch_compile_takes_a_layer_whole(torch):
    layer, values = _fit()

    def loss(*tensors):
        return (layer(*tensors)[0] ** 2).sum() + layer.solve(*tensors).objective.sum()

    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    found, expected = (torch.autograd.grad(each(*tensors), tensors) for each in (compiled, loss))
    for mine, its in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, its, atol=1e-10)


def test_no_gradient_is_scattered_into_one_entry(torch):
    """With several threads, the default backend of `torch.compile` fails at that."""
    x, q, total = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    budget = cp.sum(x) == total + sum(cp.Parameter(2)[0] for _ in range(7))
    problem = cp.Problem(cp.Minimize(q @ x + cp.sum_squares(x)), [budget])
    wanted = [x, budget.dual_variables[0]]
    layer = Layer(problem, problem.parameters(), wanted, fuse=False, method="interior-point")
    tensors = [torch.ones(each.shape, requires_grad=True) for each in problem.parameters()]
    with torch.profiler.profile(record_shapes=True) as profile:
        sum(each.sum() for each in layer(*tensors)).backward()
    targets = [e.input_shapes[0] for e in profile.events() if e.name.startswith("aten::index_add")]
    assert targets and all(shape[-1] > 1 for shape in targets)
