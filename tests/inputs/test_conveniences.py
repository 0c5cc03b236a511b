"""What people pass when they come from other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qpx

NAMES = ["bonds", "gold", "stocks"]
COVARIANCE = pd.DataFrame(np.diag([1.0, 2, 4]), NAMES, NAMES)
MEAN = pd.Series([1.0, 4, 12], NAMES)


def test_numpy_arrays_follow_jax_arrays():
    def loss(q):
        return qpx.solve(np.eye(2), q, np.ones((1, 2)), np.ones(1), lb=0).x[1]

    q = jnp.array([-2.0, -2.5], jnp.float32)
    assert isinstance(loss(q), jax.Array) and loss(q).dtype == jnp.float32
    np.testing.assert_allclose(loss(q), 0.75, rtol=1e-5)


def test_numpy_arrays_follow_tensors():
    torch = pytest.importorskip("torch")
    q = torch.tensor([-2.0, 1.0], dtype=torch.float64, requires_grad=True)
    qpx.solve(2 * np.eye(2), q, lb=np.zeros(2)).x.sum().backward()
    np.testing.assert_allclose(q.grad, [-0.5, 0], atol=1e-9)


def test_labels_in_one_order_are_taken():
    np.testing.assert_allclose(qpx.solve(COVARIANCE, -MEAN).x, [1, 2, 3])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"q": MEAN[::-1]}, "P.* and q.index.*'bonds'.*'stocks'"),
        ({"q": MEAN[::-1].to_frame()}, "q.index"),
        ({"q": pd.DataFrame([MEAN[::-1]] * 2)}, "q.columns"),
        ({"P": COVARIANCE[::-1]}, "P.index"),
        ({"ub": MEAN[::-1]}, "ub.index"),
        ({"G": COVARIANCE, "h": MEAN[::-1]}, "G.index and h.index"),
    ],
)
def test_labels_in_two_orders_are_refused(parts, words):
    problem = qpx.Problem(COVARIANCE, MEAN)
    with pytest.raises(ValueError, match=words):
        qpx.solve(**{"P": COVARIANCE, "q": MEAN} | parts)
    for later in (problem.replace, qpx.Solver(problem, fuse=False).solve):
        with pytest.raises(ValueError, match="different orders"):
            later(**parts)


def test_none_is_no_limit():
    solution = qpx.solve(np.eye(2), [1, 1], [[1, 0], [0, 1]], [None, 5], lb=[0, None], ub=[None, 3])
    np.testing.assert_allclose(solution.x, [0, -1], atol=1e-12)
    assert qpx.solve(np.eye(2), [1, None]).status_name == "INVALID_DATA"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_p_is_a_linear_program(dtype):
    solution = qpx.solve(None, np.array([-1, -2], dtype), [[1, 1]], [4], lb=0, ub=[3, 3])
    assert solution.solved and solution.x.dtype == dtype
    np.testing.assert_allclose(solution.x, [1, 3], atol=1e-4)


def test_members_and_the_names_of_their_statuses():
    grid = qpx.solve([[1.0]], np.array([-2.0, -3, -4])[:, None, None], lb=1, ub=[[5.0], [0.0]])
    assert grid.status_name.tolist() == [["SOLVED", "PRIMAL_INFEASIBLE"]] * 3
    one = grid.member((-1, 0))
    assert one.status_name == "SOLVED" and one.x.tolist() == [4] and one.y.shape == (0,)
    assert grid.member(1).status.shape == (2,)
    for solution, index in [(jax.tree.map(jnp.asarray, grid), 3), (one, 0)]:
        with pytest.raises(IndexError, match="index"):
            solution.member(index)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tol": 1e-6}, "'tol'.* The tolerances are eps_abs"),
        ({"A": np.eye(2), "l": [0, 0], "u": [1, 1]}, "G=A, h_lower=l, h=u"),
        ({"P": [1.0, 2.0]}, r"np.diag\(P\)"),
    ],
)
@pytest.mark.parametrize("call", [qpx.solve, qpx.Problem])
def test_hints(call, keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(**{"P": np.eye(2), "q": [1, 1]} | keywords)
