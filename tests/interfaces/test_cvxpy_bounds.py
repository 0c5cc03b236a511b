"""CVXPY's rows with one entry become bounds, and its own derived bounds are never asked for."""

import cvxpy as cp
import numpy as np
import pytest

from qpx.interfaces.cvxpy import QPX, Layer, register

METHODS = ["auto", "interior-point"]


def solve(problem, method="auto", **options):
    return problem.solve(solver=QPX(method=method, fuse=False), **options)


def support_vector_machine():
    points, labels = np.array([[1.0, 2], [2, 1], [4, 5], [5, 3]]), np.array([-1.0, -1, 1, 1])
    w, c, weight = cp.Variable(2), cp.Variable(), cp.Parameter(nonneg=True, value=10)
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, points @ w + c)))
    return cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + weight * hinge)), weight, w


def test_a_model_for_which_cvxpy_derives_false_bounds():
    """The classes are √13 apart, so the least ½‖w‖² is 2/13."""
    assert solve(support_vector_machine()[0]) == pytest.approx(2 / 13)
    register(fuse=False)
    assert support_vector_machine()[0].solve(solver="QPX") == pytest.approx(2 / 13)
    problem, weight, w = support_vector_machine()
    assert Layer(problem, [weight], [w], fuse=False).solve(10.0).objective == pytest.approx(2 / 13)


def test_rows_with_one_entry_reach_the_solver_as_bounds():
    x = cp.Variable(2, bounds=[0, 5])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 4 * x[0] + x[1]), [3 * x <= 3])
    assert solve(problem, "potential-reduction") == pytest.approx(-3)  # it takes only a box


@pytest.mark.parametrize("method", METHODS)
def test_the_tightest_rows_get_the_multiplier(method):
    x = cp.Variable(3)
    duals = [
        (x[0] <= 2, 0),
        (4 * x[0] <= 4, 1),  # against a slope of 4
        (x[0] >= -1, 0),
        (-2 * x[1] <= 2, 1.5),  # two rows share a slope of 6
        (x[1] >= -1, 3),
        (x[2] >= 1, 2),  # pinned from both sides
        (x[2] <= 1, 0),
        (cp.sum(x) <= 9, 0),
    ]
    objective = cp.Minimize(cp.sum_squares(x - [3, -4, 0]))
    solve(cp.Problem(objective, [row for row, _ in duals]), method)
    np.testing.assert_allclose(x.value, [1, -1, 1], atol=1e-9)
    for row, dual in duals:
        assert row.dual_value == pytest.approx(dual, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_certificates_name_the_rows_that_conflict(method):
    x = cp.Variable(2)
    crossing = [2 * x[0] <= 2, x[0] >= 3, x[0] <= 2, x[1] >= 0], [0.5, 1, 0, 0]
    through_a_row = [x[0] >= 0, 4 * x[0] >= 4, 2 * x[1] >= 0, cp.sum(x) <= 0], [0, 0.25, 0.5, 1]
    for rows, certificate in (crossing, through_a_row):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
        solve(problem, method)
        assert problem.status == cp.INFEASIBLE
        np.testing.assert_allclose([row.dual_value for row in rows], certificate, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_dividing_does_not_make_limits_cross(method):
    x = cp.Variable()
    assert 0.3 / 0.1 < 3
    assert solve(cp.Problem(cp.Minimize(x), [0.1 * x <= 0.3, x >= 3]), method) == pytest.approx(3)
    assert solve(cp.Problem(cp.Minimize(x), [0.1 * x <= 0.3, x >= 3 + 1e-12]), method) == np.inf


def test_limits_that_are_infinite_or_would_count_as_such():
    x = cp.Variable(2)
    rows = [1e-20 * x[0] <= 1, x[1] <= np.inf, x[1] <= 1e20, x[1] >= 0]
    assert solve(cp.Problem(cp.Maximize(1e-20 * x[0] - x[1]), rows)) == pytest.approx(1)


def test_a_warm_start_survives_rows_that_gain_and_lose_entries():
    x, row = cp.Variable(3, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [2, -1, -3])), [row @ x <= 1])
    iterations = []
    for row.value, first in [([1, 0, 0], 1), ([1, 1, 0], 1), ([2, 0, 0], 0.5), ([0, 0, 0], 2)]:
        solve(problem, warm_start=True)
        np.testing.assert_allclose(x.value, [first, 0, 0], atol=1e-9)
        iterations.append(problem.solver_stats.num_iters)
    assert iterations[1] < iterations[0]


