"""What barrier, fixed-point and ellipsoid have in common: any convex problem, on any backend."""

import jax
import numpy as np
import pytest

import qpx
from benchmarks import datasets, statuses
from qpx.methods import Barrier, Ellipsoid, FixedPoint
from tests.paths import PATHS, to_numpy
from tests.problems import member, needs_data, peer_solution, planted

each_method = pytest.mark.parametrize("method", ["barrier", "fixed-point", "ellipsoid"])


def objective(problem, x):
    return np.vecdot(x, 0.5 * np.matvec(problem.P, x) + problem.q)


def mixed_batch():
    """Two solvable members, an infeasible one, an unbounded one and a nonconvex one."""
    problem, expected = planted(0, (5,), n=3, m=2, p=1)
    P, q, G, h, A, b, lb, ub, h_lower, _ = (np.array(part) for part in problem)
    G[2, 0], h_lower[2, 0], h[2, 0] = A[2, 0], b[2, 0] + 1, np.inf
    P[3], h[3], ub[3], h_lower[3], lb[3] = 0, np.inf, np.inf, -np.inf, -np.inf
    P[4] *= -1
    return qpx.Problem(P, q, G, h, A, b, lb, ub, h_lower=h_lower), expected


def assert_mixed_batch(problem, expected, solution):
    names = [qpx.Status(status).name for status in solution.status]
    assert names == ["SOLVED", "SOLVED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "NONCONVEX"]
    assert statuses.survives(problem, solution).all()
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(solution, name)[:2], values[:2], atol=1e-7)


@each_method
@pytest.mark.parametrize(
    "path", [name if name == "numpy" else pytest.param(name, marks=pytest.mark.slow)
             for name in PATHS if not name.startswith("jax")],
)  # fmt: skip
def test_every_status_on_every_path(method, path):
    problem, expected = mixed_batch()
    assert_mixed_batch(problem, expected, PATHS[path](problem, method=method))


@each_method
@pytest.mark.slow
def test_every_status_under_jit_and_vmap(method):
    problem, expected = mixed_batch()

    def solve(*parts):
        return qpx.solve(*parts[:8], h_lower=parts[8], method=method, fuse=False)

    assert_mixed_batch(problem, expected, to_numpy(jax.jit(jax.vmap(solve))(*problem[:9])))


@each_method
@pytest.mark.parametrize("rank", [6, 2, 0])
def test_agrees_with_a_peer(method, rank):
    rng = np.random.default_rng(rank)
    root, G, A, x = (rng.standard_normal((8, *core)) for core in [(6, rank), (9, 6), (2, 6), (6,)])
    problem = qpx.Problem(
        root @ root.mT, rng.standard_normal((8, 6)),
        G, np.matvec(G, x) + rng.random((8, 9)), A, np.matvec(A, x), x - 2, x + 2,
    )  # fmt: skip
    solution = qpx.solve(problem, method=method, fuse=False)
    assert solution.solved.all()
    peer = [peer_solution(member(problem, index)) for index in range(8)]
    np.testing.assert_allclose(solution.x, peer, atol=1e-6)


def awkward_problems():
    """Each has the solution x, by the optimality conditions with the multipliers w."""
    rng = np.random.default_rng(0)
    root, C, x = (rng.standard_normal((6, *core)) for core in [(4, 6), (7, 4), (4,)])
    P, d, w = root @ root.mT, np.matvec(C, x), rng.uniform(0.5, 2, (6, 7))

    def build(active, **blocks):
        q = -np.matvec(P, x) - np.vecmat(w[:, :active], C[:, :active])
        return qpx.Problem(P, q, **blocks), x

    pair, repeats = np.array([1, -1, 0]), [0, 1, 1, 0]
    return {
        "no constraints": build(0),
        "one row": build(1, G=C[:, :1], h=d[:, :1]),
        "dependent equalities": build(2, A=C[:, repeats], b=d[:, repeats]),
        "no freedom": build(4, A=C[:, :4], b=d[:, :4]),
        "more active rows than variables": build(7, G=C, h=d),
        "no interior and a zero row": build(1, G=pair[:, None] * C[:, :1], h=pair * d[:, :1]),
        "a fixed variable": build(0, lb=x - [0, 1, 1, np.inf], ub=x + np.array([0, 1, np.inf, 1])),
        "far bounds": build(1, G=C[:, :1], h=d[:, :1], lb=-1e9, ub=1e9),
    }


@each_method
@pytest.mark.parametrize("name", awkward_problems())
def test_awkward_structure(method, name):
    problem, x = awkward_problems()[name]
    solution = qpx.solve(problem, method=method, fuse=False)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


