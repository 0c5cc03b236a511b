"""The derivative rule, through `qpx.jvp` and `qpx.vjp`."""

import tracemalloc
from functools import partial
from unittest.mock import patch

import daqp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qpx
from benchmarks import datasets
from qpx.derivatives.system import LinearSystem
from qpx_backends.fused.cpu import compiler
from qpx_backends.tree import tree_map
from tests.derivative_checks import (
    FIELDS,
    central_difference,
    central_fields,
    every_block,
    peer_fields,
    random_like,
)
from tests.paths import on_strict_device
from tests.problems import needs_data, planted

CONVEX_METHODS = ["active-set", "interior-point"]


def derivatives(parts, smoothing=0.0, fuse=False, **options):
    """A solution, with `jvp` and `vjp` at it."""
    problem = qpx.Problem(**{name: part for name, part in parts.items() if name != "soft"})
    solution = qpx.solve(problem, soft=parts.get("soft"), fuse=False, **options)
    shared = {"soft": parts.get("soft"), "smoothing": smoothing, "fuse": fuse}
    return solution, *(partial(rule, problem, solution, **shared) for rule in (qpx.jvp, qpx.vjp))


def fields(solution):
    return {name: getattr(solution, name) for name in FIELDS}


def assert_close(actual, expected, tolerance=1e-6):
    for name, value in expected.items():
        assert_allclose(actual[name], value, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("method", CONVEX_METHODS)
@pytest.mark.parametrize("soft", [False, True])
def test_each_part_moves_the_solution_as_it_moves_a_peers(method, soft):
    parts = every_block(soft=soft)
    solution, jvp, _ = derivatives(parts, method=method)
    if soft:
        held = (abs(solution.z) > 1e-3) & (solution.violation < 1e-7)
        assert held.any() and (solution.violation > 1e-3).any()
    for name, tangent in random_like(parts).items():
        assert_close(jvp({name: tangent}), central_difference(peer_fields, parts, {name: tangent}))


@pytest.mark.parametrize("method", CONVEX_METHODS)
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("kappa", [1e-5, 1e-2, 3.0])
def test_smoothing_gives_the_derivatives_of_the_central_path(method, soft, kappa):
    parts = every_block(soft=soft)
    direction = random_like(parts)
    expected = central_difference(partial(central_fields, kappa=kappa), parts, direction)
    assert_close(derivatives(parts, kappa, method=method)[1](direction), expected)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_vjp_is_the_transpose_of_jvp(soft, smoothing):
    parts = every_block(batch=(2, 3), soft=soft)
    parts |= {"P": parts["P"][0, 0], "G": parts["G"][:, :1] / 9, "A": parts["A"][0] / 9}
    parts |= {"h": abs(parts["h"]) + 1, "h_lower": -np.ones(6), "b": np.zeros(1)}
    solution, jvp, vjp = derivatives(parts, smoothing)
    assert solution.solved.sum() >= 4
    cotangents = random_like(fields(solution))
    gradients = vjp(cotangents)
    assert_array_equal(gradients["P"], gradients["P"].T)
    for name, tangent in random_like(parts).items():
        pushed = jvp({name: tangent})
        assert gradients[name].shape == tangent.shape
        expected = sum(np.vdot(cotangents[field], pushed[field]) for field in FIELDS)
        assert np.vdot(gradients[name], tangent) == pytest.approx(expected, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("soft", "smoothing"), [(False, 0), (True, 0.1)])
def test_kernels_agree_with_array_code(soft, smoothing):
    parts = every_block(batch=(9,), soft=soft)
    fused, plain = (derivatives(parts, smoothing, fuse)[1] for fuse in (True, False))
    assert_close(fused(random_like(parts)), plain(random_like(parts)), 1e-9)


@pytest.mark.slow
def test_new_shapes_and_smoothing_compile_nothing(monkeypatch):
    def both_ways(n, smoothing):
        problem = planted(n, (4,), n=n, m=n + 1)[0]
        at = problem, qpx.solve(problem, fuse=False), {"x": 1}
        return [qpx.vjp(*at, smoothing=smoothing, fuse=fuse) for fuse in (None, False)]

    both_ways(5, 0.1)
    monkeypatch.setattr(compiler, "load", None)
    assert_close(*both_ways(7, 0.003), 1e-9)


def test_only_the_array_api_is_needed():
    parts = every_block(batch=(2,), soft=True)
    strict = {name: on_strict_device(part) for name, part in parts.items()}
    results = []
    for given in (parts, strict):
        _, jvp, vjp = derivatives(given, 0.1)
        results.append(jvp({"G": 1.0, "soft": 1.0}) | vjp({"x": 1.0, "violation": 1.0}))
    assert_close({k: np.from_dlpack(v, device="cpu") for k, v in results[1].items()}, results[0])


def daqp_fields(parts):
    P, h = parts["P"], parts["h"]
    arguments = ((P + P.T) / 2, parts["q"], parts["G"], h, np.full_like(h, -1e30))
    x, objective, flag, info = daqp.solve(*arguments, np.zeros(len(h), np.intc), primal_tol=1e-13)
    assert flag == 1
    return {"x": x, "z": info["lam"], "objective": np.array([objective])}


@needs_data
@pytest.mark.parametrize("name", ["arm_ur10", "humanoid_draco3", *datasets.MPC])
def test_real_problems_against_a_peers_differences(name):
    """Not mobile_stretch: at condition numbers above 1e7, differences have too few digits."""
    batch = datasets.real_batch(name)
    for k in range(0, len(batch.q), len(batch.q) // 6):
        parts = {part: getattr(batch, part)[k] for part in "PqGh"}
        # Relative changes keep the zeros that leave some rows of these sets at a kink.
        direction = {part: noise * parts[part] for part, noise in random_like(parts).items()}
        root = np.linalg.cholesky(parts["P"])
        direction["P"] = (root * random_like(parts, 2)["q"]) @ root.T
        solution, jvp, _ = derivatives(parts)
        direction["q"] = parts["P"] @ (solution.x * random_like(parts, 3)["q"])
        pushed = jvp(direction)
        for field, expected in central_difference(daqp_fields, parts, direction, 1e-5).items():
            assert abs(pushed[field] - expected).max() <= 1e-6 * max(1, abs(expected).max()), field


@needs_data
@pytest.mark.parametrize("name", datasets.IK + datasets.MPC)
@pytest.mark.parametrize("smoothing", [0, 1e-3])
def test_float32_gradients_of_real_problems(name, smoothing):
    parts = {part: getattr(datasets.real_batch(name), part) for part in "PqGh"}
    solution, _, single = derivatives(parts, smoothing, dtype="float32")
    cotangents = random_like(fields(solution))
    for gradient in single(cotangents).values():
        assert gradient.dtype == np.float32 and np.isfinite(gradient).all()
    rough, exact = (
        vjp({"x": cotangents["x"]})["q"] for vjp in (single, derivatives(parts, smoothing)[2])
    )
    error = abs(rough - exact).max(axis=1) / abs(exact).max(axis=1)
    assert np.median(error) < 6e-8 * np.linalg.cond(parts["P"]).max()


# Places where the usual system is singular, or the solution has a kink.


@pytest.mark.parametrize("method", CONVEX_METHODS)
def test_duplicated_rows_share_the_gradient_of_one(method):
    parts = {"P": np.eye(2), "q": [-2, -2], "G": [[1, 0], [1, 0]], "h": [1, 1]}
    _, jvp, vjp = derivatives(parts, method=method)
    gradients = vjp({"x": [1, 1]})
    assert_allclose(gradients["q"], [0, -1], atol=1e-9)
    assert gradients["h"].sum() == pytest.approx(1) and gradients["h"].min() >= -1e-9
    moved = jvp({"h": [1, 1]})
    assert_allclose([*moved["x"], moved["z"].sum()], [1, 0, -1], atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 5e-3)])