def test_soft_rows_stay_rows():
    x = cp.Variable()
    solve(cp.Problem(cp.Minimize((x - 3) ** 2), [x <= 1]), soft=2.0)
    assert x.value == pytest.approx(2)


def pulled_past_its_limits(name=None):
    """Each entry is pulled 4 beyond a limit, with a slope of 8. Two of the limits are declared."""
    x, y = cp.Variable(name=name, nonneg=True), cp.Variable(3, name=name, bounds=[-9, [1, 9, 9]])
    objective = cp.Minimize((x + 4) ** 2 + cp.sum_squares(y - [5, 6, 7]))
    return cp.Problem(objective, [y[1:] <= [2, 3]]), x, y


@pytest.mark.parametrize("name", [None, "x"])
@pytest.mark.parametrize(("soft", "ends"), [(2.0, [5, 6]), (np.array([4.0, np.inf]), [4, 3])])
def test_declared_bounds_stay_hard(name, soft, ends):
    """A soft row gives way until the slope is its penalty."""
    problem, x, y = pulled_past_its_limits(name)
    register(soft=soft, fuse=False)
    for options in [
        {"solver": QPX(soft=soft, fuse=False)},
        {"solver": QPX(fuse=False), "soft": soft},
        {"solver": "QPX"},
    ]:
        problem.solve(**options)
        np.testing.assert_allclose([x.value, *y.value], [0, 1, *ends], atol=1e-8)
    register(fuse=False)


@pytest.mark.parametrize("name", [None, "x"])
@pytest.mark.parametrize(
    "declaration",
    [{}, {"symmetric": True}, {"diag": True}, {"sparsity": [(0, 1), (0, 1)]}],
    ids=lambda declaration: "".join(declaration),
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_a_lone_row_is_told_from_a_declared_bound(name, declaration):
    for is_declared, least in [(True, 32), (False, 2)]:  # the diagonal ends at 0, or at -3
        X = cp.Variable((2, 2), name=name, nonneg=is_declared, **declaration)
        objective = cp.Minimize(cp.sum_squares(X + 4 * np.eye(2)))
        problem = cp.Problem(objective, [] if is_declared else [X >= 0])
        assert solve(problem, soft=2.0) == pytest.approx(least)


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_declared_bounds_follow_their_parameters(ignore_dpp):
    floor, solver = cp.Parameter(), QPX(soft=2.0, fuse=False)
    x = cp.Variable(bounds=[floor, None])
    problem = cp.Problem(cp.Minimize(x**2), [x >= 3])
    for floor.value, expected in [(2, 2), (0, 1), (4, 4)]:
        problem.solve(solver=solver, ignore_dpp=ignore_dpp)
        assert x.value == pytest.approx(expected)
        pulled_past_its_limits()[0].solve(solver=solver)  # another model in between


@pytest.mark.parametrize("method", METHODS)
def test_the_multipliers_of_declared_bounds_are_z_box(method):
    problem = pulled_past_its_limits()[0]
    for _ in ("cold", "warm"):
        solve(problem, method)
        found = problem.solver_stats.extra_stats
        np.testing.assert_allclose(found.z, [8, 8], atol=1e-8)
        np.testing.assert_allclose(found.z_box[abs(found.z_box) > 1e-8], [-8, 8], atol=1e-8)


def test_a_row_that_conflicts_with_a_declared_bound():
    x = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(x), [2 * x <= -1])
    assert solve(problem) == np.inf
    found = problem.solver_stats.extra_stats
    np.testing.assert_allclose([*found.z, *found.z_box], [0.5, -1])
