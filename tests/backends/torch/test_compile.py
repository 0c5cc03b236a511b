"""A solve inside `torch.compile`, with no break in the graph."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from qpx_backends import entry_point

torch = pytest.importorskip("torch")
WHOLE = torch.__version__ >= (2, 13)
needs_whole = pytest.mark.skipif(not WHOLE, reason="an older torch breaks the graph at a solve")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")]

# Each call below minimises |x|² + q'x over x ≥ 0.
P, ZERO = 2 * torch.eye(3, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
PROBLEM, ROWS = qpx.Problem(P, ZERO, lb=0), -np.eye(3)
DIAGONAL = np.arange(3)
SPARSE = qpx.Sparse(ZERO, DIAGONAL, DIAGONAL, (3, 3))
SOLVER = qpx.Solver(PROBLEM)
CALLS = {
    "parts": lambda q: qpx.solve(P, q, ROWS, [0, 0, 0], eps_abs=1e-10).x,
    "problem": lambda q: qpx.solve(PROBLEM.replace(q=q), method=qpx.methods.ActiveSet()).x,
    "warm start": lambda q: qpx.solve(qpx.Problem(P, q, lb=0), warm_start=qpx.solve(P, q)).x,
    "sparse": lambda q: (
        qpx.solve(
            SPARSE.with_values(P.diagonal()),
            q,
            qpx.Sparse(ZERO - 1, DIAGONAL, [0, 1, 2], (3, 3)),
            0,
            sparse=True,
        ).x
    ),
    "solver": lambda q: SOLVER.solve(q=q).x,
    "vmap": torch.func.vmap(lambda q: qpx.solve(P, q, lb=0).x),
}


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()
    torch.manual_seed(0)


def check(function, count):
    q = torch.randn(count, 3, dtype=torch.float64, requires_grad=True)
    x = function(q)
    x.square().sum().backward()
    assert_allclose(x.detach(), np.maximum(-q.detach().numpy() / 2, 0), atol=1e-9)
    assert_allclose(q.grad, -x.detach(), atol=1e-9)


@pytest.mark.parametrize("name", CALLS)
def test_value_and_gradient(name):
    check(torch.compile(CALLS[name], fullgraph=WHOLE, backend="aot_eager"), 4)


@needs_whole
def test_one_small_graph_serves_every_batch():
    graphs = []

    def keep(graph, inputs):
        graphs.append([str(node.target) for node in graph.graph.nodes])
        return pytest.importorskip("functorch.compile").make_boxed_func(graph)

    common = pytest.importorskip("torch._dynamo.backends.common")
    backend = common.aot_autograd(fw_compiler=keep)
    function = torch.compile(CALLS["problem"], fullgraph=True, backend=backend, dynamic=True)
    for count in (4, 5, 70):
        check(function, count)
    assert [graph.count("qpx.run.default") for graph in graphs] == [1, 1]  # forward, backward


@needs_whole
def test_positions_that_change_are_not_taken_for_the_old_ones():
    def dense(rows):
        return qpx.Sparse(ZERO + 1, rows, DIAGONAL, (3, 3)).to_dense()

    function = torch.compile(dense, fullgraph=True, backend="aot_eager")
    assert_allclose(function(np.arange(3)), np.eye(3))
    with pytest.raises(RuntimeError, match="pattern changed"):
        function(np.array([2, 1, 0]))


@needs_whole
def test_what_is_built_on_a_solution():
    def built(q):
        problem = PROBLEM.replace(q=q)
        solution = qpx.solve(problem)
        pulled, pushed = qpx.vjp(problem, solution, {"x": 2}), qpx.jvp(problem, solution, {"q": 2})
        return pulled["q"], pushed["x"], qpx.error_bound(problem, solution.x + 0.01 * (q < 0))

    q = torch.tensor([-1.0, 2, 3], dtype=torch.float64)
    pulled, pushed, bound = torch.compile(built, fullgraph=True, backend="aot_eager")(q)
    assert_allclose([pulled, pushed], [[-1, 0, 0]] * 2, atol=1e-9)
    assert_allclose(bound, 0.01, rtol=1e-6)


@needs_whole
def test_a_wrong_shape_is_named():
    function = torch.compile(lambda q: qpx.solve(P, q).x, fullgraph=True, backend="aot_eager")
    with pytest.raises(Exception, match=r"q must have shape \(\.\.\., 3\)"):
        function(torch.ones(2, dtype=torch.float64))


@needs_whole
def test_another_object_is_not_taken_for_the_first():
    class Scale:
        def __init__(self, factor):
            self.factor = factor

        @entry_point
        def __call__(self, x):
            return self.factor * x, [x + 1]

    function = torch.compile(lambda scale, x: scale(x)[0], fullgraph=True, backend="aot_eager")
    assert [function(Scale(factor), ZERO + 1)[0] for factor in (2, 3)] == [2, 3]


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace` is dep")
@pytest.mark.parametrize("name", ["parts", "solver"])
def test_jit_trace_is_refused(name):
    with torch.no_grad(), pytest.raises(RuntimeError, match=r"jit\.trace cannot record"):
        torch.jit.trace(CALLS[name], ZERO - 1)
