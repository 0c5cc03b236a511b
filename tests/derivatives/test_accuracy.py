"""Gradients against exact ones: in any units, from any origin, and however ill-conditioned."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from tests import families
from tests.derivative_checks import central_difference, central_fields, every_block, random_like
from tests.derivatives import planted
from tests.derivatives.planted import nearly_dependent

# Each is a function of the conditioning that the dtype is to bear.
KINDS = {
    "benign": lambda rng, hard: nearly_dependent(rng),
    "rows at small angles": lambda rng, hard: nearly_dependent(rng, hard**0.5),
    "rows at tiny angles": lambda rng, hard: nearly_dependent(rng, hard),
    "and singular P": lambda rng, hard: nearly_dependent(rng, hard**0.75, rank=8),
    "slight curvature": lambda rng, hard: nearly_dependent(rng, curvature=hard**1.25),
    "linear": lambda rng, hard: planted.sparse_vertex(rng),
    "nearly linear": lambda rng, hard: planted.sparse_vertex(rng, curvature=hard**-1.5),
    "epigraph": lambda rng, hard: planted.epigraph(rng),
    "regularised epigraph": lambda rng, hard: planted.epigraph(rng, curvature=1e-12),
    "minimum snap": lambda rng, hard: planted.minimum_snap(rng),
    "terminal state": lambda rng, hard: planted.control(rng, step=0.01),
    "terminal state, short steps": lambda rng, hard: planted.control(rng, step=0.001),
}
HARD = {"float64": 1e8, "float32": 1e4}
ORDERS = {"float64": 20, "float32": 6}  # for each of variables, rows and cost; P has three of them
ROUNDINGS = 100
SLOWLY_SPARSE = pytest.param(True, marks=pytest.mark.slow)
AUTODIFF = [pytest.param(name, marks=pytest.mark.slow) for name in ("jax", "torch")]


@pytest.mark.parametrize("sparse", [False, SLOWLY_SPARSE])
@pytest.mark.parametrize("dtype", HARD)
@pytest.mark.parametrize("kind", KINDS)
def test_as_accurate_as_the_data_allow_in_any_units(kind, dtype, sparse):
    """The second point has an interior-point method's small multipliers on the slack rows."""
    for seed, gap in enumerate([0, np.finfo(dtype).eps ** 0.7 / 10]):
        rng = np.random.default_rng([seed, sparse])
        problem = KINDS[kind](rng, HARD[dtype])
        error = planted.errors(rng, problem, dtype, ORDERS[dtype], gap, sparse=sparse, fuse=False)
        assert error < ROUNDINGS


@pytest.mark.parametrize("dtype", HARD)
@pytest.mark.parametrize("kind", ["linear", "terminal state"])
def test_rounded_zeros_in_the_data_change_nothing(kind, dtype):
    """As sin(π) leaves in the rows, and its square in P."""
    rng = np.random.default_rng(0)
    exact = KINDS[kind](rng, HARD[dtype])
    A, G = (M + 1e-16 * rng.integers(-1, 2, M.shape) for M in (exact.A, exact.G))
    noisy = exact._replace(P=exact.P + 1e-32 * np.eye(len(exact.P)), A=A, G=G)
    assert planted.errors(rng, noisy, dtype, fuse=False) < ROUNDINGS


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_many_rows_at_tiny_angles(sparse):
    rng = np.random.default_rng(0)
    problem = nearly_dependent(rng, 1e8, n=60)
    assert planted.errors(rng, problem, "float64", 20, sparse=sparse, fuse=False) < ROUNDINGS


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "sparse"), [("float32", False), ("float64", True)])
def test_as_accurate_in_a_kernel(dtype, sparse):
    for kind in ("benign", "rows at tiny angles", "and singular P"):
        rng = np.random.default_rng(0)
        problem = KINDS[kind](rng, HARD[dtype])
        assert planted.errors(rng, problem, dtype, 6, sparse=sparse, fuse=True) < ROUNDINGS


def spline(duration):
    """One segment from rest to rest. Its midpoint is half its end, whatever the cost."""
    times, power = (
        np.repeat([0, duration], 4)[:, None],
        np.arange(8) - np.tile(np.arange(4), 2)[:, None],
    )
    falling = np.cumprod(np.r_[[np.ones(8)], np.arange(8) - np.arange(3)[:, None]], axis=0)
    return np.tile(falling, (2, 1)) * times ** np.maximum(power, 0), (duration / 2) ** np.arange(8)


