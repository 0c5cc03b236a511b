"""The bounds of Charnes and Semple, `qpx.error_bound`, and the option `x_tol`."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import qpx
from benchmarks import datasets
from qpx.bounds import dual_bounds
from qpx_backends import registry
from qpx_backends.tree import tree_map
from tests.bounds.bound_trials import exact_problems, trials
from tests.paths import on_strict_device
from tests.problems import member, needs_data, peer_solution, planted


def error_bound(*arguments, **options):
    return qpx.error_bound(*arguments, **options, fuse=False)


def distance(x, y):
    return np.linalg.norm(x - y, axis=-1)


# The paper's own form


@pytest.fixture(scope="module")
def standard():
    """H, v, A, b with x* and u*. Each has an interior point, and half are bounded."""
    rng, count, n = np.random.default_rng(0), 200, 7
    root, A = rng.standard_normal((count, n, n)), rng.standard_normal((count, 3, n))
    A[::2, 0] = abs(A[::2, 0])
    H, active = root @ root.mT / n + 0.2 * np.eye(n), np.arange(n) < 3
    x, u = (mask * rng.uniform(0.5, 2, (count, n)) for mask in (~active, active))
    v = u + np.vecmat(rng.standard_normal((count, 3)), A) - np.matvec(H, x)
    return H, v, A, np.matvec(A, x), x, u


def disturbed(u, size):
    return np.maximum(u + size * np.random.default_rng(1).standard_normal(u.shape), 0)


def test_proposition_2_1_and_the_optimal_u(standard):
    H, v, A, b, x, u = standard
    bounds = dual_bounds(H, v, A, b, u)
    P, c, k = bounds[:3]
    for left, right in [
        (A @ P, 0),
        (P @ H @ P, P),
        (np.matvec(A, dual_bounds(H, v, A, b, disturbed(u, 1)).x), b),
        (np.vecmat(c, H @ P), -np.vecmat(v, P)),
        (np.vecdot(c, 0.5 * np.matvec(H, c) + v), -k),
        (bounds.x, x),
        (bounds.lambda_m, np.linalg.norm(P, 2, axis=(1, 2))),
    ]:
        np.testing.assert_allclose(left, right, atol=1e-10)
    assert (bounds.lambda_m <= 1 / np.linalg.eigvalsh(H)[:, 0]).all()


@pytest.mark.parametrize("size", [1, 1e-1, 1e-3, 1e-6])
def test_the_gap_and_the_order_of_the_bounds(standard, size):
    H, v, A, b, solution, optimal = standard
    u = disturbed(optimal, size)
    at = dual_bounds(H, v, A, b, u)

    def dual(u):
        return np.vecdot(u, 0.5 * np.matvec(at.P, u) + at.c) + at.k

    primal = np.vecdot(at.z, 0.5 * np.matvec(H, at.z) + v)
    np.testing.assert_allclose(at.gap, primal + dual(u), atol=1e-10)  # (5)
    outside = abs(np.minimum(at.x, 0)).max(axis=-1)
    assert (1 - at.theta <= outside / at.interior.min(axis=-1) + 1e-15).all()

    error = distance(at.x, solution)
    assert (error**2 <= 2 * at.lambda_m * (dual(u) - dual(optimal)) + 1e-10).all()  # Lemma 3.1
    assert (np.maximum(error, distance(at.z, solution)) <= at.sharper).all()
    assert (at.sharper <= at.corollary_3_2 * (1 + 1e-9)).all()
    assert (at.corollary_3_2 <= at.theorem_3_3 * (1 + 1e-6)).all()
    assert np.isfinite(at.theorem_3_3).all()
    feasible = (at.x >= 0).all(axis=-1)
    assert 0 < feasible.sum() < len(feasible)
    np.testing.assert_allclose(at.corollary_3_4[feasible], np.sqrt(2) * at.sharper[feasible])
    assert np.isinf(at.corollary_3_4[~feasible]).all()

    general = error_bound(qpx.Problem(H, v, A=A, b=b, lb=0), at.x, z_box=-u)
    assert ((error <= general) & (general <= at.theorem_3_3)).all()


def test_the_linear_program_gives_an_interior_point_even_if_unbounded(standard):
    H, v, A, b, _, u = (part[:40] for part in standard)
    interior = dual_bounds(H, v, A, b, u).interior
    np.testing.assert_allclose(np.matvec(A, interior), b, atol=1e-12)
    unbounded = 0
    for rows, limits, point in zip(A, b, interior, strict=True):
        peer = linprog(-np.eye(8)[7], A_eq=np.c_[rows, rows.sum(axis=1)], b_eq=limits)  # x - te, t
        unbounded += peer.status == 3
        assert point.min() > 0.25 * (0.5 if peer.status == 3 else min(-peer.fun, 1))
    assert 0 < unbounded < 40


def test_the_paper_gives_no_bound_outside_its_assumptions():
    H, A = np.eye(2), [[1.0, 1.0]]
    for arguments in [
        (-H, [0, 2], A, [1], [0, 1]),
        (H, [0, 2], A, [1], [-1, 1]),
        (H, [0, 2], A, [-1], [0, 1]),
    ]:
        assert np.isinf(dual_bounds(*arguments)[-4:]).all()
    with pytest.raises(ValueError, match="u must have shape"):
        dual_bounds(H, [0, 2], A, [1], [0, 1, 2])


# The general form


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_never_below_the_true_error_in_10000_trials(dtype):
    bound, error = trials(0, 10_000, dtype, fuse=False)
    assert bound.dtype == dtype
    assert (bound >= error).all()
    assert np.isfinite(bound).mean() > 0.9  # some have no interior, or P is singular


@pytest.mark.slow
def test_never_below_the_true_error_as_a_kernel():
    bound, error = trials(1, 10_000, "float32", fuse=True)
    assert (bound >= error).all()
    assert np.isfinite(bound).mean() > 0.9


@pytest.mark.parametrize("seed", range(2))
def test_never_below_the_true_error_on_ill_conditioned_float32_data(seed):
    """The reference is the float64 solution of the same data, whose own error is bounded."""
    rng, count = np.random.default_rng(seed), 1000

    def powers(low, high, *shape):
        return 10 ** rng.uniform(low, high, (count, *shape))

    basis = np.linalg.qr(rng.standard_normal((count, 5, 5)))[0]
    P = (basis * powers(0, 6, 1, 1) ** -np.linspace(0, 1, 5)) @ basis.mT
    A, G = rng.standard_normal((count, 2, 5)), rng.standard_normal((count, 6, 5))
    for rows in (A, G):
        rows[:, 1] = -rows[:, 0] + powers(-5, 0, 1) * rows[:, 1]
    x = powers(-2, 3, 1) * rng.standard_normal((count, 5))
    q = powers(-4, 1, 1) * rng.standard_normal((count, 5)) - np.matvec(P, x)
    parts = P, q, G, np.matvec(G, x) + powers(-3, 0, 6), A, np.matvec(A, x)
    single = qpx.Problem(*(part.astype("float32") for part in parts))
    double = tree_map(lambda part: part.astype(float), single)
    exact = qpx.solve(double, fuse=False)
    point = (exact.x * (1 + powers(-9, -1, 1) * rng.standard_normal(x.shape))).astype("float32")
    bound = error_bound(single, point, z=exact.z.astype("float32"))
    doubt = error_bound(double, exact)
    assert (bound >= distance(point, exact.x) - doubt).all()
    assert (np.isfinite(bound) & (doubt < 1e-3 * bound)).mean() > 0.3


@pytest.mark.parametrize("unit", [1e-50, 1e-12, 1e12])
@pytest.mark.parametrize("cost", [1e-100, 1e100])
def test_extreme_scales(cost, unit):
    problem, answer = planted(1, (20,))
    limits = {name: unit * getattr(problem, name) for name in ("b", "h", "h_lower", "lb", "ub")}
    scaled = problem.replace(P=cost * problem.P, q=cost * unit * problem.q, **limits)
    ratio = error_bound(scaled, unit * (answer["x"] + 1e-3)) / (unit * 1e-3 * np.sqrt(5))
    assert ((ratio >= 1) & (ratio < 1.001)).all()


@pytest.mark.parametrize("size", [0, 1e-9, 1e-3])
def test_it_is_the_true_error_to_rounding_near_a_regular_solution(size):
    problem, answer = planted(0, (100,))
    x = answer["x"] + size * np.random.default_rng(0).standard_normal((100, 5))
    excess = error_bound(problem, x) - distance(x, answer["x"])
    assert ((excess > 0) & (excess < 1e-10)).all()


def test_a_degenerate_vertex_gets_the_square_root_bound():
    problem = qpx.Problem(np.eye(2), [1, 1], G=[[-1, -1], [-1, -2]], h=[0, 0], lb=0)
    assert error_bound(problem, [0, 0], z=[1, 0]) < 1e-6
    assert 1e-9 <= error_bound(problem, [-1e-9, 0], z=[1, 0]) < 1e-3


@pytest.mark.parametrize(
    "parts",
    [
        {"A": [[1, 1, 0]], "b": [1]},
        {"A": [[1, 1, 0], [0.3, 0.3, 0], [0, 0, 0]], "b": [1, 0.3, 0]},
        {"G": [[1, 1, 0], [-1, -1, 0]], "h": [1, -1]},
        {"G": [[0.1, 0.1, 0], [-0.7, -0.7, 0], [0, 0, 0]], "h": [0.1, -0.7, -3e-17]},
        {"G": [[1, 1, 0]], "h": [1], "h_lower": [1]},
        {"lb": [-9, 0, -9], "ub": [9, 0, 9]},
    ],
)
def test_P_needs_to_be_definite_only_where_the_equalities_allow(parts):
    problem = qpx.Problem(np.diag([1.0, -0.5, 1.0]), [-1, 0, -2], **parts)
    assert error_bound(problem, [1, 0, 2]) < 1e-12
    assert error_bound(problem, [1, 3, 6]) == pytest.approx(5)


@pytest.mark.parametrize(
    "parts",
    [
        {"P": np.diag([1.0, 0.0])},
        {"P": np.diag([1.0, -1.0])},
        {"P": np.ones((2, 2)), "A": [[1, 1]], "b": [0]},
        {"P": np.diag([1.0, np.nan])},
        {"G": [[1, 1]], "h": [np.nan]},
        {"G": [[0, 0]], "h": [-1]},
        {"G": [[1, 1]], "h": [-3]},
        {"G": [[1, 1]], "h": [-np.inf]},
        {"A": [[1, 1], [1, 1]], "b": [0, 1]},
        {"ub": [1, -2]},
    ],
)
def test_inf_where_there_is_no_bound(parts):
    problem = qpx.Problem(np.eye(2), [0, 0], lb=-1, ub=1).replace(**parts)
    assert error_bound(problem, [0, 0]) == np.inf


def test_one_problem_with_many_points_some_of_them_wild():
    problem = qpx.Problem(np.eye(2), [-1, -1])
    bound = error_bound(problem, [[[1, 1], [4, 5]], [[np.nan, 1], [1e100, 1]]])
    np.testing.assert_allclose(bound, [[0, 5], [np.inf, 1e100]], atol=1e-13)


def test_wrong_multipliers_cannot_make_it_false():
    rng = np.random.default_rng(2)
    problem, solution, multipliers = exact_problems(rng, 500)
    x = solution * rng.uniform(0.5, 1.5, solution.shape)
    for factor in (-1, 1e6, np.nan):
        bound = error_bound(problem, x, **{name: factor * w for name, w in multipliers.items()})
        assert (bound >= distance(x, solution)).all()


@pytest.mark.slow
def test_another_solvers_result_and_a_coarser_dtype():
    problem, answer = planted(3)
    foreign = SimpleNamespace(
        x=peer_solution(problem, 1e-4), y=None, z=np.zeros(6), z_box=np.empty(0)
    )
    for result in (
        foreign,
        qpx.solve(problem, dtype="float32"),
        jax.numpy.asarray(answer["x"], "float32"),
    ):
        error = distance(np.asarray(getattr(result, "x", result)), answer["x"])
        assert error <= error_bound(problem, result) <= error + 1e-10


def test_bad_arguments():
    problem, answer = planted(3)
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 5\)"):
        error_bound(problem, np.zeros(4))
    with pytest.raises(ValueError, match=r"z must have shape \(\.\.\., 6\)"):
        error_bound(problem, answer["x"], z=np.zeros(5))
    with pytest.raises(ValueError, match=r"broadcast.* x has \(3,\)"):
        error_bound(planted(3, (2,))[0], np.zeros((3, 5)))
    with pytest.raises(TypeError, match="z was given beside a solution"):
        error_bound(problem, qpx.solve(problem), z=answer["z"])
    with pytest.raises(TypeError, match="x is None"):
        error_bound(problem, SimpleNamespace(x=None))
    with pytest.raises(TypeError, match="problem must be"):
        error_bound(problem.P, answer["x"])


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "strict", "torch"])
def test_on_every_backend(library):
    problem, answer = planted(4, (3,))
    arguments = problem, answer["x"] + 1e-3
    if library == "jax":
        bound = jax.jit(jax.vmap(error_bound))(*arguments)
    elif library == "strict":
        bound = error_bound(*tree_map(on_strict_device, arguments))
    else:
        bound = error_bound(*tree_map(pytest.importorskip("torch").tensor, arguments))
    assert registry.owner(bound).name != "numpy"
    np.testing.assert_allclose(registry.owner(bound).to_numpy(bound), 1e-3 * np.sqrt(5), rtol=1e-7)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", datasets.IK + datasets.MPC)
def test_finite_on_real_problems_at_loose_and_tight_tolerances(name):
    problem = datasets.real_batch(name)
    tight = qpx.solve(problem, fuse=False)
    loose = qpx.solve(problem, method="interior-point", eps_abs=1e-3, eps_rel=1e-3, fuse=False)
    bounds = error_bound(problem, tight), error_bound(problem, loose)
    assert np.isfinite(bounds).all()
    assert (distance(tight.x, loose.x) <= sum(bounds)).all()


# x_tol


@pytest.mark.parametrize(
    "method", ["auto", "interior-point", "barrier", "fixed-point", "ellipsoid"]
)
@pytest.mark.slow
def test_x_tol_is_met(method):
    problem, answer = planted(5, (8,))
    for x_tol in (0.3, 1e-9):
        solution = qpx.solve(problem, method=method, x_tol=x_tol, fuse=False)
        assert solution.solved.all()
        assert (distance(solution.x, answer["x"]) <= x_tol).all()
        assert (error_bound(problem, solution) <= x_tol).all()


@pytest.mark.slow
def test_x_tol_stops_at_the_first_check_that_meets_it():
    problem = qpx.Problem([[1, -0.99], [-0.99, 1]], [-0.01, -0.01], lb=-10, ub=20)  # x* = (1, 1)
    method = qpx.methods.PotentialReduction(splitting="diagonal", cleans_up=False, epsilon=1e-15)
    solution, history = qpx.record(problem, method=method, x_tol=1e-2)
    errors = distance(history["x"][:: method.steps_between_checks], 1)
    assert solution.solved
    assert errors[-1] <= 1e-2 < errors[:-1].min()

    # Residuals of that size say much less about x.
    loose = qpx.solve(problem, method=method, eps_abs=1e-2, eps_rel=1e-2)
    assert loose.solved
    assert distance(loose.x, 1) > 0.1


@pytest.mark.slow
def test_x_tol_below_rounding_is_not_claimed():
    assert not qpx.solve(planted(6)[0], x_tol=1e-20, max_iter=30).solved


def test_x_tol_with_soft_rows_bounds_the_distance_to_the_penalised_solution():
    problem, _ = planted(7, (8,))
    solution = qpx.solve(problem, soft=0.3, x_tol=1e-3, fuse=False)
    assert solution.solved.all()
    assert (solution.violation > 0.01).any()
    for index in range(8):
        one, I, O = member(problem, index), np.eye(6), np.zeros((5, 6))  # noqa: E741
        with_slacks = qpx.Problem(
            np.block([[one.P, O], [O.T, 0 * I]]), np.r_[one.q, np.full(6, 0.3)],
            np.block([[one.G, -I], [-one.G, -I]]), np.r_[one.h, -one.h_lower],
            np.c_[one.A, O[:1]], one.b, np.r_[one.lb, np.zeros(6)], np.r_[one.ub, np.full(6, 99)],
        )  # fmt: skip
        assert distance(solution.x[index], peer_solution(with_slacks)[:5]) <= 1e-3
