"""Tensors in and out, and autograd through the solve."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qpx
from benchmarks import datasets
from tests.derivative_checks import FIELDS, central_difference, every_block, peer_fields
from tests.problems import needs_data, planted

torch = pytest.importorskip("torch")
torch.set_num_threads(1)
# torch warns of its own use of it, the first time that forward mode runs.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
TIGHT = {"atol": 1e-6, "rtol": 1e-6, "fast_mode": True}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def tensors(parts, dtype=torch.float64):
    given = {name: part for name, part in parts.items() if part is not None}
    return {k: torch.tensor(part, dtype=dtype, requires_grad=True) for k, part in given.items()}


def fields(names, *arrays, **options):
    solution = qpx.solve(**dict(zip(names, arrays, strict=True)), **options)
    return tuple(getattr(solution, name) for name in FIELDS)


@pytest.mark.parametrize("method", ["active-set", "interior-point"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_tensors_in_and_out(method, dtype, tolerance):
    problem, known = planted(0, (2, 3))
    solution = qpx.solve(**tensors(problem._asdict(), dtype), method=method)
    assert solution.x.dtype == dtype and solution.x.requires_grad
    assert solution.solved.all() and not solution.status.requires_grad
    assert_allclose(solution.x.detach(), known["x"], atol=tolerance)
    assert "SOLVED" in repr(solution).upper()


@pytest.mark.slow
@pytest.mark.parametrize("soft", [False, True])
def test_two_orders_and_forward_mode(soft):
    parts = tensors(every_block(batch=(2,), soft=soft))
    solve, arrays = partial(fields, list(parts)), tuple(parts.values())
    assert torch.autograd.gradcheck(solve, arrays, check_forward_ad=True, **TIGHT)
    assert torch.autograd.gradgradcheck(solve, arrays, **TIGHT)


@pytest.mark.slow
def test_a_smoothed_gradient_is_differentiable():
    parts = tensors(every_block(soft=True) | {"offset": None})  # its gradient is a constant

    def gradient(*arrays):
        total = sum(field.sum() for field in fields(list(parts), *arrays, smoothing=0.1))
        return torch.autograd.grad(total, arrays, create_graph=True)

    assert torch.autograd.gradcheck(gradient, tuple(parts.values()), **TIGHT)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["arm_ur10", "humanoid_draco3", "LIPMWALK", "WHLIPBAL"])
def test_real_problems(name):
    P, q, G, h = (torch.tensor(part[:4]) for part in datasets.real_batch(name)[:4])
    factors = [torch.ones_like(part, requires_grad=True) for part in (q, G, h)]
    solve = lambda a, b, c: qpx.solve(P, a * q, b * G, c * h).x  # noqa: E731
    assert torch.autograd.gradcheck(solve, factors, **TIGHT)


@pytest.mark.slow
def test_functional_transforms():
    given = every_block()
    parts = {name: torch.tensor(part) for name, part in given.items()}
    columns = [central_difference(peer_fields, given, {"q": unit})["x"] for unit in np.eye(5)]

    def solve(q):
        return qpx.solve(**parts | {"q": q})

    twice = torch.stack([parts["q"]] * 2)
    jacobians = torch.func.vmap(torch.func.jacrev(lambda q: solve(q).x))(twice)
    assert_allclose(jacobians, [np.transpose(columns)] * 2, atol=1e-6)
    hessian = torch.func.hessian(lambda q: solve(q).x.square().sum() / 2)(parts["q"])
    assert_allclose(hessian, np.array(columns) @ np.transpose(columns), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fuse", [False, True])
def test_a_failed_member_does_not_poison_a_shared_part(fuse):
    P, q = tensors({"P": 2 * np.eye(2), "q": [[-2, -8], [np.nan, 0]]}).values()
    qpx.solve(P, q, ub=3, fuse=fuse).x.square().sum().backward()
    assert_allclose(P.grad, [[-1, -1.5], [-1.5, 0]], atol=1e-12)
    assert_allclose(q.grad, [[-1, 0], [0, 0]], atol=1e-12)


def test_gradients_pass_through_conversions_and_a_solver():
    weight = torch.nn.Parameter(torch.tensor(2.0))
    limit = torch.tensor(3.0, dtype=torch.bfloat16, requires_grad=True)
    solver = qpx.Solver(qpx.Problem(weight * torch.eye(2), [0, 0], ub=limit), fuse=False)
    with torch.autocast("cpu"):
        solver.solve(q=[-2, -8]).x.sum().backward()
    assert_allclose([weight.grad, limit.grad.float()], [-0.5, 1], atol=1e-6)


def test_other_libraries_arrays_are_copied_on_request():
    backwards = np.arange(3.0)[::-1]
    backwards.flags.writeable = False
    x = qpx.solve(np.eye(3), backwards, backend="torch", device="cpu").x
    assert_array_equal(x, -backwards)
    assert_array_equal(qpx.solve(torch.eye(3), x, torch.eye(3).to_sparse(), 9).x, backwards)
    assert_array_equal(qpx.solve(torch.eye(3), x.requires_grad_(), backend="numpy").x, backwards)
    with pytest.raises(ValueError, match="device='cuda:99' is not there: torch sees cpu"):
        qpx.solve(torch.eye(3), x, device="cuda:99")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_jacobian_and_hessian(strategy):
    given = every_block()
    parts = {name: torch.tensor(part) for name, part in given.items()}
    columns = [central_difference(peer_fields, given, {"q": unit})["x"] for unit in np.eye(5)]

    def solve(q):
        return qpx.solve(**parts | {"q": q}).x

    functional, q = torch.autograd.functional, parts["q"]
    jacobian = functional.jacobian(solve, q, vectorize=True, strategy=strategy)
    assert_allclose(jacobian, np.transpose(columns), atol=1e-6)
    hessian = functional.hessian(
        lambda q: solve(q).square().sum() / 2, q, vectorize=True, outer_jacobian_strategy=strategy
    )
    assert_allclose(hessian.detach(), np.array(columns) @ np.transpose(columns), atol=1e-6)


@pytest.mark.slow
def test_what_is_not_differentiated_can_be_mapped():
    P, q = torch.eye(2).double(), torch.tensor([[1.0, -2], [-3, 4]]).double()

    def each(q):
        problem = qpx.Problem(P, q, lb=0)
        x = q.neg().clamp_min(0) + 0.01 * (q < 0)
        return qpx.error_bound(problem, x), qpx.vjp(problem, qpx.solve(problem), {"x": q})["q"]

    bounds, gradients = torch.func.vmap(each)(q)
    assert_allclose(bounds, 0.01, rtol=1e-5)
    assert_allclose(gradients, [[0, 2], [3, 0]], atol=1e-9)