@each_method
@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_solutions_of_any_size(method, size):
    problem, expected = planted(2, (6,), n=4, m=5)
    vectors = ("q", "h", "b", "lb", "ub", "h_lower")
    problem = problem.replace(**{name: size * getattr(problem, name) for name in vectors})
    solution = qpx.solve(problem, method=method, fuse=False)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x / size, expected["x"], atol=1e-6)


@each_method
@pytest.mark.parametrize("kind", statuses.KINDS)
def test_statuses_known_by_construction(method, kind):
    problem, _ = statuses.generate(np.random.default_rng(1), kind, 10, n=4, m=5, p=1)
    solution = qpx.solve(problem, method=method, fuse=False)
    assert statuses.outcomes(kind, problem, solution).tolist() == ["right"] * 10


@each_method
def test_float32(method):
    problem, expected = planted(1, (10,), n=4, m=5)
    solution = qpx.solve(problem, method=method, dtype="float32", fuse=False)
    assert solution.solved.all()
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, expected["x"], atol=1e-3)


@each_method
@pytest.mark.slow
def test_members_with_shared_matrices_end_as_they_do_alone(method):
    problem = planted(3, n=3, m=4)[0]
    problem = problem.replace(q=problem.q * np.arange(-1, 3)[:, None])
    together = qpx.solve(problem, method=method, fuse=False)
    assert together.solved.all()
    for index in range(4):
        alone = qpx.solve(member(problem, index), method=method)
        assert alone.iterations == together.iterations[index]
        np.testing.assert_allclose(alone.x, together.x[index], atol=1e-12)


@each_method
@pytest.mark.slow
def test_a_warm_start_may_be_right_or_far_off(method):
    problem, expected = planted(4, n=3, m=4)
    for start in [qpx.solve(problem), expected["x"], np.full(3, 1e6)]:
        solution = qpx.solve(problem, method=method, warm_start=start)
        assert solution.solved
        np.testing.assert_allclose(solution.x, expected["x"], atol=1e-7)


@needs_data
@pytest.mark.parametrize(
    ("method", "name"),
    [("barrier", "mobile_stretch"), ("fixed-point", "arm_ur10"), ("ellipsoid", "LIPMWALK")],
)
def test_real_problems(method, name):
    problem = member(datasets.real_batch(name), slice(0, 30, 10))
    solution = qpx.solve(problem, method=method, fuse=False)
    assert solution.solved.all()
    peer = np.array([peer_solution(member(problem, index), 1e-10) for index in range(3)])
    np.testing.assert_allclose(solution.objective, objective(problem, peer), rtol=1e-7, atol=1e-9)


@needs_data
@each_method
@pytest.mark.parametrize("name", datasets.IK + datasets.MPC)
@pytest.mark.slow
def test_every_member_of_the_robotics_sets(method, name):
    problem = datasets.real_batch(name)
    if method == "ellipsoid" and problem.n > 20:  # tens of thousands of steps each
        problem = member(problem, slice(0, None, 15))
    assert qpx.solve(problem, method=method, fuse=True).solved.all()


@each_method
def test_a_redundant_arm(method):
    """Three tasks for eight joints, and next to no damping: five directions are almost flat."""
    rng = np.random.default_rng(0)
    J, x = rng.standard_normal((4, 3, 8)), rng.uniform(-0.9, 0.9, (4, 8))
    x[:, :2] = 1, -1
    P, force = J.mT @ J + 1e-9 * np.eye(8), 1e-3 * np.trunc(x)
    problem = qpx.Problem(P, -np.matvec(P, x) - force, lb=-1, ub=1)
    solution = qpx.solve(problem, method=method, fuse=False)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@each_method
def test_soft_rows_are_refused_with_advice(method):
    with pytest.raises(ValueError, match=r"soft does not work.*interior-point"):
        qpx.solve(planted(0)[0], method=method, soft=1.0)


@pytest.mark.parametrize(
    ("kind", "name", "value", "error"),
    [
        (Barrier, "mu", 0, ValueError),
        (Barrier, "reduction", 1, ValueError),
        (Barrier, "fraction", None, TypeError),
        (Barrier, "armijo", 0.5, ValueError),
        (FixedPoint, "step_size", np.inf, ValueError),
        (FixedPoint, "smoothing", -1, ValueError),
        (FixedPoint, "decay", "0.5", TypeError),
        (Ellipsoid, "level", np.nan, ValueError),
    ],
)
def test_bad_parameters_are_named(kind, name, value, error):
    with pytest.raises(error, match=f"{kind.__name__}: {name} must be"):
        kind(**{name: value})
