"""Wu and Guo: the geometry of every step, and the worked examples."""

from functools import cache

import numpy as np
import pytest

import qpx
from qpx.methods import Ellipsoid
from tests.methods.standard_form import standard_form
from tests.problems import planted

VARIABLES, M = 5, 2
N = VARIABLES - M  # the paper's n - m - 1
SEGMENT = qpx.Problem(np.eye(2), [0, 0], A=[[1, 2]], b=[3], lb=0)


@cache
def run(rank, deep_cuts):
    problem, x, optimum, inside = standard_form(rank, VARIABLES, M, rank)
    solution, history = qpx.record(problem, method=Ellipsoid(None, deep_cuts), warm_start=inside)
    assert solution.solved
    np.testing.assert_allclose(solution.x, x, atol=1e-8)
    return x, optimum, inside, history


def distances(history, x):
    """For each ellipsoid, ‖c‖ for the c with centre + c @ axes a multiple of (x, 1)."""
    found = []
    for centre, axes in zip(history["centre"], history["axes"], strict=True):
        size = np.linalg.norm(axes)
        system = np.vstack([axes / size, -np.r_[x, 1]]).T
        c = np.linalg.lstsq(system, -centre)[0]
        np.testing.assert_allclose(system @ c, -centre, atol=1e-9)
        found.append(np.linalg.norm(c[:-1]) / size)
    return np.array(found)


def test_first_ellipsoid_is_the_ball_of_equation_2_7():
    _, _, inside, history = run(0, False)
    n, units = VARIABLES + 1, np.r_[inside, 1]
    np.testing.assert_allclose(history["centre"][0] / units, 1)
    radii = np.linalg.svd(history["axes"][0] / units, compute_uv=False)
    np.testing.assert_allclose(radii, [np.sqrt(n * (n - 1))] * N + [0] * M, atol=1e-12)


@pytest.mark.parametrize("deep_cuts", [False, True])
def test_the_solution_stays_in_every_ellipsoid(deep_cuts):
    x, _, _, history = run(0, deep_cuts)
    assert history["log_volume"][-1] < -15 * N
    assert distances(history, x).max() <= 1 + 1e-3


def test_the_solution_stays_in_every_ellipsoid_of_a_general_problem():
    problem, expected = planted(4, n=3, m=5, p=1)
    assert distances(qpx.record(problem, method="ellipsoid")[1], expected["x"]).max() <= 1


@pytest.mark.parametrize("deep_cuts", [False, True])
def test_each_cut_shrinks_the_volume_as_lemma_3_4_says(deep_cuts):
    history = run(VARIABLES, deep_cuts)[3]
    log_volume = np.log(np.linalg.svd(history["axes"], compute_uv=False)[:, :N]).sum(axis=-1)
    np.testing.assert_allclose(history["log_volume"], log_volume - log_volume[0], atol=1e-5)
    central = np.log(N / (N + 1) * (N**2 / (N**2 - 1)) ** ((N - 1) / 2))
    assert central <= -1 / (2 * (N + 1))
    assert np.diff(log_volume).max() == pytest.approx(central, abs=1e-5)
    assert (np.diff(log_volume).min() < 2 * central) == deep_cuts


@pytest.mark.parametrize("rank", [0, 2, VARIABLES])
def test_the_optimum_lies_between_the_bounds_and_they_meet(rank):
    _, optimum, _, history = run(rank, True)
    assert history["lower_bound"].max() <= optimum + 1e-11
    assert history["best"].min() >= optimum - 1e-10
    assert history["best"][-1] - history["lower_bound"][-1] < 1e-7


@pytest.mark.parametrize("rank", [0, VARIABLES])
def test_theorem_2_1_holds_when_the_optimal_value_is_zero(rank):
    problem, x, optimum, inside = standard_form(7, VARIABLES, M, rank)
    problem = problem.replace(q=problem.q - optimum / x.sum())  # x has a constant sum

    def q(points):
        return np.vecdot(points, 0.5 * points @ problem.P + problem.q)

    paper = Ellipsoid(level=0.0, deep_cuts=False)
    solution, history = qpx.record(problem, method=paper, warm_start=inside)
    assert solution.solved
    centres, n = history["centre"], VARIABLES + 1
    t = centres[:, -1]
    f = np.where((centres > 0).all(axis=-1), t * q(centres[:, :-1] / t[:, None]), np.inf)
    l0, k = q(x.sum() * np.eye(VARIABLES)).max(), np.arange(1, len(f) + 1)
    assert (np.minimum.accumulate(f) <= n * (n - 1) * l0 * np.exp(-k / (2 * (n - M) ** 2))).all()
    assert f.min() < 1e-7


def test_one_dimension_is_bisection():
    solution, history = qpx.record(SEGMENT, method=Ellipsoid(deep_cuts=False), warm_start=[1, 1])
    np.testing.assert_allclose(np.diff(history["log_volume"]), -np.log(2))
    np.testing.assert_allclose([*solution.x, solution.objective], [0.6, 1.2, 0.9])


def test_a_wrong_fixed_level_leads_the_centres_to_a_wrong_point():
    paper = Ellipsoid(level=0.0, deep_cuts=False)
    *xi, t = qpx.record(SEGMENT, method=paper, warm_start=[1, 1], max_iter=30)[1]["centre"][-1]
    np.testing.assert_allclose(xi / t, [0.7271, 1.1364], atol=1e-4)


def test_an_unbounded_feasible_set():
    solution = qpx.solve(np.eye(3), [-1, -3, 1], A=[[1, -1, 1]], b=[0], lb=0, method="ellipsoid")
    assert solution.status == qpx.Status.SOLVED
    np.testing.assert_allclose([*solution.x, solution.objective], [2, 2, 0, -4], atol=1e-8)


def test_the_first_cut_shows_infeasibility():
    problem = qpx.Problem(np.eye(3), np.zeros(3), A=[[1, 1, 1], [1, -1, 0]], b=[1, 2], lb=0)
    solution = qpx.solve(problem, method="ellipsoid")
    assert (solution.status, solution.iterations) == (qpx.Status.PRIMAL_INFEASIBLE, 1)


def test_the_cuts_and_not_the_polish_find_the_solution():
    x, _, _, history = run(VARIABLES, True)
    np.testing.assert_allclose(history["x"][-1], x, atol=1e-3)
    problem = standard_form(VARIABLES, VARIABLES, M, VARIABLES)[0]
    assert qpx.solve(problem, method="ellipsoid", max_iter=20).status == qpx.Status.MAX_ITERATIONS


def test_too_many_dimensions_are_refused_with_advice():
    with pytest.raises(ValueError, match=r"at most 128 more variables.*got 200.*method='auto'"):
        qpx.solve(np.eye(200), np.ones(200), lb=0, method="ellipsoid")
