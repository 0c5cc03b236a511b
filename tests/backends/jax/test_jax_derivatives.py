"""`qpx.solve` under JAX's transformations. Most tests use kernels, which compile only once."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import qpx
from benchmarks import datasets
from tests import processes
from tests.derivative_checks import (
    FIELDS,
    central_difference,
    central_fields,
    every_block,
    peer_fields,
    random_like,
)
from tests.problems import needs_data

pytestmark = pytest.mark.slow
FUSED = {"method": "active-set", "fuse": True}


def solve(parts, **options):
    solution = qpx.solve(**parts, **FUSED | options)
    return {name: getattr(solution, name) for name in FIELDS}


def squares(fields):
    return sum((value**2).sum() for value in fields.values())


def reference_gradient(parts, name):
    """Of `squares`, from PIQP's solutions."""
    loss = lambda parts: {"": squares(peer_fields(parts))}  # noqa: E731
    units = np.eye(parts[name].size).reshape(-1, *parts[name].shape)
    slopes = [central_difference(loss, parts, {name: unit})[""] for unit in units]
    return np.reshape(slopes, parts[name].shape)


@pytest.mark.parametrize("soft", [False, True])
def test_two_orders_in_both_modes(soft):
    check_grads(jax.jit(solve), (every_block(soft=soft),), 2, atol=1e-6, rtol=1e-6, eps=1e-6)


def test_smoothed_derivatives_of_two_orders():
    parts = every_block(soft=True)
    first, second, reference = (
        random_like(parts),
        random_like(parts, 2),
        partial(central_fields, kappa=0.1),
    )

    def slope(parts):
        return jax.jvp(partial(solve, smoothing=0.1), (parts,), (first,))[1]

    slopes, curvatures = jax.jit(partial(jax.jvp, slope))((parts,), (second,))
    expected = partial(central_difference, reference, direction=first, step=1e-3)
    for name, value in central_difference(expected, parts, second, 1e-3).items():
        assert_allclose(slopes[name], expected(parts)[name], atol=1e-6, rtol=1e-6)
        assert_allclose(curvatures[name], value, atol=1e-5, rtol=1e-5)


def test_plain_xla_with_default_options():
    parts = every_block()
    gradients = jax.jit(jax.grad(lambda parts: squares(solve(parts, method="auto", fuse=None))))(
        parts
    )
    for name in ("q", "G", "lb"):
        assert_allclose(gradients[name], reference_gradient(parts, name), atol=1e-6)
    assert_array_equal(gradients["P"], gradients["P"].T)


def test_jacobians_and_hessian():
    parts = jax.tree.map(jnp.asarray, every_block())

    def of_q(q):
        return solve(parts | {"q": q})

    columns = [central_difference(peer_fields, every_block(), {"q": unit}) for unit in np.eye(5)]
    expected = np.stack([column["x"] for column in columns], axis=1)
    assert_allclose(jax.jacfwd(of_q)(parts["q"])["x"], expected, atol=1e-6)
    assert_allclose(jax.jit(jax.jacrev(lambda q: of_q(q)["x"]))(parts["q"]), expected, atol=1e-6)
    # The objective's gradient is x.
    hessian = jax.jit(jax.hessian(lambda q: of_q(q)["objective"]))(parts["q"])
    assert_allclose(hessian, expected, atol=1e-6)


def test_through_a_solver_with_a_warm_start_under_checkpoint():
    parts = every_block()

    @jax.checkpoint
    def loss(P, q):
        solver = qpx.Solver(qpx.Problem(**parts | {"P": P}), method="active-set", fuse=True)
        solution = solver.solve(q=q, warm_start=q)
        return squares({name: getattr(solution, name) for name in FIELDS})

    gradients = jax.jit(jax.grad(loss, (0, 1)))(parts["P"], parts["q"])
    for name, gradient in zip("Pq", gradients, strict=True):
        assert_allclose(gradient, reference_gradient(parts, name), atol=1e-6)


@pytest.mark.parametrize("batched", ["by vmap", "natively"])
def test_failed_members_do_not_poison_shared_parts(batched):
    parts = every_block()
    own = {name: np.stack([parts[name]] * 4) for name in ("q", "G", "ub")}
    own["q"][1, 0] = own["G"][2, 0, 0] = np.nan
    own["ub"][3] = parts["lb"] - 1

    def loss(shared, own):
        each = lambda own: solve(shared | own)  # noqa: E731
        return squares(jax.vmap(each)(own) if batched == "by vmap" else each(own))

    shared, each = jax.jit(jax.grad(loss, (0, 1)))(parts, own)
    for name in ("P", "A", "h"):
        assert_allclose(shared[name], reference_gradient(parts, name), atol=1e-6)
    for name, gradient in each.items():
        assert_allclose(gradient[0], reference_gradient(parts, name), atol=1e-6)
        assert_array_equal(gradient[1:], 0)
    second = jax.grad(lambda shared: squares(jax.grad(loss)(shared, own)))
    assert all(np.isfinite(gradient).all() for gradient in jax.jit(second)(parts).values())


