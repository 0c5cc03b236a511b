"""Wang, Shi, Ruan and Gao: the smoothing, the iteration, and the paper's examples."""

from dataclasses import replace

import numpy as np
import pytest

import qpx
from qpx.methods import FixedPoint
from qpx.methods.fixed_point.method import softplus_excess
from tests.problems import planted

EXTRAGRADIENT = FixedPoint(smoothing=1.0, restarts=False, cleans_up=False, equilibrates=False)
PLAIN = replace(EXTRAGRADIENT, extragradient=False)

EXAMPLE_1 = qpx.Problem(
    [[2, -2, 0], [-2, 4, 0], [0, 0, 2]], [0, 0, 1],
    G=[[1, -2, -1]], h=[4], A=[[1, 1, 1], [2, -1, 1]], b=[4, 2], lb=0,
)  # fmt: skip
EXAMPLE_2 = qpx.Problem(2 * np.eye(3), np.zeros(3), [[2, -4, 1]], [-8], [[3, 2, 1]], [6], lb=0)
COUNTEREXAMPLE = qpx.Problem([[0, 0], [0, 1]], [0, 1], A=[[1, 1]], b=[1], lb=0)


def paper_form(problem):
    """M and q of the paper's (3) for u = (x, inequality multipliers, equality multipliers)."""
    G, h = (np.zeros((0, problem.n)), []) if problem.G is None else (problem.G, problem.h)
    A, b = np.vstack([-G, problem.A]), np.r_[np.negative(h), problem.b]
    return np.block([[problem.P, -A.T], [A, np.zeros((len(b), len(b)))]]), np.r_[problem.q, -b]


def theorem_3_step(problem):
    eigenvalues = np.linalg.eigvals(paper_form(problem)[0])
    assert eigenvalues.real.min() > 0
    return 2 * eigenvalues.real.min() / abs(eigenvalues).max() ** 2


@pytest.mark.parametrize("p", [1.0, 1e-3, 1e-12])
def test_softplus_is_within_p_log_2_of_the_ramp_and_never_overflows(p):
    t = np.r_[np.linspace(-40, 40, 161) * p, -1e6, 1e6]
    excess = softplus_excess(np, t, p)
    assert excess.min() >= 0
    assert excess.max() == pytest.approx(p * np.log(2))
    np.testing.assert_allclose(np.maximum(t, 0) + excess, p * np.logaddexp(0, t / p), rtol=1e-12)


@pytest.mark.parametrize("method", [PLAIN, EXTRAGRADIENT])
def test_iterates_are_those_of_equation_7(method):
    r, decay, steps = 0.05, 0.8, 25
    _, history = qpx.record(
        EXAMPLE_1, method=replace(method, step_size=r, decay=decay), max_iter=steps
    )
    M, q = paper_form(EXAMPLE_1)
    signed, u = np.arange(6) < 4, np.zeros(6)

    def T(t, p):
        return np.where(signed, p * np.logaddexp(0, t / p), t)

    for k in range(steps):
        natural = np.where(signed, np.minimum(u, M @ u + q), M @ u + q)
        np.testing.assert_allclose(history["x"][k], u[:3], atol=1e-12)
        assert history["residual"][k] == pytest.approx(abs(natural).max())
        assert history["smoothing"][k] == pytest.approx(decay**k)
        trial = T(u - r * (M @ u + q), decay**k)
        u = T(u - r * (M @ trial + q), decay**k) if method.extragradient else trial


def test_default_step_is_stable_and_not_much_smaller():
    problem = planted(3, n=8, m=10, p=2)[0]
    r = qpx.record(problem, method=EXTRAGRADIENT, max_iter=1)[1]["step_size"][0]
    assert 0.9 / 1.62 <= r * np.linalg.norm(paper_form(problem)[0], 2) < 1


@pytest.mark.parametrize("method", ["fixed-point", EXTRAGRADIENT])
def test_a_start_at_zero_does_not_stop_although_it_passes_the_printed_test(method):
    solution = qpx.solve(EXAMPLE_1, method=method, warm_start=np.zeros(3))
    assert solution.iterations > 0
    np.testing.assert_allclose(solution.x, [21 / 11, 43 / 22, 3 / 22], atol=1e-7)


@pytest.mark.parametrize("r", [None, 0.1, 0.01])
@pytest.mark.slow
def test_plain_step_circles_the_counterexample_to_theorem_3(r):
    method = replace(PLAIN, step_size=r or theorem_3_step(COUNTEREXAMPLE))
    solution = qpx.solve(COUNTEREXAMPLE, method=method, max_iter=3000)
    assert solution.status == qpx.Status.MAX_ITERATIONS


def test_extragradient_solves_the_counterexample():
    solution = qpx.solve(COUNTEREXAMPLE, method=EXTRAGRADIENT, max_iter=400)
    assert solution.solved
    np.testing.assert_allclose([*solution.x, *solution.y], [1, 0, 0], atol=1e-8)


def test_the_step_of_theorem_3_cycles():
    problem = qpx.Problem([[1.0]], [-1.0])
    method = replace(PLAIN, step_size=2 / 1.0)
    assert qpx.record(problem, method=method, max_iter=4)[1]["x"].ravel().tolist() == [
        0,
        2,
        0,
        2,
        0,
    ]


