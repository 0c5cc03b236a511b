"""`solution.usable`: the looser test, and what follows from it in each interface."""

import json
import pickle
from collections import namedtuple
from dataclasses import dataclass

import cvxpy as cp
import jax
import numpy as np
import pytest
import qpsolvers

import qpx
from qpx import Status
from qpx.cli import main
from qpx.interfaces.cvxpy import QPX, Layer
from tests import families

State = namedtuple("State", "point halted")
OUT_OF_REACH = {"eps_abs": 1e-30, "eps_rel": 0}


@dataclass(frozen=True)
class Stuck(qpx.methods.Method):
    """Stalls at its warm start."""

    name = "stuck"
    takes_soft_rows = True
    starts_cold_again = True

    def iteration_limit(self, n, rows):
        return 5

    def init(self, task):
        return task.qp, State(task.start, task.qp.each(False))

    def step(self, qp, state):
        return state._replace(halted=qp.each(True))

    def point(self, qp, state):
        return state.point


def stuck_at(problem, x, solve=None, soft=None, dtype="float64", **multipliers):
    given = {name: np.array(value, float) for name, value in {"x": x, **multipliers}.items()}
    start = qpx.solve(problem, fuse=False, max_iter=0)
    zeros = {name: np.zeros_like(getattr(start, name)) for name in ("y", "z", "z_box")}
    start = start._replace(**zeros | given)
    options = {"method": Stuck(), "warm_start": start, "soft": soft, "dtype": dtype}
    options |= {} if solve else {"fuse": False}
    return (solve or qpx.solve)(problem, **options, **OUT_OF_REACH)


# min x subject to x ≥ 1, as a row: x = 1 and z = 1.
FLOOR = qpx.Problem(np.zeros((1, 1)), np.ones(1), -np.ones((1, 1)), -np.ones(1))


@pytest.mark.parametrize(("dtype", "level"), [("float64", 1e-6), ("float32", 1e-4)])
@pytest.mark.parametrize(("dx", "dz"), [(-1, 0), (0, 1), (1, 0)], ids=["primal", "dual", "gap"])
def test_each_residual_on_both_sides_of_the_level(dtype, level, dx, dz):
    miss = level * np.array([[0.5], [3.0]])
    solution = stuck_at(FLOOR, 1 + dx * miss, z=1 + dz * miss, dtype=dtype)
    assert (solution.status == Status.NUMERICAL_ERROR).all() and not solution.solved.any()
    assert solution.usable.tolist() == [True, False]


def test_it_is_the_same_on_every_path(path):
    solution = stuck_at(FLOOR, [[1.0], [1 + 1e-8], [1.1]], path, z=np.ones((3, 1)))
    assert solution.usable.tolist() == [True, True, False]
    assert pickle.loads(pickle.dumps(solution)).member(1).usable and not solution.member(2).usable


@pytest.mark.parametrize("family", ["planted", "smoother", "nonnegative_least_squares"])
def test_units_change_nothing(family):
    rng = np.random.default_rng(0)
    case = getattr(families, family)(rng, 24, 10)
    exact = qpx.solve(case.problem, fuse=False)
    noise = np.logspace(-12, -3, 24)[:, None]
    point = {
        name: (value := getattr(exact, name)) + noise * rng.standard_normal(value.shape)
        for name in ("x", "y", "z", "z_box")
    }
    usable = stuck_at(case.problem, **point).usable
    assert usable[noise[:, 0] < 1e-9].all() and not usable[noise[:, 0] > 1e-5].any()

    d, cost, row = 2.0 ** rng.integers(-20, 20, case.x.shape), 2.0**-30, 2.0**17
    other = families.in_units(case, d, cost, lambda shape: np.full(shape, row))
    factors = {"x": d, "y": cost / row, "z": cost / row, "z_box": cost / d}
    scaled = {name: value * factors[name] for name, value in point.items()}
    np.testing.assert_array_equal(stuck_at(other.problem, **scaled).usable, usable)


@pytest.mark.parametrize("far", [1e4, 1e9, 1e15])
def test_running_far_away_buys_nothing(far):
    apart = qpx.Problem(None, [0.0, 0], [[1.0, -1], [-1, 1]], [-1.0, -1])
    assert not stuck_at(apart, [far, far], z=[far, far]).usable
    by_way_of_others = qpx.Problem(
        None, np.zeros(3), A=[[1.0, -1, -1], [1, -1, 0]], b=[0, 0], lb=[-np.inf, -np.inf, 1]
    )
    assert not stuck_at(by_way_of_others, [far, far, 1]).usable
    valley = qpx.Problem([[1.0, -1], [-1, 1]], [-1.0, 0])
    assert not stuck_at(valley, [far + 0.5, far]).usable
    open_ended = qpx.Problem(None, [1.0, -1, -1], A=[[1.0, -1, 0]], b=[0], lb=[0, 0, 1])
    assert not stuck_at(open_ended, [far, far, 1], y=[-1]).usable
    # Multipliers that cancel do not hide the slope along x₁ = x₂.
    ridge = qpx.Problem(None, [-1.0, -1], [[1.0, -1], [-1, 1]], [0.0, 0])
    assert not stuck_at(ridge, [1, 1], z=[far, far]).usable


