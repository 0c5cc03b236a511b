"""Capturing a solve in a CUDA graph. The stand-in refuses any wait or host copy meanwhile."""

import gc
from functools import partial

import numpy as np
import pytest

import qpx
from benchmarks.gpu import chain
from qpx_backends import registry
from qpx_backends.fused import signature
from qpx_backends.fused.cuda import choice, graphs
from qpx_backends.tree import tree_map
from tests.backends.cupy.test_cuda_kernels import EXPECTED, PROBLEM, WEIGHTS, loss
from tests.cuda_stand_in.frameworks import torch_graph, torch_on_it
from tests.cuda_stand_in.machine import machine

pytestmark = pytest.mark.slow


@pytest.fixture
def capture(cupy):
    """Gives a function's results and its graph. With no pool, all that is dropped is freed."""

    def capture(function):
        with cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                results = function()
            finally:
                graph = stream.end_capture()
        return results, graph

    with cupy.cuda.using_allocator(None):
        yield capture


def forget_parameters():
    """As after many calls with other shapes or tolerances."""
    for cache in (signature._signature, choice._plan):
        cache.cache_clear()
    gc.collect()


def on_host(problem):
    solution = qpx.solve(problem, fuse=False)
    return solution.x, qpx.vjp(problem, solution, {"x": 1.0}, wrt="q", fuse=False)["q"]


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_cupy_replays_a_solve_and_its_derivative_on_new_values(cupy, capture, monkeypatch, kind):
    monkeypatch.setattr(choice, "SMALL_WORKSPACE_BYTES", 0)  # so that the free memory matters
    problem = PROBLEM.replace(lb=-3.0)
    if kind == "sparse":  # with its entries out of order, so that they are sorted on the device
        G = (problem := chain(24, 5)).G
        backwards = (each[::-1] for each in (G.values, G.rows, G.columns))
        problem = problem.replace(G=qpx.Sparse(*backwards, G.shape))
    given = tree_map(cupy.asarray, problem)

    def both():
        limited = given.replace(lb=float(problem.lb[0]))
        solution = qpx.solve(limited, sparse=kind == "sparse")
        return solution.x, qpx.vjp(limited, solution, {"x": 1.0}, sparse=kind == "sparse")["q"]

    both()
    cupy.cuda.Device().synchronize()
    results, graph = capture(both)
    forget_parameters()
    for factor in (1.0, 0.5):
        given.q.set(factor * problem.q)
        graph.launch()
        expected = on_host(problem.replace(q=factor * problem.q))
        for found, other in zip(results, expected, strict=True):
            np.testing.assert_allclose(found.get(), other, atol=1e-6)


def test_a_graph_outlives_its_solver(cupy, capture):
    solver = qpx.Solver(chain(24, 5), backend="cupy", sparse=True)
    expected = solver.solve().x.get()
    solution, graph = capture(solver.solve)
    del solver
    gc.collect()
    graph.launch()
    np.testing.assert_array_equal(solution.x.get(), expected)


def test_what_a_graph_holds_is_freed_after_it(cupy, watch, capture):
    solve = partial(qpx.solve, tree_map(cupy.asarray, PROBLEM))

    def free_after_a_call():
        solve()
        gc.collect()
        return machine.free_bytes()

    free = free_after_a_call()
    graph = capture(solve)[1]
    assert free_after_a_call() < free
    del graph
    assert free_after_a_call() == free


def test_the_stand_in_notices_a_replay_on_freed_memory(cupy, watch, capture):
    problem = tree_map(cupy.asarray, PROBLEM)
    qpx.solve(problem)
    _, graph = capture(partial(qpx.solve, problem))
    graph.launch()
    graphs._kept.clear()
    with pytest.raises(RuntimeError, match="has been freed"):
        graph.launch()


@pytest.mark.usefixtures("with_self_check")
def test_what_cannot_be_captured_says_why(cupy, capture):
    problem = tree_map(cupy.asarray, PROBLEM)

    def refused(cause, problem, **options):
        with pytest.raises(RuntimeError, match=f"cannot be captured in a CUDA graph: .*{cause}"):
            capture(partial(qpx.solve, problem, **options))

    refused("first of its kind", problem)
    qpx.solve(problem)
    refused("same call once before", problem, eps_abs=1.25e-7)
    refused(r"shape \(11, 5\) would be copied from the host", problem.replace(q=PROBLEM.q))
    refused("the array path waits", problem, fuse=False)
    solution, graph = capture(partial(qpx.solve, problem))  # and none of that has turned it off
    graph.launch()
    np.testing.assert_allclose(solution.x.get(), EXPECTED["x"], atol=1e-7)


@pytest.mark.parametrize(("left", "right"), [((3,), (3,)), ((3,), (3, 2)), ((4, 2, 3), (1, 3, 5))])
def test_products_during_a_capture(cupy, capture, left, right):
    arrays = [np.random.default_rng(0).standard_normal(shape) for shape in (left, right)]
    given = list(map(cupy.asarray, arrays))
    product, graph = capture(partial(registry.get("cupy").matmul, *given))
    graph.launch()
    np.testing.assert_allclose(product.get(), np.matmul(*arrays), atol=1e-14)


def test_torch_replays_a_solve_and_its_backward_pass_on_new_values(watch):
    torch = pytest.importorskip("torch")
    problem = tree_map(torch.tensor, PROBLEM)
    q = problem.q.requires_grad_()

    def both():
        limited = problem.replace(lb=-3.0)
        return qpx.solve(limited).x, *torch.autograd.grad(loss(limited, q), q)

    with torch_on_it():
        both()
    with torch_graph() as graph:
        x, gradient = both()
    forget_parameters()
    for factor in (1.0, 0.5):
        changed = PROBLEM.replace(q=factor * PROBLEM.q, lb=-3.0)
        q.data.copy_(torch.tensor(changed.q))
        graph.replay()
        expected = qpx.solve(changed, fuse=False)
        np.testing.assert_allclose(x.detach(), expected.x, atol=1e-7)
        found = qpx.vjp(changed, expected, {"x": WEIGHTS}, wrt="q", fuse=False)["q"]
        np.testing.assert_allclose(gradient, found, atol=1e-7)
    graph.release()
    with torch_on_it():
        qpx.solve(problem)
    with pytest.raises(RuntimeError, match="has been freed"):
        graph.replay()
