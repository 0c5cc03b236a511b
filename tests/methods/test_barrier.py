"""Wang, Liu, Qin and Sun: what every step keeps, on problems in the paper's standard form."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qpx
from qpx.methods import Barrier
from tests.methods.standard_form import standard_form

PURE = Barrier(cleans_up=False)
PAPER = Barrier(mu=0.9, reduction=0.5, recentres=False, extrapolates=False, cleans_up=False)
N, M = 12, 4
ranks = pytest.mark.parametrize("rank", [N, 3, 0])


@cache
def run(rank):
    problem, _, optimum, _ = standard_form(rank, N, M, rank)
    solution, history = qpx.record(problem, method=PURE)
    assert solution.solved
    first_full_step = np.argmax(history["step_length"] == 1)
    return problem, optimum, {name: rows[first_full_step:] for name, rows in history.items()}


def barrier_function(problem, x, mu):
    return np.vecdot(x, 0.5 * x @ problem.P + problem.q) - mu * np.log(x).sum(axis=-1)


@ranks
def test_iterates_are_strictly_feasible_from_the_first_full_step(rank):
    problem, _, history = run(rank)
    assert len(history["x"]) > 15
    assert history["x"].min() > 0
    assert abs(history["x"] @ problem.A.T - problem.b).max() < 1e-6


@ranks
def test_each_step_lowers_the_barrier_function_for_its_mu(rank):
    problem, _, history = run(rank)
    x, mu = history["x"], history["mu"]
    after = barrier_function(problem, x[1:], mu[1:])
    assert (after < barrier_function(problem, x[:-1], mu[1:]) + 1e-9).all()
    np.testing.assert_allclose(history["barrier"][1:], after, rtol=1e-6, atol=1e-6)


@ranks
def test_mu_falls_only_at_dual_feasible_points_with_a_gap_below_n_mu(rank):
    problem, optimum, history = run(rank)
    ratio = history["mu"][1:] / history["mu"][:-1]
    centred = np.flatnonzero(ratio < 1)
    np.testing.assert_allclose(ratio[centred], 0.1)
    assert len(centred) > 6
    x, w, mu, f = (history[name][centred] for name in ("x", "multipliers", "mu", "objective"))
    y, z = -w[:, :M], -w[:, M:]
    assert z.min() > 0
    np.testing.assert_allclose(x @ problem.P + problem.q, y @ problem.A + z, atol=1e-7)
    gap = np.vecdot(x, z)
    assert (f > optimum).all()
    assert (f - optimum <= gap * (1 + 1e-3)).all()
    assert (gap <= N * mu * (1 + 1e-3)).all()


@pytest.mark.parametrize(("fraction", "armijo", "halvings"), [(0.995, 0.3, 1), (0.8, 0.01, 0)])
def test_first_step_is_newtons_cut_by_the_ratio_rule_and_armijos(fraction, armijo, halvings):
    (problem, _, _, x), mu = standard_form(1, N, M, 0), 0.5
    gradient = problem.P @ x + problem.q - mu / x
    system = np.block(
        [[problem.P + np.diag(mu / x**2), problem.A.T], [problem.A, np.zeros((M, M))]]
    )
    d = np.linalg.solve(system, np.r_[-gradient, np.zeros(M)])[:N]
    length = longest = min(1, fraction * (-x / d)[d < 0].min())
    before = barrier_function(problem, x, mu)
    while barrier_function(problem, x + length * d, mu) > before + armijo * length * gradient @ d:
        length /= 2
    assert longest < 1
    assert length == longest / 2**halvings

    method = replace(PAPER, mu=mu, fraction=fraction, armijo=armijo)
    history = qpx.record(problem, method=method, warm_start=x, max_iter=1)[1]
    np.testing.assert_allclose(history["x"], [x, x + length * d], atol=1e-6)


def test_a_zero_newton_step_shows_only_centrality():
    problem = qpx.Problem(np.eye(2), [0, 4 / 3], A=[[1, 1]], b=[1], lb=0)
    solution, history = qpx.record(problem, method=Barrier(mu=5 / 16), warm_start=[0.75, 0.25])
    np.testing.assert_allclose(history["x"][1], [0.75, 0.25], atol=1e-7)
    assert solution.status == qpx.Status.SOLVED
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-8)


@ranks
def test_one_step_for_each_mu_works_if_mu_falls_slowly(rank):
    problem, _, optimum, inside = standard_form(2, N, M, rank)
    solution, history = qpx.record(problem, method=PAPER, warm_start=inside)
    assert solution.solved
    assert solution.objective == pytest.approx(optimum, abs=1e-7)
    np.testing.assert_allclose(history["mu"][1:], 0.9 * 0.5 ** np.arange(solution.iterations))


def test_keeping_the_old_mu_for_one_step_saves_steps():
    problem = standard_form(3, N, M, N)[0]
    steps = [qpx.solve(problem, method=replace(PURE, extrapolates=on)).iterations for on in (1, 0)]
    assert steps[0] < 0.8 * steps[1]


def test_a_small_newton_step_can_still_raise_the_barrier_function_and_is_halved():
    # At x = 1 the step for 1.85 x - log x is -0.85, and the full step would add 0.32.
    problem = qpx.Problem([[0.0]], [1.85], lb=0)
    history = qpx.record(problem, method=replace(PURE, mu=1.0), warm_start=[1.0], max_iter=2)[1]
    assert history["x"][1] == pytest.approx(1 - 0.85 / 2)
    assert history["mu"][2] == 1
