"""One suite over every backend and path. Most tests share shapes, so each path compiles once."""

import pickle
from functools import partial

import daqp
import jax
import numpy as np
import pytest

import qpx
from benchmarks import datasets
from qpx import Status
from qpx_backends.tree import leaves, tree_map
from tests.paths import PATHS, Path, jitted, on_torch, to_numpy
from tests.problems import member, needs_data, peer_solution, planted

PROBLEM, EXPECTED = planted(0, (11,))


def with_member(problem, index, **parts):
    changed = {name: np.array(getattr(problem, name)) for name in parts}
    for name, value in parts.items():
        changed[name][index] = value
    return problem.replace(**changed)


def test_every_block_and_its_multipliers(path):
    solution = path(PROBLEM)
    assert (solution.status == Status.SOLVED).all()
    for name, value in EXPECTED.items():
        np.testing.assert_allclose(getattr(solution, name), value, atol=1e-8)
    x = EXPECTED["x"]
    objective = np.vecdot(x, np.matvec(PROBLEM.P, x) / 2 + PROBLEM.q)
    np.testing.assert_allclose(solution.objective, objective, atol=1e-8)


def test_bad_members_get_their_status_and_leave_the_others_unchanged(path):
    free = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf}
    mixed = with_member(PROBLEM, 1, b=1e3)
    mixed = with_member(mixed, 4, P=0, **free)
    mixed = with_member(mixed, 6, q=np.nan)
    mixed = with_member(mixed, 7, P=-np.eye(5))
    mixed = with_member(mixed, 9, P=0)
    clean, solution = path(PROBLEM), path(mixed)
    assert solution.status[[1, 4, 6, 7, 9]].tolist() == [
        Status.PRIMAL_INFEASIBLE,
        Status.DUAL_INFEASIBLE,
        Status.INVALID_DATA,
        Status.NONCONVEX,
        Status.SOLVED,
    ]
    np.testing.assert_allclose(solution.x[9], peer_solution(member(mixed, 9)), atol=1e-6)
    others = [0, 2, 3, 5, 8, 10]
    for name in ("x", "y", "z", "z_box", "objective", "status", "iterations"):
        np.testing.assert_array_equal(getattr(solution, name)[others], getattr(clean, name)[others])
    assert np.isfinite(np.delete(solution.x, 6, axis=0)).all()


def test_batch_axes_broadcast(path):
    one, rng = member(PROBLEM, 0), np.random.default_rng(0)
    problem = one.replace(q=rng.standard_normal((3, 1, 5)), h=one.h + rng.random((2, 6)))
    solution = path(problem, method="active-set")
    assert solution.x.shape == (3, 2, 5)
    for index in np.ndindex(3, 2):
        expected = peer_solution(member(problem, index))
        np.testing.assert_allclose(solution.x[index], expected, atol=1e-6)


@pytest.mark.slow
def test_one_float32_problem_with_absent_blocks(path):
    P, q = np.diag(np.float32([1, 2, 4])), np.float32([-1, -8, 8])
    solution = path(qpx.Problem(P, q, lb=-1, ub=2), method="active-set")
    assert solution.x.dtype == np.float32
    assert solution.y.shape == solution.z.shape == (0,)
    assert solution.status.shape == ()
    np.testing.assert_allclose(solution.x, [1, 2, -1], atol=1e-6)
    np.testing.assert_allclose(solution.z_box, [0, 4, -4], atol=1e-5)


@pytest.mark.slow
def test_a_warm_start_is_used(path):
    warm = path(PROBLEM, method="active-set", warm_start=qpx.solve(PROBLEM))
    assert warm.iterations.max() == 0
    np.testing.assert_allclose(warm.x, EXPECTED["x"], atol=1e-8)


def test_an_empty_batch(path):
    solution = path(planted(0, (0,))[0])
    assert solution.x.shape == (0, 5)
    assert solution.status.shape == (0,)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", [*datasets.IK, *datasets.MPC])
@pytest.mark.optimised
def test_real_batches(name):
    # Interior-point peers are too inexact on these: cond(P) reaches 4e10.
    problem = datasets.real_batch(name)
    parts = zip(problem.P, problem.q, problem.G, problem.h, strict=True)
    peers = np.array([daqp.solve(*one, primal_tol=1e-11)[0] for one in parts])
    mapped = [jax.jit(jax.vmap(partial(qpx.solve, fuse=fuse)))(problem) for fuse in (False, True)]
    for solution in (PATHS["numpy"](problem), *map(to_numpy, mapped)):
        assert solution.solved.all()
        error = abs(solution.x - peers).max(axis=1) / (1 + abs(peers).max(axis=1))
        assert error.max() < 1e-6


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["numpy", "jax-jit", "fused"])
def test_the_real_problem_whose_x_is_not_unique(name):
    problem = member(datasets.real_batch("QUADCMPC"), 0)
    solution, peer = PATHS[name](problem), peer_solution(problem)
    assert solution.solved
    for matrix in (problem.P, problem.A):  # these products are the same at every solution
        np.testing.assert_allclose(matrix @ solution.x, matrix @ peer, atol=1e-6)
    assert (problem.G @ solution.x <= problem.h + 1e-8).all()


