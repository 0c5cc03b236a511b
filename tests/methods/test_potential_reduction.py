"""Wei's method: the paper's properties, the second-order check, and many starts."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import qpx
from benchmarks import boxqp
from qpx import Status
from qpx.algebra.qp import Point, from_data
from qpx.inputs.data import Data
from qpx.methods import PotentialReduction
from qpx.optimality.second_order import is_local_minimiser
from qpx_backends import registry
from tests.paths import PATHS
from tests.problems import member, needs_data, peer_solution

NAME = "potential-reduction"


def solve(problem, **options):
    return qpx.solve(problem, **{"method": NAME, "fuse": False, **options})


def symmetric(matrix):
    return np.triu(matrix) + np.triu(matrix, 1).mT.astype(float)


def indefinite(seed, count, n, unit=False):
    rng = np.random.default_rng(seed)
    P, q = symmetric(rng.standard_normal((count, n, n))), rng.standard_normal((count, n))
    lb, width = rng.uniform(-3, 1, (count, n)), rng.uniform(0.5, 4, (count, n))
    return qpx.Problem(P, q, lb=0, ub=1) if unit else qpx.Problem(P, q, lb=lb, ub=lb + width)


def convex(seed, count, n, condition):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    P = (basis * np.geomspace(1, 1 / condition, n)) @ basis.mT
    return qpx.Problem(P, -np.matvec(P, rng.normal(0.5, 0.7, (count, n))), lb=0, ub=1)


def value(problem, x):
    return np.vecdot(x, 0.5 * np.matvec(problem.P, x) + problem.q)


def gap(problem, x):
    g = np.matvec(problem.P, x) + problem.q
    return np.sum(x * np.maximum(g, 0) + (1 - x) * np.maximum(-g, 0), axis=-1)


def global_minimum(problem):
    """The best stationary point of all 3ⁿ faces."""
    best, identity = np.inf, np.eye(problem.n)
    for sides in map(np.array, product([-1, 0, 1], repeat=problem.n)):
        matrix = np.where((sides == 0)[:, None], problem.P, identity)
        target = np.where(sides == 0, -problem.q, np.where(sides < 0, problem.lb, problem.ub))
        x = np.clip(np.matvec(np.linalg.pinv(matrix), target), problem.lb, problem.ub)
        best = np.minimum(best, value(problem, x))
    return best


def assert_no_descent_nearby(problem, x, step=1e-3, tolerance=1e-10):
    """Along every direction with entries -1, 0 and 1. At a saddle some would gain step²/2."""
    steps = np.array(list(product([-step, 0, step], repeat=problem.n)))[:, None]
    nearby = value(problem, np.clip(x + steps, problem.lb, problem.ub))
    assert (nearby >= value(problem, x) - tolerance).all()


# Algorithms A and B


@pytest.fixture(scope="module", params=["indefinite", "convex"])
def paper_run(request):
    problem = (
        indefinite(0, 12, 4, unit=True) if request.param == "indefinite" else convex(0, 12, 4, 30)
    )
    _, history = qpx.record(problem, method=PotentialReduction(epsilon=1e-4, cleans_up=False))
    return problem, history


def test_w_is_below_the_minimum_and_iterates_are_interior(paper_run):
    problem, history = paper_run
    assert (history["w"][0] <= global_minimum(problem)).all()
    x = history["x"][np.isfinite(history["x"])]
    assert ((x > 0) & (x < 1)).all()


def test_w_comes_from_the_trust_region_problem(paper_run):
    problem, history = paper_run
    for index, w in enumerate(history["w"][0]):
        one, centre = member(problem, index), np.full(4, 0.5)
        eigenvalues, vectors = np.linalg.eigh(one.P)
        g = vectors.T @ (one.P @ centre + one.q)
        R = minimize_scalar(
            lambda lam, g=g, e=eigenvalues: 0.5 * np.sum(g**2 / (e + lam)) + lam / 8,
            bounds=(max(0, -eigenvalues[0]), 100),
            options={"xatol": 1e-12},
        ).fun
        assert w == pytest.approx(value(one, centre) - 8 * R, rel=1e-6)


def test_w_uses_the_gradient_at_the_centre():
    problem = qpx.Problem([[1.0]], [-0.1], lb=0, ub=1)  # with c, as printed, w would be 0.165
    _, history = qpx.record(problem, method=PotentialReduction(epsilon=0.1), max_iter=1)
    assert history["w"][0] == pytest.approx(0.075 - 2 * 0.08)


def test_each_step_solves_the_ellipsoid_subproblem_and_reduces_the_potential(paper_run):
    problem, history = paper_run
    x, N = history["x"], 4 * 4 * (8 + 2) / 1e-4
    delta = value(problem, x) - history["w"]
    potential = N * np.log(delta) - np.log(x * (1 - x)).sum(axis=-1)
    np.testing.assert_allclose(history["potential"], potential, atol=1e-7)
    np.testing.assert_allclose(history["mu"], delta / N)

    stepped = np.isfinite(history["lambda"][1:])
    length = np.sum((1 / x**2 + 1 / (1 - x) ** 2)[:-1] * np.diff(x, axis=0) ** 2, axis=-1)[stepped]
    lam, mu = history["lambda"][1:][stepped], history["mu"][:-1][stepped]
    fall = -np.diff(potential, axis=0)[stepped]
    assert ((mu <= lam) & (lam < 17 * delta[:-1][stepped])).all()
    assert (length <= (1 + 1e-7) / 16).all()
    np.testing.assert_allclose(length[lam > mu], 1 / 16, rtol=1e-6)
    assert fall[lam / 4 >= 0.75 * mu].min() >= 7 / 48
    assert (fall >= length / 3 - 1e-8).all()


def test_it_stops_at_the_first_gap_below_epsilon_R(paper_run):
    problem, history = paper_run
    gaps = gap(problem, history["x"])
    np.testing.assert_allclose(history["gap"], gaps, atol=1e-13)
    R = (value(problem, history["x"][0]) - history["w"][0]) / 8
    assert ((gaps <= 1e-4 * R).argmax(axis=0) == np.isfinite(gaps).sum(axis=0) - 1).all()


def test_the_printed_stop_is_false_and_the_corrected_one_is_not():
    problem = qpx.Problem(np.eye(2), [-0.55, -0.55], lb=0, ub=1)
    method = PotentialReduction(epsilon=1e-6, splitting=2.0, cleans_up=False)
    solution, history = qpx.record(problem, method=method)
    assert history["lambda"][1] / 4 < 0.75 * history["mu"][0]  # as printed, it ends here
    np.testing.assert_allclose(history["x"][1], 0.525, atol=1e-8)
    assert history["gap"][1] == pytest.approx(0.02375)
    assert solution.iterations == 25
    np.testing.assert_allclose(solution.x, 0.55, atol=1e-8)


def test_the_diagonal_splitting_is_regular_where_the_diagonal_of_H_is_not():
    problem = qpx.Problem(np.ones((3, 3)), np.full(3, -1.4), lb=0, ub=1)
    _, history = qpx.record(problem, method=PotentialReduction(epsilon=1e-9), max_iter=1)
    h = 0.1 / (0.5 - history["x"][1])  # b = 0.1, and λZ is negligible
    assert np.linalg.eigvalsh(2 * np.diag(h) - problem.P)[0] > 0


# The default


@pytest.mark.parametrize(
    ("method", "condition"),
    [
        (NAME, 1e6),
        (PotentialReduction(splitting="full"), 1e6),
        (PotentialReduction(splitting="full", cleans_up=False), 1e2),
        (PotentialReduction(splitting="diagonal"), 1e2),
        (PotentialReduction(epsilon=1e-6), 1e2),
    ],
)
def test_convex_problems_agree_with_a_peer(method, condition):
    problem = convex(1, 10, 12, condition)
    solution = solve(problem, method=method)
    assert (solution.status == Status.SOLVED).all()
    expected = np.array([peer_solution(member(problem, index), 1e-14) for index in range(10)])
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
    below = value(problem, expected) - solution.lower_bound
    assert ((below >= 0) & (below < 1e-6)).all()


def test_mu_falls_and_iterates_are_interior():
    _, history = qpx.record(indefinite(2, 1, 8, unit=True), method=NAME, max_iter=15)
    assert (np.diff(history["mu"], axis=0) <= 0).all()
    assert history["mu"][-1] < 0.01 * history["mu"][0]
    assert ((history["x"] > 0) & (history["x"] < 1)).all()


def test_nonconvex_problems_end_at_local_minimisers_above_the_lower_bound():
    problem = indefinite(3, 300, 4).replace(offset=7.0)
    solution = solve(problem)
    is_convex = np.linalg.eigvalsh(problem.P)[:, 0] >= 0
    assert (solution.status == np.where(is_convex, Status.SOLVED, Status.LOCAL_SOLUTION)).all()
    assert_no_descent_nearby(problem, solution.x)
    slope = np.matvec(problem.P, solution.x) + problem.q
    np.testing.assert_allclose(solution.z_box, -slope, atol=1e-8)
    minimum = global_minimum(problem) + 7
    assert (solution.lower_bound <= minimum).all()
    np.testing.assert_allclose(solve(problem, starts=32).objective, minimum, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("lb", "most_q"), [(0, 1), (0, 0), (-1, 0)])
def test_ties_and_symmetries_lead_to_no_saddle(lb, most_q, dtype):
    rng = np.random.default_rng(4)
    P, q = symmetric(rng.integers(-1, 3, (200, 4, 4))), rng.integers(-most_q, most_q + 1, (200, 4))
    problem = qpx.Problem(P, q, lb=lb, ub=1)
    solution = solve(problem, dtype=dtype)
    assert solution.solved.all()
    assert (solution.lower_bound <= global_minimum(problem)).all()
    assert_no_descent_nearby(problem, solution.x.astype(float), 1e-2, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("tolerance", [1e-9, 1e-2])
@pytest.mark.parametrize("signs", [[-1, -1, -1], [1, 1, -1], [1, 1e-3, -1e-3]])
def test_it_leaves_a_start_on_a_maximum_or_a_saddle(signs, tolerance):
    problem = qpx.Problem(np.diag(signs), -np.array(signs) / 2, lb=0, ub=1)
    solution = solve(problem, eps_abs=tolerance, eps_rel=tolerance)
    assert solution.status == Status.LOCAL_SOLUTION
    np.testing.assert_allclose(
        abs(solution.x - 0.5), np.where(np.less(signs, 0), 0.5, 0), atol=1e-2
    )


def test_algorithm_a_claims_nothing_at_a_maximum():
    problem = qpx.Problem(-np.eye(3), np.full(3, 0.5), lb=0, ub=1)
    assert not solve(problem, method=PotentialReduction(epsilon=1e-6)).solved


@pytest.mark.parametrize(
    ("P", "q", "x", "expected"),
    [
        ([[-1, 0], [0, -1]], [0.5, 0.5], [0.5, 0.5], False),
        ([[-1, 0], [0, -1]], [0.5, 0.5], [0, 1], True),
        ([[-1, 0], [0, 1]], [0, 1], [0, 0], False),  # a bound with no multiplier
        ([[1, 2], [2, 1]], [0, 0], [0, 0], True),  # copositive, not semidefinite
        ([[1, -2], [-2, 1]], [0, 0], [0, 0], False),
        ([[0, 1], [1, 0]], [0, 0], [0, 0.5], True),  # one of a line of minimisers
        ([[0, 1], [1, 1]], [-0.5, -0.5], [0, 0.5 + 1e-6], False),  # beside a saddle
    ],
)
def test_the_second_order_check(P, q, x, expected):
    P, q, x = (np.array([part], float) for part in (P, q, x))
    qp = from_data(registry.get("numpy"), Data(P, q, lb=0 * q, ub=0 * q + 1))
    point = Point(x, -(np.matvec(P, x) + q))
    with np.errstate(all="ignore"):  # as in a solve
        assert is_local_minimiser(qp, point) == expected


def test_any_finite_box():
    rng = np.random.default_rng(5)
    problem = indefinite(5, 100, 6)
    width = 10 ** rng.uniform(-4, 6, (100, 6)) * (rng.random((100, 6)) < 0.9)
    assert solve(problem.replace(ub=problem.lb + width)).solved.all()
    wide = convex(5, 20, 6, 100).replace(lb=-1e10, ub=3e10)
    expected = -np.linalg.solve(wide.P, wide.q[..., None])[..., 0]
    np.testing.assert_allclose(solve(wide).x, expected, atol=1e-8)


def test_problems_outside_its_class():
    box = qpx.Problem(-np.eye(2), [0.0, 1.0], lb=0, ub=1)
    for parts, reason in [({"G": [[1, 1]], "h": [1]}, "not G or A"), ({"ub": None}, "lb and ub")]:
        with pytest.raises(ValueError, match=f"{reason}.*auto"):
            solve(box.replace(**parts))
    mixed = solve(box.replace(ub=[[1, 1], [1, np.inf], [1, -1], [1, np.nan]]), starts=3)
    assert [Status(status).name for status in mixed.status] == [
        "LOCAL_SOLUTION", "NUMERICAL_ERROR", "PRIMAL_INFEASIBLE", "INVALID_DATA",
    ]  # fmt: skip
    assert mixed.lower_bound[1] == -np.inf
    assert "finite lb and ub" in str(solve(box.replace(ub=np.inf)))
    assert qpx.solve(box).status == Status.NONCONVEX
    assert NAME in str(qpx.solve(box))


@pytest.mark.parametrize(
    "parameters",
    [{"epsilon": 1}, {"splitting": 0}, {"splitting": "lu"}, {"splitting": "full", "epsilon": 0.1}],
)
def test_bad_parameters(parameters):
    with pytest.raises((ValueError, TypeError), match=next(iter(parameters))):
        PotentialReduction(**parameters)


# Many starts


def test_starts_depend_on_the_seed_and_not_on_the_batch():
    problem = indefinite(6, 20, 30)
    first, other = (solve(problem, starts=2, seed=seed) for seed in (0, 1))
    assert (first.objective != other.objective).any()
    assert (first.objective <= solve(problem).objective + 1e-9).all()
    np.testing.assert_array_equal(solve(member(problem, 7), starts=2).x, first.x[7])


def test_a_warm_start_is_one_of_the_starts():
    problem = indefinite(7, 5, 30)
    best = solve(problem, starts=32)
    assert (best.objective < solve(problem).objective - 1e-3).any()
    np.testing.assert_allclose(solve(problem, starts=1, warm_start=best).x, best.x, atol=1e-9)


def test_too_many_starts_are_refused():
    with pytest.raises(ValueError, match="starts=1000000000 is too many"):
        solve(indefinite(8, 1, 3), starts=10**9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PATHS if not name.startswith("jax")])
def test_every_path_finds_the_global_minimum(name):
    problem = indefinite(9, 3, 4)
    solution = PATHS[name](problem, method=NAME, starts=16)
    np.testing.assert_allclose(solution.objective, global_minimum(problem), atol=1e-9)
    np.testing.assert_allclose(solution.lower_bound, solve(problem).lower_bound, rtol=1e-6)
    assert solution.solved.all()


@pytest.mark.slow
def test_starts_under_jit_and_vmap():
    problem = indefinite(9, 3, 4)
    solution = jax.jit(jax.vmap(lambda one: solve(one, starts=16)))(problem)
    np.testing.assert_allclose(solution.objective, global_minimum(problem), atol=1e-9)
    assert solution.solved.all()


@needs_data
@pytest.mark.slow
def test_the_54_published_optima():
    cases = list(boxqp.published())
    assert len(cases) == 54
    for problem, optimum in cases:
        solution = solve(problem, starts=256)
        assert solution.status == Status.LOCAL_SOLUTION
        assert solution.objective == pytest.approx(optimum, rel=1e-6)
        assert solution.lower_bound <= optimum


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_starts_find_the_best_of_millions_of_vertices(seed):
    """Ten shuffled blocks with a zero diagonal: the best vertex of each can be found by trying."""
    blocks = [boxqp.drawn(12, 0.9, 10 * seed + k) for k in range(10)]
    Ps = [block.P - np.diag(np.diag(block.P)) for block in blocks]
    vertices = (np.arange(2**12)[:, None] >> np.arange(12)) % 2
    least = sum(
        np.vecdot(vertices, vertices @ P / 2 + block.q).min()
        for P, block in zip(Ps, blocks, strict=True)
    )
    order = np.random.default_rng(seed).permutation(120)
    P, q = block_diag(*Ps)[order][:, order], np.concatenate([block.q for block in blocks])[order]
    assert solve(qpx.Problem(P, q, lb=0, ub=1), starts=256).objective == pytest.approx(least)