@pytest.mark.parametrize("options", [{}, {"soft": 1.0, "smoothing": 0.1}])
def test_a_shared_gradient_needs_no_copy_for_each_member(options):
    count, n, m = 64, 7, 11

    def loss(P, G, q):
        return squares(jax.vmap(lambda q: solve({"P": P, "q": q, "G": G, "h": 1.0}, **options))(q))

    traced = jax.make_jaxpr(jax.grad(loss, (0, 1)))(np.eye(n), np.ones((m, n)), np.ones((count, n)))
    assert f"[{count},{n}]" in str(traced)
    for shape in ((count, n, n), (count, m, n), (count, n, m), (n, count, n), (m, count, n)):
        assert str(list(shape)).replace(" ", "") not in str(traced)


ON_TWO_DEVICES = """
import jax, numpy as np, qpx
from jax.sharding import AxisType, NamedSharding, PartitionSpec as Spec

jax.config.update("jax_num_cpu_devices", 2)
q = np.float32([[-3, 0], [-2, -5], [1, -4], [-6, 1]])

def loss(ub, q):
    return qpx.solve(np.eye(2), q, G=[1, 1], h=9, ub=ub, method="active-set", fuse=True).x.sum()

for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("b",), axis_types=(kind,))
    arguments = np.ones(2, "f"), jax.device_put(q, NamedSharding(mesh, Spec("b")))
    summed = lambda *own: jax.lax.psum(loss(*own), "b")
    mapped = jax.shard_map(summed, mesh=mesh, in_specs=(Spec(), Spec("b")), out_specs=Spec())
    for function in (loss, lambda *both: jax.vmap(loss, (None, 0))(*both).sum(), mapped):
        compiled = jax.jit(jax.grad(function)).lower(*arguments).compile()
        assert "all-gather" not in compiled.as_text()
        np.testing.assert_allclose(compiled(*arguments), [3, 2], rtol=1e-5)
"""


def test_a_shared_gradient_is_summed_over_shards():
    processes.run(ON_TWO_DEVICES)


@needs_data
@pytest.mark.parametrize("name", ["arm_ur10", "LIPMWALK"])
def test_real_problems_to_second_order(name):
    batch = datasets.real_batch(name)

    @jax.jit
    def of_factors(of_q, of_h):  # relative changes keep the limits that are 0 feasible
        return qpx.solve(batch.replace(q=of_q * batch.q, h=of_h * batch.h), **FUSED).x

    ones = (np.ones_like(batch.q), np.ones_like(batch.h))
    check_grads(of_factors, ones, 2, atol=1e-6, rtol=1e-6, eps=1e-6)


@needs_data
def test_float32_kernels_give_finite_gradients_at_a_condition_number_of_4e10():
    batch = jax.tree.map(np.float32, datasets.real_batch("mobile_stretch"))
    gradients = jax.jit(jax.grad(lambda batch: squares(solve(batch._asdict()))))(batch)
    for gradient in jax.tree.leaves(gradients):
        assert gradient.dtype == np.float32 and np.isfinite(gradient).all() and gradient.any()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_learning_a_cost_through_a_closed_loop(dtype, tolerance):
    """A point is steered to a goal inside a strip. One that starts far outside cannot get in."""
    rng = np.random.default_rng(0)
    starts = np.c_[rng.uniform(-3, 3, 16), rng.uniform(-1, 1, 16)].astype(dtype)
    starts[:3, 1] = 5.0
    planted = np.array([np.log(0.7), np.log(2.0), 0.5, 1.1], dtype)

    def rollout(parameters, start):
        weights, goal = jnp.exp(parameters[:2]), parameters[2:]

        @jax.checkpoint
        def step(state, _):
            P, q = jnp.diag(1 + weights), weights * (state - goal)
            G, h = jnp.array([[0, 1]], dtype), 1 - state[1:]
            control = qpx.solve(P, q, G, h, lb=-0.6, ub=0.6, **FUSED)
            state = state + jnp.where(control.solved, control.x, 0)
            return state, (state, control.solved)

        return jax.lax.scan(step, start, length=6)[1]

    def rollouts(parameters):
        return jax.vmap(partial(rollout, parameters))(starts)

    observed, solved = rollouts(planted)
    assert not solved[:3].any() and solved[3:].all()
    loss = jax.jit(jax.value_and_grad(lambda guess: ((rollouts(guess)[0] - observed) ** 2).sum()))
    assert loss(planted)[1].dtype == dtype
    found = scipy.optimize.minimize(
        lambda guess: jax.tree.map(np.float64, loss(guess.astype(dtype))),
        np.zeros(4),
        jac=True,
        method="L-BFGS-B",
        tol=1e-20,
    )
    assert_allclose(found.x, planted, atol=tolerance)


@pytest.mark.parametrize("options", [{}, {"method": "potential-reduction", "starts": 2}])
def test_a_callers_strict_promotion_settings_do_not_reach_our_code(options):
    def total(q):
        return qpx.solve(np.eye(2), q, lb=0, ub=1, fuse=False, **options).x.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(total))(np.array([[-0.5, 1], [-2, -0.5]]))
    np.testing.assert_allclose(gradient, [[-1, 0], [0, -1]], atol=1e-7)
