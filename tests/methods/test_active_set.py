import numpy as np
import pytest

import qpx
from benchmarks import datasets
from tests.problems import member, needs_data, peer_solution, planted

ALONE = {"method": "active-set", "fuse": False}


def with_slack_variables(problem, penalty):
    """Soft rows the long way, for a peer."""
    m, n = problem.G.shape
    zeros, inf = np.zeros, np.full(m, np.inf)
    return qpx.Problem(
        np.block([[problem.P, zeros((n, m))], [zeros((m, n + m))]]),
        np.r_[problem.q, penalty],
        np.block([[problem.G, -np.eye(m)], [-problem.G, -np.eye(m)]]),
        np.r_[problem.h, -problem.h_lower],
        np.hstack([problem.A, zeros((len(problem.b), m))]),
        problem.b,
        np.r_[problem.lb, zeros(m)],
        np.r_[problem.ub, inf],
    )


@pytest.mark.parametrize(("n", "m", "p"), [(1, 3, 0), (4, 12, 2), (12, 30, 3), (6, 2, 6)])
def test_recovers_planted_solutions(n, m, p):
    problem, expected = planted(n, (200,), n, m, p)
    solution = qpx.solve(problem, **ALONE)
    assert solution.solved.all()
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(solution, name), value, atol=1e-6)


def test_soft_rows_agree_with_slack_variables():
    problem, _ = planted(0, (40,), 5, 12, 1)
    rng = np.random.default_rng(1)
    moved = 2 * rng.standard_normal(problem.h.shape)
    lower = np.where(rng.random(moved.shape) < 0.2, problem.h, problem.h_lower)  # some equalities
    problem = problem.replace(h=problem.h + moved, h_lower=lower + moved)
    penalty = rng.choice([0, 0.1, 1, 10], moved.shape)
    solution = qpx.solve(problem, soft=penalty, **ALONE)
    assert solution.solved.all()
    for k in range(40):
        x = peer_solution(with_slack_variables(member(problem, k), penalty[k]))[:5]
        np.testing.assert_allclose(solution.x[k], x, atol=1e-6)
    again = qpx.solve(problem, soft=penalty, warm_start=solution, **ALONE)
    assert again.iterations.max() == 0
    other = qpx.solve(problem, soft=penalty[::-1], warm_start=solution, **ALONE)
    np.testing.assert_allclose(
        other.x, qpx.solve(problem, soft=penalty[::-1], **ALONE).x, atol=1e-8
    )


def test_a_solution_or_its_x_as_warm_start_leaves_nothing_to_do():
    problem, expected = planted(2, (50,), 8, 12, 2)
    cold = qpx.solve(problem, **ALONE)
    assert cold.iterations.min() > 0
    for start in (cold, expected["x"]):
        warm = qpx.solve(problem, warm_start=start, **ALONE)
        assert warm.iterations.max() == 0
        np.testing.assert_allclose(warm.x, expected["x"], atol=1e-9)


def test_another_problems_solution_is_a_harmless_warm_start():
    problem, expected = planted(3, (100,), 8, 12, 2)
    stale = qpx.solve(planted(4, (100,), 8, 12, 2)[0], **ALONE)
    warm = qpx.solve(problem, warm_start=stale, **ALONE)
    np.testing.assert_allclose(warm.x, expected["x"], atol=1e-9)


@needs_data
@pytest.mark.parametrize("name", ["LIPMWALK", "humanoid_draco3"])
def test_warm_starts_along_a_sequence_save_iterations(name):
    batch, previous, warm, cold = datasets.real_batch(name), None, 0, 0
    for k in range(30):
        previous = qpx.solve(member(batch, k), warm_start=previous)
        fresh = qpx.solve(member(batch, k))
        np.testing.assert_allclose(previous.x, fresh.x, atol=1e-8)
        warm, cold = warm + previous.iterations, cold + fresh.iterations
    assert warm < cold / 2
