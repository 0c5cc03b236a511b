"""`qpx.error_bound` and `x_tol` on sparse problems, and the proofs that they rest on."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qpx
from benchmarks.sparse_workloads import batch_of, flow, masses, portfolio
from qpx.algebra import inertia
from qpx.algebra.qp import from_data
from qpx.inputs.data import place
from qpx_backends import placement
from qpx_backends.tree import tree_map
from tests.bounds.bound_trials import trials

SPARSE = {"sparse": True, "fuse": False}


def sparse_qp(dtype, **parts):
    problem = qpx.Problem(**{name: part[None].astype(dtype) for name, part in parts.items()})
    where = placement.infer({"q": problem.q})
    return from_data(where.backend, place(where, problem, sparse=True)[0])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(5))
def test_the_proofs_hold_below_an_eigenvalue_and_never_above_it(seed, dtype):
    rng = np.random.default_rng(seed)
    A = np.eye(5, 12) * 3 + rng.integers(-2, 3, (5, 12)) * (rng.random((5, 12)) < 0.3)
    P = np.diag(np.r_[np.zeros(5), rng.integers(1, 5, 7)])
    qp, ones = sparse_qp(dtype, P=P, q=np.zeros(12), A=A, b=np.zeros(5)), np.ones((1, 12), dtype)
    least, smallest = np.linalg.eigvalsh(P + A.T @ A)[0], np.linalg.eigvalsh(A @ A.T)[0]
    for share in (0.8, *(1 + np.finfo(dtype).eps * np.array([2, 4, 16, 1e3]))):
        shift, square = (np.array([share * value], dtype) for value in (least, smallest))
        assert inertia.proves_definite(qp, -shift * ones, ones[:, :5]) == (share < 1)
        assert inertia.proves_independent(qp, ones[:, :5], ones, square) == (share < 1)


def test_rounding_cannot_prove_a_singular_matrix_definite():
    for seed in range(40):
        root = np.random.default_rng(seed).integers(-9, 10, (6, 5)).astype(float)
        rows = np.c_[root, np.zeros(6)]
        qp = sparse_qp("float64", P=root @ root.T, q=np.zeros(6), A=rows, b=np.zeros(6))
        ones = np.ones((1, 6))
        assert not inertia.proves_definite(qp, 0 * ones, 0 * ones)
        assert not inertia.proves_independent(qp, ones, ones, np.array([1e-15]))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_never_below_the_true_error(dtype):
    bound, error = trials(0, 1000, dtype, **SPARSE)
    assert (bound >= error).all()
    assert np.isfinite(bound).mean() > 0.6  # three in ten have no interior


@pytest.mark.slow
def test_never_below_the_true_error_as_a_kernel():
    bound, error = trials(1, 1000, "float64", sparse=True, fuse=True)
    assert (bound >= error).all() and np.isfinite(bound).mean() > 0.6


def unweighted_velocities(count):
    """P is then definite only on the null space of the equalities."""
    weights = sp.diags(np.tile([1.0, 1, 1, 0, 0], 20))
    return [member | {"P": sp.csc_array(weights)} for member in masses(count, 2, 20)]


@pytest.mark.parametrize(
    ("members", "at_the_solution"),
    [
        (lambda: unweighted_velocities(2), 1e-8),
        (lambda: portfolio(2, 100, 5), 1e-10),
        (lambda: flow(2, 8), 1e-4),  # one equality is redundant, and the vertex is degenerate
    ],
)
@pytest.mark.slow
def test_finite_and_tight_on_control_portfolios_and_flows(members, at_the_solution):
    problem = batch_of(members())
    x = qpx.solve(problem, sparse=False, fuse=False, eps_abs=1e-12, eps_rel=1e-12).x
    assert (qpx.error_bound(problem, x, fuse=False) < at_the_solution).all()
    for size in (1e-7, 1e-3, 10):
        noise = size * np.random.default_rng(0).standard_normal(x.shape)
        bound, error = (
            qpx.error_bound(problem, x + noise, fuse=False),
            np.linalg.norm(noise, axis=1),
        )
        assert (bound > error - 1e-9).all() and (bound < 1.01 * error + at_the_solution).all()


@pytest.mark.parametrize(
    "parts",
    [
        {"P": np.zeros((2, 2)), "lb": 0},
        {"P": np.diag([1.0, 0]), "A": [[1, 0]], "b": [1], "lb": -1},
        {"P": np.diag([1.0, -1]), "lb": -1, "ub": 1},
        {"P": np.eye(2), "A": [[1, 1], [2, 2]], "b": [1, 2.001]},
        {"P": np.eye(2), "A": [[0, 0]], "b": [1]},
        {"P": np.eye(2), "G": [[1, 1]], "h": [-1], "lb": 0},
        {"P": np.diag([1, np.nan])},
    ],
)
def test_inf_where_there_is_no_bound(parts):
    assert qpx.error_bound(qpx.Problem(q=[1, 1], **parts), [0, 0], **SPARSE) == np.inf


@pytest.mark.parametrize("soft", [None, 0.3])
@pytest.mark.slow
def test_x_tol_is_met(soft):
    member = masses(1, 2, 12)[0]
    problem = batch_of(
        [member | {"G": sp.eye_array(60).tocsc(), "h": np.full(60, 0.45 if soft else 3)}]
    )
    exact = qpx.solve(problem, soft=soft, sparse=False, fuse=False).x
    steps = []
    for x_tol in (1e-1, 1e-5):
        solution = qpx.solve(problem, soft=soft, x_tol=x_tol, **SPARSE)
        assert solution.solved and np.linalg.norm(solution.x - exact) <= x_tol
        steps.append(solution.iterations)
    assert steps[0] < steps[1]
    assert not qpx.solve(problem, soft=soft, x_tol=1e-18, max_iter=15, **SPARSE).solved


@pytest.mark.slow
def test_a_long_horizon_needs_nothing_dense():
    problem = batch_of(masses(1, 2, 1000))
    solution = qpx.solve(problem, fuse=False)
    tracemalloc.start()
    bound = qpx.error_bound(problem, solution, fuse=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert bound < 1e-6 and peak < problem.n**2


@pytest.mark.slow
def test_under_jit():
    problem = batch_of(masses(2, 2, 12))
    x = qpx.solve(problem, fuse=False).x + 1e-3
    jitted = jax.jit(lambda *arguments: qpx.error_bound(*arguments, fuse=False))
    bound = jitted(tree_map(jax.numpy.asarray, problem), x)
    np.testing.assert_allclose(bound, 1e-3 * scipy.linalg.norm(np.ones(60)), rtol=1e-2)
