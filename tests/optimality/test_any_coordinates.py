"""x itself, against answers that no QP solver gave, whatever the origin and the units."""

from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from benchmarks import statuses
from qpx import Status
from qpx.engine.plan import ACTIVE_SET_IN_KERNELS_UP_TO, ACTIVE_SET_UP_TO
from qpx_backends.tree import tree_map
from tests import families
from tests.families import CHANGES, FAMILIES
from tests.paths import PATHS

slow = pytest.mark.slow
each_dtype = pytest.mark.parametrize("dtype", ["float64", "float32"])
each_method = pytest.mark.parametrize("method", ["auto", "interior-point"])


def in_all_coordinates(case, dtype="float64", changes=CHANGES):
    rng = np.random.default_rng(0)
    cases = [families.changed(rng, case, change, dtype) for change in changes]
    return tree_map(lambda *parts: np.concatenate(parts), *cases)


@cache
def drawn(family, count, n):
    return FAMILIES[family](np.random.default_rng(n), count, n)


def assert_right(case, solution):
    """Never wrong. In float32 a far origin leaves so few digits that some may be undecided."""
    outcomes = families.outcomes(case, solution)
    assert "wrong" not in outcomes
    assert np.mean(outcomes == "right") >= (1 if solution.x.dtype == np.float64 else 0.9)


@each_dtype
@pytest.mark.parametrize("method", ["auto", pytest.param("interior-point", marks=slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_small_problems(family, method, dtype):
    case = in_all_coordinates(drawn(family, 6, 8), dtype)
    assert_right(case, qpx.solve(case.problem, method=method, fuse=False))


@slow
@each_dtype
@pytest.mark.parametrize("n", [ACTIVE_SET_UP_TO, ACTIVE_SET_UP_TO + 1])
@pytest.mark.parametrize("family", ["definite", "linear", "smoother"])
def test_both_sides_of_the_switch_of_method(family, n, dtype):
    case = in_all_coordinates(drawn(family, 1, n), dtype, ["origin", "each variable", "all"])
    assert_right(case, qpx.solve(case.problem, fuse=False, sparse=False))


@slow
@pytest.mark.parametrize(
    "n", [ACTIVE_SET_UP_TO + 1, ACTIVE_SET_IN_KERNELS_UP_TO, ACTIVE_SET_IN_KERNELS_UP_TO + 1]
)
@pytest.mark.parametrize("family", ["smoother", "least squares, x ≥ 0"])
def test_both_sides_of_the_switch_in_kernels(family, n):
    case = in_all_coordinates(drawn(family, 1, n), changes=["all"])
    assert_right(case, qpx.solve(case.problem, sparse=False))


@slow
@pytest.mark.parametrize("name", ["fused", "jax-jit", "torch", "sparse"])
def test_other_paths(name):
    case = in_all_coordinates(drawn("smoother", 6, 8))
    solve = PATHS.get(name) or (lambda problem: qpx.solve(problem, sparse=True, fuse=False))
    assert_right(case, solve(case.problem))


@slow
@pytest.mark.parametrize("method", ["barrier", "fixed-point", "ellipsoid", "potential-reduction"])
def test_no_method_passes_a_wrong_x(method):
    case = in_all_coordinates(drawn("smoother", 3, 5))
    solution = qpx.solve(case.problem, method=method, max_iter=1500, fuse=False)
    outcomes = families.outcomes(case, solution)
    assert "wrong" not in outcomes
    assert np.mean(outcomes == "right") > 0.5


def test_the_judge_can_fail():
    case = drawn("smoother", 6, 8)
    solution = qpx.solve(case.problem, fuse=False)
    assert (families.outcomes(case, solution._replace(x=solution.x + 1e-6)) == "wrong").all()


@pytest.mark.parametrize("offset", [0, 3e4, 4e6])
@pytest.mark.parametrize("options", [{}, {"eps_abs": 1e-6}], ids=["default", "given"])
@each_method
def test_a_path_in_map_coordinates(offset, options, method):
    target, steps = offset + np.array([0, 0.1, 0.4, -0.1]), np.diff(np.eye(4), axis=0)
    P = np.pad(np.eye(4) + 10 * steps.T @ steps, (0, 1))
    bounds = {"lb": np.r_[target - 0.25, 0], "ub": np.r_[target + 0.25, 1]}
    solution = qpx.solve(P, np.r_[-target, 1], **bounds, **options, method=method, fuse=False)
    assert solution.solved
    assert_allclose(solution.x[:4] - offset, [16 / 131, 88 / 655, 0.15, 7 / 55], atol=1e-7)


@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_problems_with_no_solution_keep_their_status(kind):
    problem, x = statuses.generate(np.random.default_rng(0), kind, 6, 6, 8, 1)
    case = in_all_coordinates(families.Case(problem, x, np.ones_like(x), np.ones(len(x))))
    assert (qpx.solve(case.problem, fuse=False).status == statuses.EXPECTED[kind]).all()


@each_dtype
def test_negative_curvature_shows_in_any_units(dtype):
    case = drawn("definite", 6, 8)
    least = np.linalg.eigvalsh(case.problem.P)[:, :1, None]
    bent = case.problem.replace(P=case.problem.P - (least + 0.05) * np.eye(8), A=None, b=None)
    problem = in_all_coordinates(case._replace(problem=bent), dtype).problem
    assert (qpx.solve(problem, fuse=False).status == Status.NONCONVEX).all()


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=slow)])
def test_equalities_may_remove_negative_curvature(sparse):
    case = drawn("definite", 6, 8)
    P, q, _, _, A, b = case.problem[:6]
    same_where_feasible = case.problem.replace(P=P - 20 * A.mT @ A, q=q + 20 * np.vecmat(b, A))
    assert (np.linalg.eigvalsh(same_where_feasible.P)[:, 0] < -0.1).all()
    case = in_all_coordinates(case._replace(problem=same_where_feasible))
    assert_right(case, qpx.solve(case.problem, fuse=False, sparse=sparse))


