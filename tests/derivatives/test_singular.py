"""Derivatives where the active rows are dependent, or x is not unique."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import qpx
from qpx.algebra import kkt
from tests.derivatives import planted
from tests.derivatives.test_accuracy import HARD, KINDS, ROUNDINGS, SLOWLY_SPARSE


def with_dependent_rows(rng, alone):
    """Three more equalities, each a rounded sum of two; and the map from the old rows to all."""
    count = len(alone.A)
    sums = np.zeros((3, count))
    for row in sums:
        pair = (rng.integers(count) + np.arange(2)) % count
        row[pair] = rng.standard_normal(2) / abs(alone.A[pair]).max(axis=1)
    mix = np.vstack([np.eye(count), sums])
    return alone._replace(A=mix @ alone.A, y=np.r_[alone.y, np.zeros(3)]), mix


@pytest.mark.parametrize("sparse", [False, SLOWLY_SPARSE])
@pytest.mark.parametrize("dtype", HARD)
@pytest.mark.parametrize(
    "kind", ["rows at tiny angles", "and singular P", "linear", "minimum snap", "terminal state"]
)
def test_dependent_rows_cost_no_accuracy(kind, dtype, sparse):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        alone = KINDS[kind](rng, HARD[dtype]).rounded(dtype)
        (more, mix), n = with_dependent_rows(rng, alone), len(alone.x)
        g = rng.standard_normal(n).astype(dtype)
        at = more.problem(dtype), more.solution(dtype)
        found = qpx.vjp(*at, {"x": g}, sparse=sparse, fuse=False)
        expected, doubt = alone.response(g, 0 * alone.y, 0 * alone.z)
        error = abs(np.r_[-found["q"], found["b"] @ mix, found["h"]] - expected)
        for part in (slice(n), slice(n, None)):
            assert error[part].max() < ROUNDINGS * np.finfo(dtype).eps * max(doubt[part].max(), 1)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 1e-2)])
def test_both_modes_give_the_pseudo_inverse(dtype, tolerance, sparse, monkeypatch):
    """P has rank 4 and a unit diagonal, and the six rows of unit length have rank 3."""
    rng = np.random.default_rng(0)
    root, A = rng.standard_normal((10, 4)), rng.standard_normal((6, 3)) @ rng.random((3, 10))
    root, A = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (root, A))
    case = planted.plant(rng, root @ root.T, A, np.ones((1, 10)), 0)
    inverse = scipy.linalg.pinv(np.block([[case.P, A.T], [A, np.zeros((6, 6))]]), rtol=1e-10)
    at, options = (case.problem(dtype), case.solution(dtype)), {"sparse": sparse, "fuse": False}
    dual, primal = rng.standard_normal(10), rng.standard_normal(6)
    expected, solves, solve = inverse @ np.r_[dual, primal], [], kkt.solve
    monkeypatch.setattr(kkt, "solve", lambda *given: solves.append(1) or solve(*given))

    forth = qpx.jvp(*at, {"q": -dual, "b": primal}, **options)
    back = qpx.vjp(*at, {"x": dual, "y": primal}, **options)
    for found in (np.r_[forth["x"], forth["y"]], np.r_[-back["q"], back["b"]]):
        assert_allclose(found, expected, atol=tolerance * abs(expected).max())
    assert len(solves) < 100


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("held", [False, True])
def test_long_chains_of_differences(order, held):
    """x follows readings by a polynomial, or else bridges a gap in them as smoothly as it can."""
    n, rng = 1000 if order == 3 else 4000, np.random.default_rng(0)
    D, t = sp.eye_array(n, format="csr"), np.linspace(-1, 1, n)
    for _ in range(order):
        D = D[1:] - D[:-1]
    m, powers = n - order, np.vander(t, order)
    seen = np.ones(n) if held else 1.0 * (abs(t) > 0.2)
    if held:
        P, A = sp.eye_array(n), D
    else:
        P, A = sp.diags_array(np.r_[seen, np.ones(m)]), sp.hstack([D, -sp.eye_array(m)])
    problem = qpx.Problem(P, np.zeros(P.shape[0]), A=A, b=np.zeros(m), sparse=True)
    zeros = np.zeros(problem.n), np.zeros(m), np.zeros(0), np.zeros(0)
    solution = planted.Planted(None, None, None, *zeros).solution()
    readings = rng.standard_normal(n) if held else powers @ rng.standard_normal(order)
    change = np.r_[seen * readings, np.zeros(problem.n - n)]
    moved = qpx.jvp(problem, solution, {"q": -change}, sparse=True, fuse=False)["x"][:n]
    assert_allclose(moved, powers @ np.linalg.lstsq(powers, readings)[0], atol=1e-7)


def unit_commitment(rng, units, hours):
    """Relaxed. The variables are outputs, on-shares and starts; the outputs are unique."""
    capacity, count = rng.uniform(50, 600, units), units * hours
    hour, each, eye = sp.eye_array(hours, format="csr"), sp.eye_array(units), sp.eye_array(count)
    now, rise = sp.kron(each, hour[1:]), sp.kron(each, hour[1:] - hour[:-1])
    recent = sp.kron(each, sum(sp.eye_array(hours, k=-lag) for lag in range(4)))
    full, ramp = sp.diags_array(capacity.repeat(hours)), 0.3 * capacity.repeat(hours - 1)
    rows = [
        ([eye, -full, None], np.zeros(count)),
        ([-eye, 0.4 * full, None], np.zeros(count)),
        ([None, rise, -now], 0 * ramp),
        ([None, -eye, recent], np.zeros(count)),
        ([rise, None, -0.4 * now @ full], ramp),
        ([-rise, None, None], ramp),
    ]
    ranges = (0.001, 0.02), (10, 60), (100, 900), (500, 2e4)
    curvature, *costs = (rng.uniform(*ends, units).repeat(hours) for ends in ranges)
    return qpx.Problem(
        sp.diags_array(np.r_[curvature, np.zeros(2 * count)]),
        np.concatenate(costs),
        sp.block_array([blocks for blocks, _ in rows]),
        np.concatenate([limits for _, limits in rows]),
        sp.hstack([hour] * units + [sp.csr_array((hours, 2 * count))]),
        capacity.sum() * (0.6 + 0.25 * np.sin(6.28 * np.arange(hours) / hours)),
        lb=0,
        ub=np.r_[np.full(count, np.inf), np.ones(2 * count)],
        sparse=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_degenerate_schedule_against_differences(seed):
    rng, units, hours = np.random.default_rng(seed), 20, 24
    problem = unit_commitment(rng, units, hours)
    weights = np.r_[rng.standard_normal(units * hours), np.zeros(2 * units * hours)]
    change = rng.standard_normal(hours)
    behind, here, ahead = (
        qpx.solve(problem.replace(b=problem.b + step * change), fuse=False)
        for step in (-1e-3, 0, 1e-3)
    )
    back = qpx.vjp(problem, here, {"x": weights}, fuse=False, residual=True)
    forth = qpx.jvp(problem, here, {"b": change}, fuse=False)
    expected = weights @ (ahead.x - behind.x) / 2e-3
    assert_allclose([back["b"] @ change, weights @ forth["x"]], expected, atol=1e-5)
    assert abs(back["h"]).max() < 1e6 and back["residual"] < 1e-12


def test_a_cotangent_that_is_not_a_number_gives_none():
    problem = qpx.Problem(np.eye(2), [1.0, 1])
    gradient = qpx.vjp(problem, qpx.solve(problem, fuse=False), {"x": [np.nan, 1]}, fuse=False)
    assert np.isnan(gradient["q"][0])