def test_a_stationary_point_of_a_nonconvex_problem_is_not_usable():
    saddle = qpx.Problem(np.diag([1.0, -1]), [-1.0, 0], lb=-2, ub=2)
    assert not stuck_at(saddle, [1, 0]).usable
    stopped = qpx.solve(
        saddle.replace(q=np.zeros(2)), method="potential-reduction", max_iter=0, fuse=False
    )
    assert stopped.status == Status.MAX_ITERATIONS and not stopped.usable


def test_what_vanishes_at_the_solution_has_a_scale():
    # An exact fit: min t subject to |x - 3| ≤ t.
    fit = qpx.Problem(None, [0.0, 1], [[1.0, -1], [-1, -1]], [3.0, -3])
    found = stuck_at(fit, [[3, 1e-9], [3, 1e-5]], z=np.full((2, 2), 0.5))
    assert found.usable.tolist() == [True, False]


def test_soft_rows_may_be_violated_if_they_pay():
    pulled = qpx.Problem([[1.0]], [-3.0], [[1.0]], [1.0])  # with a penalty of 1, x = 2 and z = 1
    found = stuck_at(pulled, [[2 + 1e-8], [2.5]], z=[[1], [0.5]], soft=1.0)
    assert found.usable.tolist() == [True, False]


def test_only_solved_members_and_near_misses_are_usable():
    h = [[1.0], [-1.0], [np.nan]]
    solution = qpx.solve(np.eye(2), [-1, -1], G=[[1, 1]], h=h, lb=0, fuse=False)
    assert solution.usable.tolist() == [True, False, False]


def test_printing_says_how_close_and_blames_the_dtype_only_if_it_is_to_blame():
    both = stuck_at(FLOOR, [[1 + 3e-8], [1.003]], z=np.ones((2, 1)))
    assert "0 of 2 solved, 1 more usable" in str(both)
    assert "within 1e-7, so x is usable" in str(both.member(0))
    assert "within 1e-2, which is not close enough" in str(both.member(1))
    assert "float64 cannot reach" in str(both.member(0))
    for options in ({}, {"eps_abs": 1e-12, "eps_rel": 0}):
        text = str(qpx.solve(FLOOR, method=Stuck(), warm_start=both, fuse=False, **options))
        assert "stalled" in text and "method='auto'" in text and "cannot reach" not in text


# The nearest point to TARGET with a sum of 1. The factor 0.7 keeps any float from being exact.
TARGET, NEAREST = np.array([0.3, 0.9, 0.7]) + 1 / 7, np.array([0.0, 0.6, 0.4])
PLANE = qpx.Problem(np.eye(3), -TARGET, A=np.full((1, 3), 0.7), b=np.full(1, 0.7))
FIRST_ROW = np.array([2, -1, -1]) / 3  # of the projection


def test_a_near_miss_has_derivatives():
    shares = np.array([[1e-8], [1e-2]])
    solution = stuck_at(PLANE, NEAREST + shares, y=np.full((2, 1), (0.3 + 1 / 7) / 0.7))
    pushed = qpx.jvp(PLANE, solution, {"q": [-1, 0, 0]}, fuse=False)["x"]
    np.testing.assert_allclose(pushed, [FIRST_ROW, 0 * FIRST_ROW], atol=1e-7)
    pulled = qpx.vjp(PLANE, solution, {"x": [-1, 0, 0]}, fuse=False)["q"]
    np.testing.assert_allclose(pulled, FIRST_ROW, atol=1e-7)


def projection():
    x, target = cp.Variable(3), cp.Parameter(3, value=TARGET)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [0.7 * cp.sum(x) == 0.7]), target, x


def test_a_layer_returns_a_near_miss_with_its_derivatives():
    problem, target, x = projection()
    layer = Layer(problem, [target], [x], fuse=False, **OUT_OF_REACH)
    with pytest.warns(RuntimeWarning, match="cannot reach"):
        result = layer.solve(TARGET)
    assert result.usable and not result.solved
    np.testing.assert_allclose(layer(TARGET)[0], NEAREST, atol=1e-12)
    gradient = jax.grad(lambda value: layer(value, fuse=True)[0][0])(TARGET)
    np.testing.assert_allclose(gradient, FIRST_ROW, atol=1e-9)


def test_cvxpy_calls_it_inaccurate():
    problem, _, x = projection()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=QPX(fuse=False, **OUT_OF_REACH))
    assert problem.status == cp.OPTIMAL_INACCURATE
    np.testing.assert_allclose(x.value, NEAREST, atol=1e-12)


def test_qpsolvers_finds_it():
    qpx.interfaces.qpsolvers.register()
    problem = qpsolvers.Problem(PLANE.P, PLANE.q, A=PLANE.A, b=PLANE.b)
    solution = qpsolvers.solve_problem(problem, solver="qpx", fuse=False, **OUT_OF_REACH)
    assert solution.found and solution.extras["status"] == Status.NUMERICAL_ERROR


def test_the_command_line_says_so(tmp_path, capsys):
    qpx.write(PLANE, file := tmp_path / "plane.json")
    arguments = ["solve", str(file), "--eps-abs", "1e-30", "--eps-rel", "0"]
    assert main(arguments) == 1
    assert "so x is usable" in " ".join(capsys.readouterr().out.split())
    main([*arguments, "--json"])
    assert json.loads(capsys.readouterr().out)["usable"] is True
