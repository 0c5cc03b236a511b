"""The public hard sets, larger degenerate problems, and float32."""

import jax
import numpy as np
import pytest
import scipy.optimize

import qpx
from benchmarks import datasets, maros_meszaros, statuses
from qpx import Status
from qpx_backends.tree import tree_map
from tests.paths import PATHS
from tests.problems import member, needs_data, planted

MAROS_MESZAROS = maros_meszaros.optima() if datasets.ROOT.is_dir() else {}
NO_SOLUTION = sorted(
    file for file in datasets.ROOT.glob("infeasible/*") if file.suffix in (".mps", ".lp")
)


@pytest.mark.slow
@needs_data
def test_maros_meszaros_with_default_options():
    assert len(MAROS_MESZAROS) == 62
    for name, optimum in MAROS_MESZAROS.items():
        assert maros_meszaros.is_at_optimum(qpx.solve(maros_meszaros.load(name)), optimum), name


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["DUALC8", "QBRANDY", "QFORPLAN", "QPCBOEI2", "VALUES"])
def test_maros_meszaros_on_jax(name):
    """Each shape compiles anew. `benchmarks.maros_meszaros --jax` takes all 62."""
    solution = PATHS["jax-jit"](maros_meszaros.load(name), fuse=False)
    assert maros_meszaros.is_at_optimum(solution, MAROS_MESZAROS[name])


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("tolerance", [1e-6, 1e-9])
def test_maros_meszaros_to_an_absolute_tolerance(tolerance):
    """Only a gap that is below the rounding of the objective is left to chance."""
    for name, optimum in MAROS_MESZAROS.items():
        problem = maros_meszaros.load(name)
        solved, point = maros_meszaros.with_qpx(problem, tolerance)
        assert solved or np.finfo(float).eps * abs(optimum) > tolerance, name
        if solved:
            assert max(maros_meszaros.exact_residuals(problem, *point)) <= tolerance, name


@needs_data
@pytest.mark.parametrize("file", NO_SOLUTION, ids=lambda file: file.stem)
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_certificates(file, method):
    problem = qpx.read(file)
    solution = qpx.solve(problem, method=method, fuse=False)
    unbounded = file.stem in ("gas11", "qpunbounded")
    assert solution.status == (Status.DUAL_INFEASIBLE if unbounded else Status.PRIMAL_INFEASIBLE)
    assert statuses.survives(problem, solution)
    assert method == "auto" or solution.iterations <= 40


@pytest.mark.slow
@pytest.mark.parametrize("kind", statuses.KINDS)
def test_larger_problems_of_known_status(kind):
    rng = np.random.default_rng(0)
    problem, _ = statuses.generate(rng, kind, 1, 300, 400, 60)
    problem, _ = statuses.rescale(rng, problem, 2)
    assert statuses.outcomes(kind, problem, qpx.solve(problem)) == "right"


@pytest.mark.slow
@needs_data
def test_an_infeasible_lp_whose_certificate_spans_many_magnitudes():
    problem = qpx.read(datasets.ROOT.parent / "cases" / "pilot4i.mat")
    solution = qpx.solve(problem, fuse=False)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert statuses.survives(problem, solution)


def test_an_assignment_problem_with_ties_and_dependent_rows():
    costs = np.random.default_rng(0).integers(5, size=(20, 20))
    A = np.vstack([np.kron(np.eye(20), np.ones(20)), np.kron(np.ones(20), np.eye(20))])
    solution = qpx.solve(np.zeros((400, 400)), costs.ravel() + 1, A=A, b=1, lb=0)
    assert solution.solved
    best = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    assert solution.objective == pytest.approx(best + 20, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "interior-point"])
@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e6, 1e12])
def test_a_feasible_problem_is_solved_at_any_scale(method, size):
    problem, expected = planted(2, (20,))
    limits = ("h", "h_lower", "b", "lb", "ub")
    same_x = [("G", "h", "h_lower"), ("A", "b"), ("P", "q")]
    for names in [limits, ("P",), ("q",), *same_x]:
        scaled = problem.replace(**{name: size * getattr(problem, name) for name in names})
        solution = qpx.solve(scaled, method=method)
        assert solution.solved.all(), names
        if names in same_x:
            np.testing.assert_allclose(solution.x, expected["x"], atol=1e-9)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.parametrize("name", [*datasets.IK, *datasets.MPC])
def test_real_batches_in_float32(name, fuse):
    problem = datasets.real_batch(name)

    def total(problem):
        solution = qpx.solve(problem, fuse=fuse)
        return solution.x.sum(), solution

    single = tree_map(lambda part: part.astype(np.float32), problem)
    gradients, solution = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(single)
    assert solution.x.dtype == np.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((solution, gradients)))
    exact = qpx.solve(problem, fuse=False).x
    error = abs(solution.x - exact).max(axis=1) / (1 + abs(exact).max(axis=1))
    allowed = np.maximum(1e-4, 10 * np.linalg.cond(problem.P) * 6e-8)
    assert np.mean(solution.solved & (error <= allowed)) >= 0.99


@pytest.mark.parametrize("method", ["auto", "interior-point"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-12), ("float64", 1e-20)])
@pytest.mark.slow
def test_a_tolerance_out_of_reach_ends_early_with_the_best_iterate(method, dtype, tolerance):
    problem, expected = planted(3, (1,))
    options = {"dtype": dtype, "eps_abs": tolerance, "eps_rel": 0, "max_iter": 1000}
    solution = qpx.solve(member(problem, 0), method=method, **options)
    assert solution.status == Status.NUMERICAL_ERROR
    assert solution.iterations < 50
    assert f"{dtype} cannot reach" in str(solution)
    np.testing.assert_allclose(solution.x, expected["x"][0], atol=1e3 * np.finfo(dtype).eps)
