"""Derivatives with respect to the values of a `Sparse`."""

import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qpx
from benchmarks.sparse_workloads import batch_of, masses
from tests.derivative_checks import (
    FIELDS,
    central_difference,
    every_block,
    peer_fields,
    random_like,
)


def scattered(matrix):
    """A `Sparse` in no order, with each of its first three entries given in two halves."""
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(np.ones(matrix.shape[-2:]))).T
    values = matrix[..., rows, columns]
    values[..., :3] /= 2
    values = np.concatenate([values, values[..., :3]], axis=-1)
    return qpx.Sparse(values, np.r_[rows, rows[:3]], np.r_[columns, columns[:3]], matrix.shape[-2:])


def mixed(parts, names):
    return {name: scattered(part) if name in names else part for name, part in parts.items()}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("names", ["PGA", "G"])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.slow
def test_both_modes_against_a_peers_differences(soft, names, sparse):
    dense = every_block(soft=soft)
    parts = mixed(dense, set(names))
    options = {"soft": parts.pop("soft", None), "sparse": sparse, "fuse": False}
    problem = qpx.Problem(**parts)
    solution = qpx.solve(problem, **options)
    cotangents = random_like({name: getattr(solution, name) for name in FIELDS})
    gradients = qpx.vjp(problem, solution, cotangents, **options)
    for name in "PGA":
        tangent = random_like(dense)[name]
        expected = central_difference(peer_fields, dense, {name: tangent})
        given = scattered(tangent) if name in names else tangent
        for form in (given, getattr(given, "values", given)):
            pushed = qpx.jvp(problem, solution, {name: form}, **options)
            for field in FIELDS:
                assert_allclose(pushed[field], expected[field], atol=1e-6)
        gradient = gradients[name]
        if name in names:
            assert_array_equal([gradient.rows, gradient.columns], [given.rows, given.columns])
            gradient, given = gradient.values, given.values
        total = sum(np.vdot(cotangents[field], expected[field]) for field in FIELDS)
        assert np.vdot(gradient, given) == pytest.approx(total, abs=1e-5)


def test_values_that_a_batch_shares_get_the_sum():
    alone, q = every_block(), np.random.default_rng(0).standard_normal((2, 3, 5))
    gradients = []
    for parts, sparse in [(alone, False), (mixed(alone, set("PGA")), True)]:
        problem, options = qpx.Problem(**parts | {"q": q}), {"sparse": sparse, "fuse": False}
        gradients.append(qpx.vjp(problem, qpx.solve(problem, **options), {"x": q}, **options))
    for name in "PGA":
        expected, found = (each[name] for each in gradients)
        assert_allclose(found.values, expected[found.rows, found.columns], atol=1e-7)


@pytest.mark.parametrize("sparse", [False, True])
def test_matrices_with_no_entries_or_no_rows(sparse):
    P, G, A = (qpx.Sparse([], [], [], (rows, 2)) for rows in (2, 0, 1))
    problem, options = (
        qpx.Problem(P, [1, -1], G, [], A, [0], -1, 1),
        {"sparse": sparse, "fuse": False},
    )
    solution = qpx.solve(problem, **options)
    gradients = qpx.vjp(problem, solution, {"x": 1}, **options)
    assert [gradients[name].values.shape for name in "PGA"] == [(0,)] * 3
    assert_allclose([gradients["lb"], gradients["ub"]], np.eye(2), atol=1e-12)
    assert_allclose(qpx.jvp(problem, solution, gradients, **options)["x"], 1)


def test_bad_tangents_are_named():
    problem = qpx.Problem(**mixed(every_block(), {"G"}))
    solution = qpx.solve(problem, fuse=False)
    for tangents, message in [
        ({"G": np.ones((6, 5))}, r"tangents\['G'\], as values, must broadcast to \(33,\)"),
        ({"A": problem.G}, r"tangents\['A'\] must have shape"),
        ({"q": problem.G}, r"tangents\['q'\] must be an array"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            qpx.jvp(problem, solution, tangents)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_first_and_second_order_by_autodiff(library):
    dense = every_block()
    parts, moves = mixed(dense, set("PGA")), mixed(random_like(dense), set("PGA"))

    def loss(t, convert):
        moved = {
            name: parts[name].with_values(
                convert(parts[name].values) + t * convert(moves[name].values)
            )
            for name in "PGA"
        }
        return (qpx.solve(**parts | moved, sparse=True, fuse=False).x ** 2).sum()

    def peer(t):
        moved = {name: dense[name] + t * moves[name].to_dense() for name in "PGA"}
        return (peer_fields(dense | moved)["x"] ** 2).sum()

    if library == "jax":
        slope = jax.grad(lambda t: loss(t, jax.numpy.asarray))
        found = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    else:
        torch = pytest.importorskip("torch")
        t = torch.zeros((), dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(loss(t, torch.asarray), t, create_graph=True)
        found = slope.item(), torch.autograd.grad(slope, t)[0].item()
    back, here, forth = map(peer, (-1e-4, 0, 1e-4))
    assert_allclose(found, [(forth - back) / 2e-4, (forth - 2 * here + back) / 1e-8], rtol=1e-4)


@pytest.mark.slow
def test_a_long_horizon_needs_nothing_dense():
    problem = batch_of(masses(1, 2, 1000))
    solution = qpx.solve(problem, fuse=False)
    tracemalloc.start()
    gradients = qpx.vjp(problem, solution, {"x": solution.x}, fuse=False, residual=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < problem.n**2 and gradients["residual"] < 1e-13
    # Scaling A and b together, or P, moves nothing.
    of_rows = np.vdot(gradients["A"].values, problem.A.values) + np.vdot(gradients["b"], problem.b)
    assert abs(of_rows) < 1e-7 < abs(gradients["A"].values).max()
    assert abs(np.vdot(gradients["P"].values, problem.P.values)) < 1e-7
