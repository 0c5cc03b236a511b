"""Members that have not begun when the time is up are skipped. A limit of 0 is up at once."""

import numpy as np
import pytest

import qpx
from qpx.optimality.statuses import Cause, explain
from qpx_backends import eager
from qpx_backends.fused.cpu import launch
from qpx_backends.tree import tree_map
from tests.paths import PATHS, jitted
from tests.problems import planted

TILE = 16  # the most members that begin together


def assert_skipped(solution, rest):
    assert (solution.status[rest] == qpx.Status.TIME_LIMIT).all()
    for name in ("x", "y", "z", "z_box", "iterations", "solved", "usable"):
        assert not getattr(solution, name)[rest].any(), name
    for name in ("objective", "primal_residual", "dual_residual", "duality_gap"):
        assert (getattr(solution, name)[rest] == np.inf).all(), name


@pytest.mark.parametrize(
    "solve", [qpx.solve, pytest.param(jitted, marks=pytest.mark.slow)], ids=["numpy", "jit"]
)
def test_a_kernel_skips_all_but_its_first_tile(solve):
    problem, expected = planted(0, (203,))
    late = solve(problem, time_limit=0)
    assert late.iterations[0] > 0 and np.isfinite(late.objective[0])
    assert_skipped(late, slice(TILE, None))
    np.testing.assert_allclose(solve(problem, time_limit=1000).x, expected["x"], atol=1e-7)


def test_the_later_spans_of_a_long_batch_are_skipped(monkeypatch):
    monkeypatch.setattr(launch, "spans", lambda count, _: [(0, 32), (32, count)])
    problem = planted(0, (2,))[0]
    problem = tree_map(lambda part: np.resize(part, (200_000, *part.shape[1:])), problem)
    assert_skipped(qpx.solve(problem, time_limit=0), slice(TILE, None))


@pytest.mark.parametrize("name", ["numpy", "strict", "torch"])
def test_an_array_path_skips_all_but_its_first_chunk(name, monkeypatch):
    monkeypatch.setattr(eager.EagerBackend, "chunk_size", lambda *_: 3)
    problem, expected = planted(0, (2, 4))
    late = PATHS[name](problem, time_limit=0, fuse=False)
    assert np.isfinite(late.objective[0, :3]).all()
    assert_skipped(late, np.arange(8).reshape(2, 4) >= 3)
    found = PATHS[name](problem, time_limit=1000, fuse=False)
    np.testing.assert_allclose(found.x, expected["x"], atol=1e-7)


@pytest.mark.slow
def test_a_member_that_waits_for_the_second_method_keeps_its_point(monkeypatch):
    problem, expected = planted(0, (203,))
    options = {"eps_abs": 1e-300, "eps_rel": 0}  # which the first method cannot reach
    finish = launch._finish

    def an_hour_later(recipe, plan, call, *rest):
        launch._Call.from_address(call).began -= 3600
        return finish(recipe, plan, call, *rest)

    monkeypatch.setattr(launch, "_finish", an_hour_later)
    monkeypatch.setattr(launch, "_plans", {})  # a new plan asks Python for its second stage
    launch.launcher.cache_clear()
    late = qpx.solve(problem, time_limit=3599, **options)
    launch.launcher.cache_clear()
    first = qpx.solve(problem, method="active-set", **options)
    waited = ~first.solved & (np.cumsum(~first.solved) > TILE)
    assert waited.sum() > 100 and (late.status[waited] == qpx.Status.TIME_LIMIT).all()
    assert (late.iterations[waited] == first.iterations[waited]).all()
    np.testing.assert_allclose(late.x, expected["x"], atol=1e-7)
    assert "time_limit" in explain(qpx.Status.TIME_LIMIT, Cause.NOT_DEFINITE, "float64")


def test_starts_that_are_skipped_lose_to_one_that_ran(monkeypatch):
    monkeypatch.setattr(eager.EagerBackend, "chunk_size", lambda *_: 2)
    options = {"method": "potential-reduction", "starts": 8, "fuse": False, "time_limit": 0}
    late = qpx.solve(-np.eye(3), np.ones((2, 3)), lb=-1, ub=1, **options)
    assert np.isfinite(late.objective[0]) and late.lower_bound[1] == -np.inf
    assert_skipped(late, 1)