def test_dependent_equalities_give_the_least_squares_derivative(dtype, tolerance):
    A = np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, -1]])  # rows of one length, the last dependent
    parts = {"P": np.eye(3), "q": [1, -1, 0.5], "A": A, "b": A @ [1, 2, 3]}
    _, jvp, _ = derivatives(parts, dtype=dtype)
    inverse = np.linalg.pinv(np.block([[np.eye(3), A.T], [A, np.zeros((3, 3))]]))
    for db in ([1, 2, -1], [1, 0, 0]):  # the second would make the rows contradict each other
        expected = inverse[:, 3:] @ db
        assert_close(jvp({"b": db}), {"x": expected[:3], "y": expected[3:]}, tolerance)


def test_singular_P_with_a_unique_solution():
    for rank in (0, 3):
        parts = planted(3, rank=3)[0].replace(offset=0.0)._asdict()
        parts["P"] = parts["P"] * (rank > 0)
        direction = random_like({name: part for name, part in parts.items() if name != "P"})
        expected = central_difference(peer_fields, parts, direction)
        assert_close(derivatives(parts)[1](direction), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-3), ("float32", 1e-2)])
def test_a_direction_in_which_x_is_not_unique_gets_no_derivative(dtype, tolerance):
    v = np.array([0.6, -0.6, 0.6])
    parts = {"P": np.outer(v, v), "q": -v, "lb": -9, "ub": 9}
    gradient = derivatives(parts, dtype=dtype)[2]({"x": [1, 2, 4]})["q"]
    assert_allclose(gradient, -np.linalg.pinv(parts["P"]) @ [1, 2, 4], atol=tolerance)