def test_equalities_that_leave_negative_curvature_do_not_hide_it():
    P, box = np.diag([1.0, -1.0, -1e-3]), {"lb": -1, "ub": 1, "fuse": False}
    assert qpx.solve(P, [0, 0, 0], A=[[0, 1, 0]], b=[0], **box).status == Status.NONCONVEX
    assert qpx.solve(P, [0, 0, 0], A=np.eye(3)[1:], b=[0, 0], **box).solved


@pytest.mark.parametrize("digits", [6, 10])
@pytest.mark.parametrize("n", [12, pytest.param(140, marks=slow)])
def test_a_printed_covariance_of_low_rank(n, digits):
    """A long-short portfolio can hedge every factor, so the least variance is 0."""
    problem, exact = families.rounded_covariance(np.random.default_rng(0), 5, n, digits)
    solution = qpx.solve(problem, fuse=False)
    assert solution.solved.all()
    assert_allclose(solution.x.sum(axis=1), 1, rtol=1e-12)
    assert_allclose(np.vecdot(solution.x, np.matvec(exact, solution.x)), 0, atol=1e-9)


@each_method
@pytest.mark.parametrize("make", [families.separable_svm, families.overlapping_svm])
def test_support_vector_machines_on_large_features(make, method):
    case = make(np.random.default_rng(0), 4, 20, 1e5)
    solution = qpx.solve(case.problem, method=method, fuse=False)
    assert solution.solved.all()
    assert_allclose(solution.x / case.unit, case.x / case.unit, atol=1e-6)


@each_method
@pytest.mark.parametrize("bound", [np.inf, 100])
def test_a_smoothing_weight_of_1e10(method, bound):
    n, rng = 12, np.random.default_rng(0)
    steps, target = np.diff(np.eye(n, dtype=int), 2, axis=0), rng.integers(-9, 10, n)
    P = np.eye(n, dtype=int) + 10**10 * steps.T @ steps
    rows = np.vectorize(Fraction)(np.c_[P, target].astype(object))
    for k in range(n):  # Gauss and Jordan
        pivot = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], pivot)
        rows[k] = pivot
    solution = qpx.solve(P, -target, lb=-bound, ub=bound, method=method, fuse=False)
    assert solution.solved
    assert_allclose(solution.x, rows[:, -1].astype(float), atol=1e-4)  # eps times 1.6e11, times x


@pytest.mark.parametrize("options", [{}, {"eps_abs": 1e-5, "eps_rel": 1e-5}])
def test_the_recipes_for_a_barrier_filter_in_float32(options):
    rng = np.random.default_rng(0)
    case = families.changed(rng, families.barrier_filter(rng, 1000), "none", "float32")
    assert (
        families.outcomes(case, qpx.solve(case.problem, fuse=False, **options)) == "right"
    ).all()


def test_rows_that_conflict_by_the_rounding_of_their_data_are_solved():
    A, b = [[1, 1, 1], [1 / 3, 1 / 3, 1 / 3]], [1, 0.333333333333]
    for method in ("active-set", "interior-point"):
        solution = qpx.solve(np.eye(3), [0, 0, 0], A=A, b=b, lb=0, method=method, fuse=False)
        assert solution.solved
        assert_allclose(solution.x, 1 / 3)


@pytest.mark.parametrize("method", ["auto", "active-set", "interior-point"])
@each_dtype
def test_advice_names_only_what_could_help(method, dtype):
    options = {"method": method, "dtype": dtype, "eps_abs": 1e-30, "eps_rel": 0, "fuse": False}
    solution = qpx.solve(drawn("definite", 6, 8).problem, **options)
    assert (solution.status == Status.NUMERICAL_ERROR).all()
    for text in (str(solution), str(solution.member(0))):
        assert "method='auto'" not in text  # no method reaches such a tolerance
        assert ("dtype='float64'" in text) == (dtype == "float32")


def test_a_soft_row_out_of_all_reach_does_not_draw_x():
    """The first row costs the same wherever x is. The second holds x₁ + x₂ to 1."""
    G, h = [[1e-16, 0], [1, 1]], [-0.4, 1]
    options = {"soft": [0.3, 10], "method": "interior-point", "fuse": False}
    solution = qpx.solve(np.eye(2), [-1, -2], G, h, **options)
    assert solution.solved
    assert_allclose(solution.x, [0, 1], atol=1e-9)


@slow
def test_no_point_far_along_a_ray_passes_for_a_solution():
    problem, x = statuses.generate(np.random.default_rng(1), "unbounded", 300, 8, 10, 2)
    origin = 1e9 * np.random.default_rng(2).uniform(0.5, 1, x.shape)
    case = families.moved(families.Case(problem, x, np.ones_like(x), np.ones(len(x))), origin)
    solution = qpx.solve(case.problem, method="interior-point", fuse=False)
    assert not solution.solved.any()
    assert np.mean(solution.status == Status.DUAL_INFEASIBLE) >= 0.99