@pytest.mark.parametrize("library", ["numpy", *AUTODIFF])
def test_a_splines_midpoint_follows_its_end_by_half(library):
    A, midpoint = map(np.array, zip(*map(spline, np.linspace(0.2, 0.7, 6)), strict=True))
    parts = {"P": np.eye(8), "q": np.zeros(8), "A": A, "b": np.tile(np.eye(8)[4], (6, 1))}
    if library == "numpy":
        problem = qpx.Problem(**parts)
        at = problem, qpx.solve(problem, fuse=False), {"x": midpoint}
        for smoothing in (0, 1e-3):
            assert_allclose(
                qpx.vjp(*at, smoothing=smoothing, fuse=False)["b"][:, 4], 0.5, rtol=1e-9
            )
        return

    def loss(b, weights):
        return (qpx.solve(**parts | {"b": b}, method="active-set", fuse=False).x * weights).sum()

    if library == "jax":
        gradient = jax.jit(jax.grad(loss))(parts["b"], midpoint)
    else:
        torch = pytest.importorskip("torch")
        gradient = torch.func.grad(loss)(torch.asarray(parts["b"]), torch.asarray(midpoint))
    assert_allclose(np.asarray(gradient)[:, 4], 0.5, rtol=1e-9)


def held_face_gradient(case, weights):
    """Of weights'x with respect to q, from the rows that the known x lies on."""
    P, _, G, h, A, _, lb, ub, h_lower, _ = (np.asarray(part) for part in case.problem)
    gradients = []
    for k, (x, weight) in enumerate(zip(case.x, weights, strict=True)):
        rows = np.vstack([G[k], np.eye(len(x))])
        limits = np.array([np.r_[h[k], ub[k]], np.r_[h_lower[k], lb[k]]])
        C = np.vstack([A[k], rows[(abs(limits - rows @ x) < 1e-9).any(axis=0)]])
        K = np.block([[P[k], C.T], [C, np.zeros((len(C), len(C)))]])
        gradients.append(-np.linalg.solve(K, np.r_[weight, 0 * C[:, 0]])[: len(x)])
    return np.array(gradients)


@pytest.mark.parametrize("family", ["definite", "low rank", "linear"])
@pytest.mark.parametrize(
    ("dtype", "far", "tolerance"), [("float64", 4e6, 1e-9), ("float32", 100, 2e-3)]
)
def test_solved_problems_in_any_units_and_far_from_the_origin(family, dtype, far, tolerance):
    rng, count, n = np.random.default_rng(0), 12, 10
    case = families.FAMILIES[family](rng, count, n)
    weights = rng.standard_normal((count, n))
    expected = held_face_gradient(case, weights)

    def units(shape):
        return 10 ** (ORDERS[dtype] * rng.uniform(-0.25, 0.25, shape))

    variables, cost = units((count, n)), units((count, 1))
    case = families.in_units(families.moved(case, np.full((count, n), far)), variables, cost, units)
    solution = qpx.solve(case.problem, dtype=dtype, fuse=False)
    found = qpx.vjp(case.problem, solution, {"x": weights / variables}, wrt="q", fuse=False)["q"]
    error = abs(found * cost / variables - expected).max(axis=1)
    assert solution.solved.mean() > 0.8
    assert (error < tolerance * np.maximum(abs(expected).max(axis=1), 1))[solution.solved].all()


