"""`qpx.Sparse`, and the choice between dense and sparse storage."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import qpx
from qpx.inputs import data, storage
from tests import processes

ROWS, COLUMNS, VALUES = [1, 0, 1, 1, 1], [2, 0, 2, 0, 2], np.array([1.0, 2, 3, 4, 5])
A = qpx.Sparse(VALUES, ROWS, COLUMNS, (2, 3))
DENSE = [[2, 0, 0], [4, 0, 9]]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), max_size=40))
def test_repeated_positions_add_up_in_any_order(positions):
    rows, columns = np.array(positions, int).reshape(-1, 2).T
    values = np.random.default_rng(0).integers(-9, 9, (2, len(rows))).astype(float)
    matrix = qpx.Sparse(values, rows, columns, (3, 4))
    expected = [sp.coo_array((each, (rows, columns)), (3, 4)).toarray() for each in values]
    np.testing.assert_array_equal(matrix.to_dense(), expected)
    np.testing.assert_array_equal([matrix.rows, matrix.columns], [rows, columns])
    stored = data.stored("G", matrix)
    at = stored.pattern.rows, stored.pattern.columns
    np.testing.assert_array_equal(stored.values, np.array(expected)[:, *at])


def test_a_list_is_a_batch_on_the_union_of_its_patterns():
    members = [sp.csr_array([[1, 0], [0, 0]]), sp.coo_matrix([[0, 2.5], [0, 3]])]
    batch = qpx.Sparse.from_scipy(members)
    assert batch.shape == (2, 2, 2) and batch.values.shape == (2, 3)
    np.testing.assert_array_equal(batch.to_dense(), [each.toarray() for each in members])


def test_it_is_an_immutable_picklable_pytree_with_one_leaf():
    assert [leaf is A.values for leaf in jax.tree.leaves(A)] == [True]
    with pytest.raises(AttributeError):
        A.values = None
    copy = pickle.loads(pickle.dumps(A))
    np.testing.assert_array_equal(copy.to_dense(), DENSE)
    assert jax.tree.structure(copy) == jax.tree.structure(A)
    assert jax.tree.structure(
        qpx.Sparse(VALUES, ROWS[::-1], COLUMNS, (2, 3))
    ) != jax.tree.structure(A)
    gradient = jax.jit(jax.grad(lambda M: (M.to_dense() ** 2).sum() / 2))(A)
    np.testing.assert_array_equal(gradient.values, [9, 2, 9, 4, 9])


def test_jax_may_be_imported_after_it_was_made():
    script = """
        import qpx
        A = qpx.Sparse([1.0, 2.0], [0, 0], [1, 1], (1, 2))
        import jax
        print(jax.jit(lambda M: M.to_dense())(A))
    """
    assert processes.run(script) == "[[0. 3.]]\n"


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (([1.0], [2], [0], (2, 3)), ValueError, r"rows\[0\] is 2"),
        (([1.0], [0], [-1], (2, 3)), ValueError, r"columns\[0\] is -1"),
        (([1.0], [0, 1], [0], (2, 3)), ValueError, "rows and columns.*2 and 1"),
        (([1.0, 2], [0], [0], (2, 3)), ValueError, r"values.*\(\.\.\., 1\)"),
        (([1.0], [0.5], [0], (2, 3)), TypeError, "rows.*integers"),
        (([1j], [0], [0], (2, 3)), TypeError, "values.*real"),
        (([1.0], [0], [0], 3), TypeError, "shape"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        qpx.Sparse(*arguments)


def test_a_traced_pattern_is_refused():
    with pytest.raises(TypeError, match="rows is traced"):
        jax.jit(lambda rows: qpx.Sparse(VALUES, rows, COLUMNS, (2, 3)).values)(jnp.array(ROWS))


def test_the_line_that_converts_a_matrix_of_jax_works():
    M = BCOO.fromdense(jnp.array(DENSE, float))
    with pytest.raises(TypeError, match="G is a sparse matrix of jax") as raised:
        qpx.solve(np.eye(3), np.ones(3), M, [1, 1])
    line = str(raised.value).split("with: ")[1].split(", for")[0]
    np.testing.assert_array_equal(eval(line, {"M": M, "qpx": qpx, "np": np}).to_dense(), DENSE)


def test_a_sparse_tensor_stays_sparse():
    torch, n = pytest.importorskip("torch"), 20_000
    where = torch.arange(n).repeat(2, 1)
    P = torch.sparse_coo_tensor(where, torch.full((n,), 2.0), (n, n), check_invariants=True)
    problem = qpx.Problem(P, torch.ones(n))
    assert problem.P.shape == (n, n) and problem.P.values.tolist() == [2] * n


def test_a_problem_keeps_scipy_sparse_only_if_asked_or_too_large():
    assert isinstance(qpx.Problem(sp.eye(3), np.ones(3)).P, np.ndarray)
    assert isinstance(qpx.Problem(sp.eye(3), np.ones(3), sparse=True).P, qpx.Sparse)
    assert isinstance(qpx.Problem(np.eye(3), np.ones(3), A, 1, sparse=False).G, np.ndarray)
    large = qpx.Problem(sp.eye(20_000), np.ones(20_000))
    assert isinstance(large.P, qpx.Sparse)
    for options in ({"sparse": False}, {"method": "active-set"}):
        with pytest.raises(ValueError, match="too large for dense storage"):
            qpx.solve(large, **options)


def test_both_sides_of_each_threshold():
    def pays(P):
        return storage.sparse_pays({"P": P})

    def banded(n, share):
        return 1.0 * (np.arange(n * n) < share * n * n).reshape(n, n)

    for convert, (n, share) in [
        (storage.as_sparse, storage.STATED_SPARSE),
        (np.asarray, storage.FOUND_SPARSE),
    ]:
        assert pays(convert(np.eye(n + 1))) and not pays(convert(np.eye(n)))
        assert pays(convert(banded(200, share - 0.01)))
        assert not pays(convert(banded(200, share + 0.01)))
    assert not pays(np.stack([np.eye(200), np.ones((200, 200))]))
    assert not pays(jnp.eye(200))  # its zeros may be differentiated


def test_a_solver_refuses_another_pattern():
    solver = qpx.Solver(qpx.Problem(np.eye(3), np.zeros(3), A=A, b=[2, 13]), fuse=False)
    x = solver.solve(A=A.with_values(2 * VALUES)).x
    np.testing.assert_allclose(x, [0.5, 0, 0.5], atol=1e-9)
    with pytest.raises(ValueError, match="A has another pattern"):
        solver.solve(A=sp.csr_array([[1.0, 1, 0], [0, 0, 1]]))


def test_a_triangular_sparse_p_gives_a_warning():
    with pytest.warns(UserWarning, match="triangular"):
        qpx.solve(sp.csc_array([[2.0, 1], [0, 2]]), [1, 1])
