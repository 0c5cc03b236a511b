"""Sparse problems from end to end. Expected values are planted, PIQP's, or published."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import qpx
from benchmarks import maros_meszaros, sparse_large, statuses
from benchmarks.sparse_peers import piqp_loop
from benchmarks.sparse_workloads import batch_of, flow, masses, portfolio
from qpx import Status
from qpx_backends.tree import tree_map
from tests import processes
from tests.derivatives.planted import minimum_snap
from tests.paths import PATHS, to_numpy
from tests.problems import needs_data, planted

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("strict", "fused", "jax-fused")]
BOTH = pytest.mark.parametrize("fuse", [False, pytest.param(None, marks=pytest.mark.slow)])


def assert_as_piqp(solution, members, atol=1e-6):
    assert np.all(solution.solved)
    expected = np.squeeze(piqp_loop(members, 1e-12)())
    np.testing.assert_allclose(solution.x, expected, atol=atol)


@pytest.mark.parametrize("name", ["numpy", *SLOW])
def test_a_batch_of_controllers_on_each_path(name):
    members = masses(5, 2, 12)
    assert_as_piqp(PATHS[name](batch_of(members), sparse=True), members)


@pytest.mark.slow
def test_plain_xla_under_jit_and_vmap():
    members = masses(5, 2, 12)
    solve = jax.jit(jax.vmap(lambda problem: qpx.solve(problem, sparse=True, fuse=False)))
    assert_as_piqp(to_numpy(solve(batch_of(members))), members)


@pytest.mark.slow
def test_xlas_program_does_not_grow_with_the_pattern():
    def lines(horizon):
        solve = jax.jit(lambda problem: qpx.solve(problem, sparse=True, fuse=False).x)
        return solve.lower(batch_of(masses(2, 2, horizon))).as_text().count("\n")

    assert lines(400) <= 1.02 * lines(20)


@BOTH
@pytest.mark.parametrize("make", [lambda: portfolio(6, 90, 5), lambda: flow(6, 7)])
def test_a_dense_row_and_a_redundant_one(make, fuse):
    members = make()
    assert_as_piqp(qpx.solve(batch_of(members), sparse=True, fuse=fuse), members)


@pytest.mark.parametrize("rank", [None, 2])
def test_every_block_and_its_multipliers(rank):
    problem, expected = planted(0, (2, 3), n=9, m=11, p=2, rank=rank)
    solution = qpx.solve(problem, sparse=True, fuse=False)
    assert solution.solved.all()
    for name, value in expected.items() if rank is None else ():
        np.testing.assert_allclose(getattr(solution, name), value, atol=1e-7)
    x = expected["x"]
    optimum = np.vecdot(x, np.matvec(problem.P, x) / 2 + problem.q)
    np.testing.assert_allclose(solution.objective, optimum, atol=1e-7)


def test_bounds_alone_and_no_constraint_at_all():
    P, q = sp.diags_array([1.0, 2, 4]), [-1.0, -8, 8]
    np.testing.assert_allclose(qpx.solve(P, q, sparse=True, fuse=False).x, [1, 4, -2])
    np.testing.assert_allclose(qpx.solve(P, q, ub=2, sparse=True, fuse=False).x, [1, 2, -2])


@BOTH
def test_each_member_gets_its_own_status(fuse):
    good = masses(1, 2, 12)[0]
    n = len(good["q"])
    last = np.arange(n) == n - 1
    free = {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
    members = {
        Status.SOLVED: good,
        Status.PRIMAL_INFEASIBLE: good | {"b": 100 * good["b"]},
        Status.DUAL_INFEASIBLE: good | free | {"P": 0 * good["P"], "q": 1.0 * last},
        Status.NONCONVEX: good | {"P": -good["P"]},
        Status.INVALID_DATA: good | {"A": np.nan * good["A"]},
    }
    solution = qpx.solve(batch_of(list(members.values())), sparse=True, fuse=fuse)
    assert list(solution.status) == list(members)
    assert_as_piqp(solution.member(0), [good])
    for index, member in list(enumerate(members.values()))[1:3]:
        assert statuses.survives(qpx.Problem(**member), solution.member(index))


def test_rows_that_are_nearly_dependent_beside_a_singular_cost():
    spline = minimum_snap(np.random.default_rng(0), 8)
    problem = spline._replace(y=1e3 * spline.y, z=1e3 * spline.z).problem()
    solution = qpx.solve(problem, sparse=True, fuse=False)
    assert solution.solved
    np.testing.assert_allclose(solution.x, spline.x, atol=1e-4)


def test_soft_rows_a_warm_start_and_float32():
    problem, expected = planted(1, (4,), n=9, m=11, p=2)
    options = {"sparse": True, "fuse": False}
    cold = qpx.solve(problem, **options)
    warm = qpx.solve(problem, warm_start=cold, **options)
    assert warm.solved.all() and (warm.iterations == 0).all()
    single = qpx.solve(tree_map(np.float32, problem), **options)
    assert single.solved.all() and single.x.dtype == np.float32
    np.testing.assert_allclose(single.x, expected["x"], atol=1e-3)
    soft = qpx.solve(problem, soft=0.3, **options)
    pivoted = qpx.solve(problem, soft=0.3, method="active-set", fuse=False)
    assert soft.solved.all() and soft.violation.max() > 0.01
    np.testing.assert_allclose(soft.x, pivoted.x, atol=1e-7)


@pytest.mark.slow
def test_nothing_of_the_size_of_a_dense_matrix_is_formed():
    """Projection on the simplex: its budget row is dense."""
    n = 5000
    q = np.random.default_rng(0).standard_normal(n)
    tracemalloc.start()
    solution = qpx.solve(sp.eye_array(n), -q, A=np.ones((1, n)), b=[1.0], lb=0, fuse=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n
    level = ((np.cumsum(np.sort(q)[::-1]) - 1) / np.arange(1, n + 1)).max()
    np.testing.assert_allclose(solution.x, np.maximum(q - level, 0), atol=1e-7)


@pytest.mark.slow
def test_a_new_pattern_needs_no_compile(monkeypatch):
    qpx.solve(batch_of(masses(5, 2, 12)), sparse=True)
    monkeypatch.setattr("qpx_backends.fused.cpu.compiler.load", None)
    members = flow(7, 6)
    assert_as_piqp(qpx.solve(batch_of(members), sparse=True), members)


@pytest.mark.slow
def test_a_large_problem_with_no_compiler():
    script = """
        import warnings, qpx
        from benchmarks.sparse_peers import piqp_loop
        from benchmarks.sparse_workloads import flow
        members = flow(1, 50)
        with warnings.catch_warnings(action="ignore"):
            solution = qpx.solve(**members[0])
        print(solution.solved, abs(solution.x - piqp_loop(members, 1e-12)()[0]).max() < 1e-6)
    """
    assert processes.run(script, CC="no-such-compiler") == "True True\n"


@pytest.mark.slow
@pytest.mark.optimised
@needs_data
def test_the_small_maros_meszaros_problems():
    for name, optimum in maros_meszaros.optima().items():
        parts, constant = sparse_large.load(name, maros_meszaros.FOLDER)
        solution = qpx.solve(**with_both_blocks(parts), sparse=True)
        assert solution.solved, name
        assert solution.objective + constant == pytest.approx(optimum, rel=1e-6, abs=1e-5), name


@pytest.mark.slow
@pytest.mark.optimised
@needs_data
@pytest.mark.parametrize("name", ["CONT-100", "LISWET7", "QPILOTNO", "STADAT1", "UBH1"])
def test_large_maros_meszaros_problems(name):
    parts, constant = sparse_large.load(name)
    parts = with_both_blocks(parts)
    solved, point = sparse_large.with_qpx(parts, 1e-6)
    assert solved and max(maros_meszaros.residuals(list(parts.values()), *point)) < 1e-6
    objective = point[0] @ (parts["P"] @ point[0] / 2 + parts["q"]) + constant
    assert objective == pytest.approx(sparse_large.optima()[name], rel=1e-6)


def with_both_blocks(parts):
    """An empty row in place of an absent block, so that one kernel serves all."""
    empty = sp.csr_array((1, len(parts["q"])))
    for matrix, limit, value in [("G", "h", 1.0), ("A", "b", 0.0)]:
        if not len(parts[limit]):
            parts = parts | {matrix: empty, limit: np.array([value])}
    return parts