@pytest.mark.parametrize("fuse", [False, True])
@pytest.mark.slow
def test_nested_vmap_is_the_broadcast_batch(fuse):
    one, rng = member(PROBLEM, 0), np.random.default_rng(0)
    q, h = rng.standard_normal((3, 5)), one.h[:, None] + rng.random((6, 2))

    def solve(q, h):
        return qpx.solve(one.replace(q=q, h=h), method="active-set", fuse=fuse).x

    x = jax.jit(jax.vmap(jax.vmap(solve, (None, 1)), (0, None)))(q, h)
    np.testing.assert_allclose(x, qpx.solve(one.replace(q=q[:, None], h=h.T)).x, atol=1e-9)


def test_a_shared_matrix_is_not_copied_under_vmap():
    one = member(PROBLEM, 0)
    solve = jax.vmap(lambda q: qpx.solve(one.replace(q=q), method="active-set", fuse=False).x)
    text = jax.jit(solve).lower(np.zeros((77, 5))).as_text()
    assert "77x5x5" in text  # each member has a basis of its own
    assert "77x6x5" not in text


@pytest.mark.parametrize("name", ["jax-eager", "jax-jit", "jax-fused", "fused"])
@pytest.mark.slow
def test_a_second_call_neither_traces_nor_compiles(name, monkeypatch, caplog):
    PATHS[name](PROBLEM)
    monkeypatch.setattr(qpx.engine.stages.Stage, "__call__", None)
    monkeypatch.setattr("subprocess.run", None)
    with jax.log_compiles():
        assert PATHS[name](planted(1, (11,))[0]).solved.all()
    assert not caplog.records


LENT = {"jax-lent": Path(jax.numpy.asarray, qpx.solve), "torch-lent": Path(on_torch, qpx.solve)}


@pytest.mark.parametrize("path", (PATHS | LENT).values(), ids=list(PATHS | LENT))
def test_inputs_are_left_as_they_were(path):
    """It watches the very arrays that qpx gets, and solves twice for the shortcut's sake."""
    problem, skew = planted(0, (11,))[0], np.tri(5) - np.tri(5).T
    given = tree_map(path.convert, problem.replace(P=problem.P + skew))
    before = tree_map(np.array, to_numpy(given))
    for _ in range(2):
        assert to_numpy(path.solve(given)).solved.all()
    for found, expected in zip(leaves(to_numpy(given)), leaves(before), strict=True):
        assert found.tobytes() == expected.tobytes()


@pytest.mark.parametrize("method", ["active-set", "interior-point"])
def test_a_matrix_large_enough_to_be_factored_in_place_is_left_as_it_was(method):
    P = np.eye(129) + 0.5
    assert qpx.solve(P, np.ones(129), lb=-1, method=method, fuse=False).solved
    np.testing.assert_array_equal(P, np.eye(129) + 0.5)


@pytest.mark.parametrize("solve", [qpx.solve, jitted])
@pytest.mark.slow
def test_verbose_prints_a_row_for_each_iteration(solve, capsys):
    solution = solve(member(PROBLEM, 0), method="active-set", verbose=True)
    jax.effects_barrier()
    title, heading, *rows = capsys.readouterr().out.splitlines()
    assert "active-set" in title
    assert "dual_residual" in heading
    assert [int(row.split()[0]) for row in rows] == list(range(solution.iterations + 1))


def test_records_are_immutable_picklable_pytrees():
    solution = qpx.solve(PROBLEM)
    for record, name in [(PROBLEM, "q"), (solution, "x")]:
        with pytest.raises(AttributeError):
            setattr(record, name, None)
        for copy in (pickle.loads(pickle.dumps(record)), jax.tree.map(np.copy, record)):
            assert type(copy) is type(record)
            np.testing.assert_array_equal(getattr(copy, name), getattr(record, name))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "simplex"}, ValueError, "simplex.*active-set"),
        ({"max_itr": 3}, TypeError, "max_itr.*max_iter"),
        ({"eps_abs": -1}, ValueError, "eps_abs"),
        ({"fuse": "yes"}, TypeError, "fuse"),
        ({"fuse": True, "verbose": True}, ValueError, "fuse=True.*report"),
        ({"warm_start": np.zeros(4)}, ValueError, r"warm_start.*5.*\(4,\)"),
        ({"starts": 4}, ValueError, "starts.*potential-reduction"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        qpx.solve(PROBLEM, **options)