@pytest.mark.slow
def test_example_2_needs_less_than_the_step_of_theorem_3():
    r = theorem_3_step(EXAMPLE_2)
    assert not qpx.solve(EXAMPLE_2, method=replace(PLAIN, step_size=r), max_iter=2000).solved
    assert qpx.solve(EXAMPLE_2, method=replace(PLAIN, step_size=r / 2), max_iter=2000).solved


@pytest.mark.parametrize("method", ["fixed-point", "barrier", "ellipsoid"])
class TestExamples:
    def test_1(self, method):
        solution = qpx.solve(EXAMPLE_1, method=method)
        assert solution.status == qpx.Status.SOLVED
        assert solution.objective == pytest.approx(175 / 44, abs=1e-8)
        np.testing.assert_allclose(solution.x, [21 / 11, 43 / 22, 3 / 22], atol=1e-8)
        np.testing.assert_allclose(-solution.y, [29 / 11, -15 / 11], atol=1e-8)  # the paper's sign
        np.testing.assert_allclose(solution.z, 0, atol=1e-8)

    def test_2_as_a_minimum(self, method):
        solution = qpx.solve(EXAMPLE_2, method=method)
        assert solution.status == qpx.Status.SOLVED
        assert solution.objective == pytest.approx(1556 / 293, abs=1e-8)
        np.testing.assert_allclose(solution.x, np.array([142, 660, 12]) / 293, atol=1e-8)

    def test_2_as_the_printed_maximum_is_not_convex(self, method):
        solution = qpx.solve(EXAMPLE_2.replace(P=-EXAMPLE_2.P), method=method)
        assert solution.status == qpx.Status.NONCONVEX

    def test_2_has_the_printed_answer_under_another_objective(self, method):
        solution = qpx.solve(EXAMPLE_2.replace(P=np.diag([2, 0, 2]), q=[0, 6, 0]), method=method)
        assert solution.objective == pytest.approx(55 / 4)
        np.testing.assert_allclose(solution.x, [1 / 2, 9 / 4, 0], atol=1e-8)

    def test_3_ends_at_zero_only_for_the_right_linear_term(self, method):
        upper = np.zeros((6, 6))
        upper[np.triu_indices(6)] = [
            100.0429, 0.9681, 1.0672, 1.4239, 0.2477, 0.7917, 100.0988, 1.1956, 0.7964, 0.3543,
            0.8045, 100.0919, 0.7258, 0.3490, 1.2315, 101.7046, 1.1653, 0.8368, 101.3110, 1.1122,
            100.3080,
        ]  # fmt: skip
        Q = upper + np.triu(upper, 1).T
        np.testing.assert_allclose(np.linalg.eigvalsh(Q)[[0, -1]], [98.70, 105.08], atol=0.005)
        A = np.array([
            [6.3842, 6.3349, 9.7925, 0.8606, 6.8983, 4.7373],
            [5.1643, 2.8327, 0.6622, 0.5958, 1.4803, 2.5038],
            [1.1316, 3.9409, 7.2566, 7.8306, 1.1021, 1.6560],
            [9.2422, 9.8371, 7.7039, 7.6555, 6.6527, 4.9634],
        ])  # fmt: skip
        c = np.array([[0, 0, 0, 0, 0, 0], [1, 0, 2, 0, 3, 1], [1, 0, 2, 0, -3, 1]])
        problem = qpx.Problem(Q, c, -A, [4.6091, 3.6910, 0.8813, 2.0285])
        for lb, at_zero in [(0, [True, True, False]), (-np.inf, [True, False, False])]:
            solution = qpx.solve(problem.replace(lb=lb), method=method, fuse=False)
            assert solution.solved.all()
            assert (abs(solution.x).max(axis=-1) < 1e-5).tolist() == at_zero


@pytest.mark.parametrize("rank", [2, 0])
def test_singular_problems_converge_with_no_factorisation(rank, monkeypatch):
    monkeypatch.delattr(qpx.algebra.kkt, "factor")
    problem, expected = planted(rank, (10,), n=3, m=4, p=1, rank=rank)
    solution = qpx.solve(problem, method=FixedPoint(cleans_up=False), fuse=False)
    assert solution.solved.all()
    x = expected["x"]
    optimum = np.vecdot(x, 0.5 * np.matvec(problem.P, x) + problem.q)
    np.testing.assert_allclose(solution.objective, optimum, atol=1e-7)


def test_the_polish_never_changes_the_iterates():
    problem = planted(6, n=8, m=12)[0]
    short = qpx.record(problem, method="fixed-point")[1]["x"]
    long = qpx.record(problem, method=FixedPoint(cleans_up=False), max_iter=len(short) + 9)[1]["x"]
    assert 11 < len(short) < len(long)
    np.testing.assert_array_equal(short, long[: len(short)])


def test_the_units_of_the_variables_do_not_slow_it():
    rng = np.random.default_rng(0)
    M, q, G = rng.standard_normal((6, 6)), rng.standard_normal(6), rng.standard_normal((8, 6))
    P, units = M @ M.T + np.eye(6), 10.0 ** np.arange(-3, 3)
    plain, scaled = (
        qpx.solve(P * d * d[:, None], q * d, G * d, 0.1, method="fixed-point", fuse=False)
        for d in (np.ones(6), units)
    )
    assert scaled.solved and scaled.iterations <= 2 * plain.iterations
    np.testing.assert_allclose(scaled.x * units, qpx.solve(P, q, G, 0.1).x, atol=1e-7)