@pytest.mark.parametrize("gap", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("curvature", [0, 1e-12, 1])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_the_held_rows_are_found_at_an_inexact_point(gap, curvature, origin):
    rng = np.random.default_rng(0)
    exact = planted.sparse_vertex(rng, curvature=curvature)
    exact = exact._replace(x=exact.x + origin)
    inexact = exact._replace(slack=np.where(exact.z > 0, gap, exact.slack))
    problem, solution = inexact.problem(), exact.solution(gap=gap)
    held = qpx.vjp(problem, solution, {"x": rng.standard_normal(12)}, fuse=False)["h"] != 0
    assert held.tolist() == (exact.z > 0).tolist()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.slow
def test_smoothing_in_any_units(linear, soft, sparse):
    parts, rng, kappa = every_block(soft=soft), np.random.default_rng(0), 1e-2
    parts["P"] = parts["P"] * (not linear)
    direction = random_like({name: part for name, part in parts.items() if name != "P"})
    expected = central_difference(partial(central_fields, kappa=kappa), parts, direction)
    D, R, cost = (10 ** rng.uniform(-7, 7, size) for size in (5, 6, ()))
    factors = {"P": cost * np.outer(D, D), "q": cost * D, "G": np.outer(R, D), "A": D, "b": 1}
    factors |= {"h": R, "h_lower": R, "lb": 1 / D, "ub": 1 / D, "offset": 1, "soft": cost / R}
    plain = qpx.solve(**parts, fuse=False)
    solution = plain._replace(
        x=plain.x / D, y=cost * plain.y, z=cost * plain.z / R, z_box=cost * plain.z_box * D
    )
    parts, direction = ({k: factors[k] * v for k, v in each.items()} for each in (parts, direction))
    options = {"soft": parts.pop("soft", None), "smoothing": cost * kappa, "sparse": sparse}
    moved = qpx.jvp(qpx.Problem(**parts), solution, direction, **options, fuse=False)
    assert_allclose(D * moved["x"], expected["x"], atol=1e-6)
    assert_allclose(R * moved["z"] / cost, expected["z"], atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_rows_that_are_dependent_beside_rows_that_nearly_are(sparse):
    rng = np.random.default_rng(0)
    alone = nearly_dependent(rng, 1e6)
    twice = alone._replace(A=np.vstack([alone.A, 2 * alone.A]), y=np.r_[alone.y, 0 * alone.y])
    g = rng.standard_normal(12)
    found = qpx.vjp(twice.problem(), twice.solution(), {"x": g}, sparse=sparse, fuse=False)
    expected = alone.response(g, 0 * alone.y, 0 * alone.z)[0]
    assert_allclose(-found["q"], expected[:12], atol=1e-8)
    assert_allclose(found["b"][:3] + 2 * found["b"][3:], expected[12:15], rtol=1e-7)


def test_P_that_is_convex_only_where_the_equalities_allow():
    problem = qpx.Problem(np.diag([1.0, -1]), [-1, 0], A=[[0, 1]], b=[2])
    at = planted.Planted(
        problem.P, problem.A, np.zeros((0, 2)), *map(np.array, ([1.0, 2], [2.0], [], []))
    )
    for sparse in (False, True):
        gradients = qpx.vjp(problem, at.solution(), {"x": [1, 1]}, sparse=sparse, fuse=False)
        assert_allclose([*gradients["q"], *gradients["b"]], [-1, 0, 1], atol=1e-12)


# The residual

TWICE = qpx.Problem(np.eye(2), [1.0, 1.0], A=[[1.0, 0], [1, 0]], b=np.ones((2, 2)))
AGREE_AND_CLASH = np.array([[1.0, 1], [1, 0]])


@pytest.mark.parametrize("sparse", [False, True])
def test_the_residual_tells_where_there_is_no_derivative(sparse):
    solution, options = qpx.solve(TWICE, fuse=False), {"sparse": sparse, "fuse": False}
    forth = qpx.jvp(TWICE, solution, {"b": AGREE_AND_CLASH}, residual=True, **options)
    back = qpx.vjp(TWICE, solution, {"y": AGREE_AND_CLASH}, residual=True, **options)
    for residual in (forth["residual"], back["residual"]):
        assert residual[0] < 1e-14 and residual[1] > 0.1
    assert_allclose(forth["x"], [[1, 0], [0.5, 0]], atol=1e-6)
    assert "residual" not in qpx.jvp(TWICE, solution, {}, **options)


@pytest.mark.parametrize("dtype", HARD)
def test_the_residual_tells_where_x_is_not_unique(dtype):
    problem = qpx.Problem(np.ones((2, 2), dtype), -np.ones((2, 2), dtype))
    at = problem, qpx.solve(problem, fuse=False), {"x": AGREE_AND_CLASH}
    residual = qpx.vjp(*at, residual=True, fuse=False)["residual"]
    assert residual[0] < 50 * np.finfo(dtype).eps and residual[1] > 0.1


@pytest.mark.parametrize("library", AUTODIFF)
def test_derivative_tol_makes_those_derivatives_nan(library):
    def loss(b, weights):
        options = {"derivative_tol": 1e-8, "method": "active-set", "fuse": library == "jax"}
        return (qpx.solve(TWICE.replace(b=b), **options).y * weights).sum()

    if library == "jax":
        gradient = jax.jit(jax.grad(loss))(TWICE.b, AGREE_AND_CLASH)
    else:
        torch = pytest.importorskip("torch")
        gradient = torch.func.grad(loss)(torch.ones(2, 2).double(), torch.asarray(AGREE_AND_CLASH))
    assert_allclose(gradient[0], -0.5)
    assert np.isnan(np.asarray(gradient[1])).all()


def test_a_huge_solution_does_not_excuse_its_residual():
    """P is singular but for its last bit, so x moves by 1e15 and Px misses q by all of its size."""
    problem = qpx.Problem([[1.0, 1], [1, 1 + 2**-50]], [-1.0, -1])
    at = planted.Planted(problem.P, *[np.zeros((0, 2))] * 2, np.array([1.0, 0]), *[np.zeros(0)] * 3)
    change = np.array([0.3, -0.7])
    moved = qpx.jvp(problem, at.solution(), {"q": change}, residual=True, fuse=False)
    missed = abs(problem.P.astype(np.longdouble) @ moved["x"] + change).max()
    assert missed > 1e-3 and moved["residual"] > 1e-3