def test_a_weakly_active_row_counts_as_inactive():
    parts = {"P": np.eye(2), "q": [-1, 0], "ub": [1, 5]}
    assert_close(derivatives(parts)[2]({"x": [1, 1]}), {"q": [-1, -1], "ub": [0, 0]}, 1e-12)
    assert_close(derivatives(parts, 1e-12)[2]({"x": [1, 1]}), {"q": [-0.5, -1], "ub": [0.5, 0]})


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_equal_limits_hold_even_without_a_multiplier(smoothing):
    parts = {"P": np.eye(2), "q": [-1, -5], "lb": [1, 1], "ub": [1, 1]}
    gradients = derivatives(parts, smoothing)[2]({"x": [1, 1]})
    assert_allclose(gradients["q"], 0, atol=1e-12)
    assert_allclose(gradients["lb"] + gradients["ub"], 1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_smoothing_without_an_interior(dtype):
    parts = {"P": np.eye(2), "q": [1, 1], "G": [[1, 0], [-1, 0], [0, 0]], "h": [2, -2, 0]}
    gradients = derivatives(parts, 1e-2, dtype=dtype)[2]({"x": [1, 1]})
    assert_close(gradients, {"q": [0, -1], "h": [0.5, -0.5, 0]}, 0.05)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_smoothing_with_unbounded_solutions(dtype):
    parts = {"P": np.diag([1.0, 0]), "q": [-1, 0], "lb": [-np.inf, 0]}
    gradients = derivatives(parts, 1e-2, dtype=dtype)[2]({"x": [1, 1]})
    assert gradients["q"][0] == pytest.approx(-1)
    assert all(abs(gradient).max() < 1e8 for gradient in gradients.values())


@pytest.mark.parametrize("method", ["barrier", "fixed-point", "ellipsoid", "potential-reduction"])
def test_the_other_methods_share_the_rule(method):
    parts = {"P": [[2, 0.5], [0.5, 1]], "q": [-5, 0], "lb": -1, "ub": 1}  # x = [1, -0.5]
    gradients = derivatives(parts, method=method)[2]({"x": [1, 1]})
    assert_close(gradients, {"q": [0, -1], "ub": [0.5, 0], "lb": [0, 0]})


def test_a_local_minimiser_has_derivatives():
    parts = {"P": [[-2, 0.5], [0.5, 1]], "q": [-5, 0], "lb": -1, "ub": 1}  # x = [1, -0.5]
    solution, _, vjp = derivatives(parts, method="potential-reduction")
    assert solution.status == qpx.Status.LOCAL_SOLUTION
    assert_close(vjp({"x": [1, 1]}), {"q": [0, -1], "ub": [0.5, 0]})


@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("infinity", [np.inf, 1e20])
def test_infinite_limits_and_penalties_have_no_derivative(smoothing, infinity):
    parts = {"P": np.eye(2), "q": [-3, 1], "G": np.eye(2), "h": [1, infinity], "lb": -infinity}
    solution, jvp, vjp = derivatives(parts | {"soft": [np.inf, 1]}, smoothing)
    gradients = vjp(random_like(fields(solution)))
    assert gradients["h"][0] != 0
    assert_array_equal([gradients["h"][1], *gradients["lb"], *gradients["soft"]], 0)
    for change in jvp({"h": [0, np.nan], "lb": np.inf, "soft": [np.nan, 0]}).values():
        assert_array_equal(change, 0)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_failed_members_add_nothing_to_a_shared_gradient(soft, smoothing):
    alone = every_block(soft=soft)
    parts = alone | {name: np.stack([alone[name]] * 4) for name in ("q", "G", "ub")}
    parts["q"][1, 0] = parts["G"][2, 0, 0] = np.nan
    parts["ub"][3] = alone["lb"] - 1
    solution, jvp, vjp = derivatives(parts, smoothing)
    assert solution.solved.tolist() == [True, False, False, False]
    gradients = vjp(fields(solution))  # those of half the sum of squares, NaN included
    for name, expected in derivatives(alone, smoothing)[2](
        fields(tree_map(lambda a: a[0], solution))
    ).items():
        if gradients[name].ndim > expected.ndim:
            expected = np.stack([expected, *[0 * expected] * 3])
        assert_allclose(gradients[name], expected, atol=1e-9, err_msg=name)
    for change in jvp(parts).values():
        assert_array_equal(change[1:], 0)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_change_the_derivative(seed):
    parts, rng = every_block(seed), np.random.default_rng(seed)
    D, R, cost = 10 ** rng.uniform(-3, 3, 5), 10 ** rng.uniform(-4, 4, 6), 10 ** rng.uniform(-4, 4)
    factors = {"P": cost * np.outer(D, D), "q": cost * D, "G": np.outer(R, D), "A": D, "b": 1}
    factors |= {"h": R, "h_lower": R, "lb": 1 / D, "ub": 1 / D, "offset": 1}
    direction = random_like(parts)
    scaled = derivatives({name: factors[name] * part for name, part in parts.items()})[1]
    moved = scaled({name: factors[name] * tangent for name, tangent in direction.items()})
    expected = central_difference(peer_fields, parts, direction)
    assert_close(expected, {"x": D * moved["x"], "z": R * moved["z"] / cost})


@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("blocks", [{}, {"G": np.zeros((0, 2)), "h": [], "soft": 1.0}])
def test_without_constraints(blocks, smoothing):
    solution, jvp, vjp = derivatives({"P": np.diag([2.0, 4]), "q": [2, 4]} | blocks, smoothing)
    assert_close(vjp({"x": [1, 1], "objective": 1}), {"q": [-1.5, -1.25]})
    moved = jvp({"q": [1, 1]})
    assert_close(moved, {"x": [-0.5, -0.25], "objective": -2})
    assert all(moved[name].shape == getattr(solution, name).shape for name in FIELDS)


def test_an_empty_batch_has_zero_gradients():
    gradients = derivatives({"P": np.eye(2), "q": np.zeros((0, 2)), "lb": 0})[2]({"x": 1})
    assert gradients["q"].shape == (0, 2)
    assert_array_equal(gradients["P"], np.zeros((2, 2)))


@pytest.mark.slow
def test_a_shared_gradient_needs_no_copy_for_each_member():
    n, count = 60, 2500
    q = np.random.default_rng(0).standard_normal((count, n))
    _, _, vjp = derivatives({"P": np.eye(n), "q": q, "ub": 2.5})
    tracemalloc.start()
    gradient = vjp({"objective": 1}, wrt="P")["P"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    x = np.minimum(-q, 2.5)
    assert_allclose(gradient, x.T @ x / 2, atol=1e-8)
    assert peak < 8 * count * n * n


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p, s: qpx.vjp(p, s, s.x), TypeError, "cotangents must be a dict"),
        (lambda p, s: qpx.vjp(p, s, {"status": 1}), ValueError, "cotangents names 'status'"),
        (lambda p, s: qpx.vjp(p, s, {"x": [1, 2]}), ValueError, r"cotangents\['x'\] must broadc"),
        (lambda p, s: qpx.vjp(p, s, {"x": "a"}), TypeError, r"cotangents\['x'\] must hold real"),
        (lambda p, s: qpx.vjp(p, s, {}, wrt=["soft"]), ValueError, "wrt names 'soft'"),
        (lambda p, s: qpx.jvp(p, s, {"offset": 1}), ValueError, "tangents names 'offset'"),
        (lambda p, s: qpx.jvp(p, s.x, {}), TypeError, "solution must be a qpx.Solution"),
        (lambda p, s: qpx.jvp(p, s, {}, soft=1), ValueError, "soft must be the same"),
        (lambda p, s: qpx.jvp(p, s, {}, smoothing=-1), ValueError, "smoothing must be"),
        (lambda p, s: qpx.jvp(planted(0, m=2)[0], s, {}), ValueError, "its z has 6 entries"),
        (lambda p, s: qpx.jvp(planted(0, (2,))[0], s, {}), ValueError, r"its batch is \(\)"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    problem, _ = planted(0)
    with pytest.raises(error, match=message):
        call(problem, qpx.solve(problem, fuse=False))


@pytest.mark.parametrize(("derivative", "name"), [(qpx.vjp, "x"), (qpx.jvp, "q")])
def test_the_residual_is_computed_once(derivative, name):
    problem = qpx.Problem(np.eye(2), [1.0, 1])
    solution = qpx.solve(problem, fuse=False)
    with patch.object(LinearSystem, "residual", return_value=np.zeros(())) as residual:
        derivative(problem, solution, {name: 1.0}, fuse=False, residual=True)
    residual.assert_called_once()
