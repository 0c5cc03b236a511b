"""What must hold for every problem, on seeded random ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qpx
from benchmarks import statuses
from tests.paths import PATHS
from tests.problems import member

seeds = st.integers(0, 2**32 - 1)
methods = st.sampled_from(["auto", "interior-point"])
kinds = st.sampled_from(statuses.KINDS)
with_unique_x = st.sampled_from(["definite", "degenerate", "far limits"])


@st.composite
def shapes(draw):
    n = draw(st.integers(1, 10))
    return n, draw(st.integers(2, 2 * n + 2)), draw(st.integers(0, n // 2))


@given(seeds, with_unique_x, shapes(), methods)
def test_planted_solutions_are_recovered(seed, kind, shape, method):
    problem, x = statuses.generate(np.random.default_rng(seed), kind, 4, *shape)
    solution = qpx.solve(problem, method=method)
    assert solution.solved.all()
    assert_allclose(solution.x, x, atol=1e-6)


@given(seeds, with_unique_x, shapes(), methods)
def test_units_do_not_change_x(seed, kind, shape, method):
    rng = np.random.default_rng(seed)
    problem, x = statuses.generate(rng, kind, 4, *shape)
    scaled, units = statuses.rescale(rng, problem, 2)
    assert_allclose(qpx.solve(scaled, method=method).x * units, x, atol=1e-5)


@given(seeds, with_unique_x, shapes(), methods)
def test_order_does_not_change_x(seed, kind, shape, method):
    rng = np.random.default_rng(seed)
    (P, q, G, h, A, b, lb, ub, h_lower, _), x = statuses.generate(rng, kind, 4, *shape)
    columns, rows, equalities = map(rng.permutation, shape)
    solution = qpx.solve(
        P[:, columns][..., columns], q[:, columns], G[:, rows][..., columns], h[:, rows],
        A[:, equalities][..., columns], b[:, equalities], lb[:, columns], ub[:, columns],
        h_lower=h_lower[:, rows], method=method,
    )  # fmt: skip
    assert_allclose(solution.x, x[:, columns], atol=1e-6)


@given(seeds, kinds, shapes(), methods, st.sampled_from(statuses.DECADES))
def test_every_claim_survives_a_recomputation(seed, kind, shape, method, decades):
    rng = np.random.default_rng(seed)
    problem, _ = statuses.rescale(rng, statuses.generate(rng, kind, 8, *shape)[0], decades)
    assert "wrong" not in statuses.outcomes(kind, problem, qpx.solve(problem, method=method))


def mixed_batch(seed):
    """One problem of each kind, in the shape that most tests use."""
    rng = np.random.default_rng(seed)
    problems = [statuses.generate(rng, kind, 1, 5, 6, 1)[0] for kind in statuses.KINDS]
    return qpx.Problem(*map(np.concatenate, zip(*(each[:8] for each in problems), strict=True)),
                       h_lower=np.concatenate([each.h_lower for each in problems]))  # fmt: skip


@pytest.mark.parametrize("fuse", [False, True])
@given(seeds, st.permutations(range(len(statuses.KINDS))))
def test_a_member_does_not_depend_on_its_neighbours(fuse, seed, order):
    batch, some = mixed_batch(seed), order[:3]
    whole = qpx.solve(batch, fuse=fuse)
    few = qpx.solve(member(batch, some), fuse=fuse)
    for name in ("status", "iterations", "x", "y", "z", "z_box"):
        assert_array_equal(getattr(few, name), getattr(whole, name)[some])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "jax-jit", "jax-fused"])
@given(seeds)
def test_the_backends_agree(name, seed):
    batch = mixed_batch(seed)
    ours, reference = PATHS[name](batch), PATHS["numpy"](batch)
    assert_array_equal(ours.status, reference.status)
    assert_allclose(ours.objective[ours.solved], reference.objective[ours.solved], 1e-7, 1e-7)


def test_the_recomputation_can_fail():
    batch = mixed_batch(0)
    solution = qpx.solve(batch)
    assert statuses.survives(batch, solution).all()
    spoilt = solution._replace(x=solution.x + 1e-4, z=solution.z + 1e-4)
    assert not statuses.survives(batch, spoilt).any()
