"""`soft`: rows that may be violated at a price."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from tests.derivative_checks import PENALTY, every_block, peer_fields
from tests.problems import member, planted

pytestmark = pytest.mark.parametrize("method", ["auto", "active-set", "interior-point"])


def assert_matches_explicit_slacks(solution, parts):
    assert solution.solved
    for name, expected in peer_fields(parts).items():
        assert_allclose(getattr(solution, name), expected, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("seed", range(6))
def test_matches_the_problem_with_explicit_slacks(method, seed):
    parts = every_block(seed, soft=True)
    assert_matches_explicit_slacks(qpx.solve(**parts, method=method), parts)


def test_contradictory_rows_are_solved(method):
    parts = every_block(soft=True)
    parts["G"][1], parts["h_lower"][1], parts["h"][1] = parts["G"][0], *(parts["h"][0] + [1, 2])
    hard = {name: part for name, part in parts.items() if name != "soft"}
    assert qpx.solve(**hard, method=method).status == qpx.Status.PRIMAL_INFEASIBLE
    assert_matches_explicit_slacks(qpx.solve(**parts, method=method), parts)


@pytest.mark.parametrize("penalty", [2.5, 1e6, np.inf])
def test_a_penalty_above_the_multipliers_gives_the_hard_solution(method, penalty):
    problem, known = planted(1, (8,))
    solution = qpx.solve(problem, soft=penalty, method=method)
    assert solution.solved.all()
    assert_allclose(solution.x, known["x"], atol=1e-7)
    assert_allclose(solution.violation, 0, atol=1e-8)


@pytest.mark.slow
def test_each_member_may_have_its_own_penalties(method):
    problem, penalties = planted(2, (3,))[0].replace(offset=0.0), np.outer([1, 2, 3], PENALTY)
    solution = qpx.solve(problem, soft=penalties, method=method)
    for k, penalty in enumerate(penalties):
        expected = peer_fields(member(problem, k)._asdict() | {"soft": penalty})
        assert_allclose(solution.x[k], expected["x"], atol=1e-6)


@pytest.mark.parametrize(
    "hard", [{"A": [[1.0]], "b": [3.0], "ub": 2.0}, {"lb": 3.0, "soft": [1.0, np.inf]}]
)
@pytest.mark.slow
def test_equalities_bounds_and_infinite_penalties_stay_hard(method, hard):
    parts = {"P": [[1.0]], "q": [0.0], "G": [[1.0], [1.0]], "h": [0.0, 1.0], "soft": 1.0}
    assert qpx.solve(**parts | hard, method=method).status == qpx.Status.PRIMAL_INFEASIBLE


def test_a_penalty_of_zero_only_measures_the_violation(method):
    problem = qpx.Problem(np.eye(2), [-3.0, 3.0], np.eye(2), [1, 1], h_lower=[-1, -1])
    solution = qpx.solve(problem, soft=0, method=method)
    assert_allclose([*solution.x, *solution.violation], [3, -3, 2, 2], atol=1e-7)
    gradients = qpx.vjp(problem, solution, {"violation": 1}, soft=0)
    assert_allclose([*gradients["q"], gradients["soft"]], [-1, 1, -2], atol=1e-7)


def test_soft_rows_may_be_the_whole_objective(method):
    """Least absolute deviations. The best fit passes through two of the points."""
    rng = np.random.default_rng(0)
    G, h = rng.standard_normal((8, 7, 2)), rng.standard_normal((8, 7))
    options = {"h_lower": h, "soft": 1.0, "method": method, "fuse": False}
    solution = qpx.solve(np.zeros((2, 2)), np.zeros(2), G, h, **options)
    pairs = np.transpose(np.triu_indices(7, 1))
    fits = np.linalg.solve(G[:, pairs], h[:, pairs, None])[..., 0]
    assert solution.solved.all()
    assert_allclose(solution.objective, abs(fits @ G.mT - h[:, None]).sum(-1).min(-1), atol=1e-12)


def test_a_huge_penalty_on_opposite_rows_excuses_no_wrong_x(method):
    """Their multipliers can be huge and cancel, and are then no measure of the objective."""
    rng = np.random.default_rng(0)
    A, b, q = (rng.standard_normal((10, *shape)) for shape in [(2, 5), (2,), (5,)])
    G, h = np.concatenate([A, -A], axis=1), np.concatenate([b, -b], axis=1)
    solution = qpx.solve(np.eye(5), q, G, h, soft=1e18, method=method, fuse=False)
    nearest = np.matvec(np.linalg.pinv(A), b + np.matvec(A, q)) - q
    assert not (solution.solved & (abs(solution.x - nearest).max(axis=-1) > 1e-5)).any()
