"""Sparse matrices in files."""

import json
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qpx
from tests.files.test_files import SAMPLE, SAMPLES, assert_same, refusal

SPARSE = qpx.Problem(**SAMPLE._asdict(), sparse=True)


def dense(problem):
    assert all(
        isinstance(M, qpx.Sparse) for M in (problem.P, problem.G, problem.A) if M is not None
    )
    return qpx.Problem(**problem._asdict(), sparse=False)


@pytest.mark.parametrize("ending", ["npz", "json", "qps"])
def test_dense_files_are_written_as_the_first_release_wrote_them(tmp_path, ending):
    qpx.write(SAMPLE, tmp_path / f"p.{ending}")
    assert (tmp_path / f"p.{ending}").read_bytes() == (SAMPLES / f"version1.{ending}").read_bytes()


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("version*")), ids=lambda path: path.name)
def test_the_caller_chooses_the_storage_whatever_the_file_has(path):
    assert_same(dense(qpx.read(path, sparse=True)), SAMPLE)
    assert_same(qpx.read(path), SAMPLE)
    assert_same(qpx.files.read_model(path, sparse=False).problem, SAMPLE)


@pytest.mark.parametrize("ending", ["npz", "json"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sparse_batch_keeps_its_positions_and_values(tmp_path, ending, dtype):
    values = np.array([[1, 0, 2, np.inf], [4, 0, 5, 6]], dtype)  # a stored zero, and a repeat
    G = qpx.Sparse(jnp.asarray(values), [2, 0, 2, 1], [1, 0, 1, 1], (4, 2))
    qpx.write(qpx.Problem(None, jnp.ones(2, dtype), G, 1.0), path := tmp_path / f"p.{ending}")
    found = qpx.read(path, sparse=True)
    assert (found.G.rows.tolist(), found.G.columns.tolist()) == ([2, 0, 2, 1], [1, 0, 1, 1])
    np.testing.assert_array_equal(found.G.values, values, strict=True)
    assert found.G.shape == (2, 4, 2) and found.P.values.size == 0
    assert qpx.read(path).G[1].tolist() == [[0, 0], [0, 6], [0, 9], [0, 0]]
    saved = json.loads(path.read_text()) if ending == "json" else dict(np.load(path))
    assert saved["format_version"] == 2


def test_qps_is_the_same_from_sparse_and_dense_matrices(tmp_path):
    G = SPARSE.G
    halves = qpx.Sparse(*(np.tile(a, 2) for a in (G.values / 2, G.rows, G.columns)), G.shape)
    qpx.write(SPARSE.replace(G=halves), tmp_path / "p.qps")
    assert (tmp_path / "p.qps").read_bytes() == (SAMPLES / "version1.qps").read_bytes()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"rows": [0, 2]}, "In P, rows[1] is 2, out of range"),
        ({"rows": [0, -1]}, "P's rows must be"),
        ({"columns": [0, 0.5]}, "P's columns must be"),
        ({"columns": [0]}, "same length"),
        ({"values": [1]}, "In P, values must have shape"),
        ({"shape": [2]}, "P's shape"),
        ({"shape": [2, 1e30]}, "P's shape"),
        ({"shape": None}, "P must be"),
    ],
)
def test_a_bad_sparse_matrix_is_named(tmp_path, fields, cause):
    P = {"values": [1, 1], "rows": [0, 1], "columns": [0, 1], "shape": [2, 2]} | fields
    P = {key: value for key, value in P.items() if value is not None}
    (tmp_path / "p.json").write_text(json.dumps({"P": P, "q": [1, 1]}))
    np.savez(tmp_path / "p.npz", q=[1, 1], **{f"P.{key}": value for key, value in P.items()})
    assert cause in refusal(tmp_path / "p.json") and cause in refusal(tmp_path / "p.npz")


def save_chain(path, n):
    """minimise x'x subject to x[i] - x[i + 1] ≤ i."""
    P = 2 * scipy.sparse.eye_array(n, format="csc")
    G = (scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)).tocsc()
    h = np.arange(n - 1.0)
    if path.suffix == ".mat":
        scipy.io.savemat(path, {"P": P, "q": np.zeros(n), "A": G, "u": h})
    elif path.suffix == ".lp":
        squares = " + ".join(f"x{i}^2" for i in range(n))
        rows = "".join(f"x{i} - x{i + 1} <= {i}\n" for i in range(n - 1))
        path.write_text(f"min\n[ {squares} ]\nst\n{rows}end\n")
    else:
        qpx.write(qpx.Problem(P, np.zeros(n), G, h, sparse=True), path)
    return G


@pytest.mark.parametrize("ending", ["npz", "json", "qps", "lp", "mat"])
def test_no_dense_matrix_is_formed_on_the_way(tmp_path, ending):
    n = 2000
    tracemalloc.start()
    try:
        G = save_chain(tmp_path / f"p.{ending}", n)
        problem = qpx.read(tmp_path / f"p.{ending}", sparse=True)
        assert tracemalloc.get_traced_memory()[1] < 2 * n * n  # a quarter of one matrix
    finally:
        tracemalloc.stop()
    found = scipy.sparse.coo_array((problem.G.values, (problem.G.rows, problem.G.columns)))
    assert (found != G).nnz == 0 and problem.P.values.tolist() == [2] * n


@pytest.mark.parametrize("ending", ["npz", "mat", "qps"])
def test_what_is_too_large_to_be_dense_is_read_sparsely(tmp_path, ending):
    save_chain(path := tmp_path / f"p.{ending}", 11_586)  # the first with n (2n - 1) > 2²⁸
    assert isinstance(qpx.read(path).P, qpx.Sparse)
    assert "limit" in refusal(path, sparse=False)


def test_a_batch_too_large_to_be_dense_is_read_sparsely(tmp_path):
    P = qpx.Sparse(np.ones((300, 1)), [0], [0], (1000, 1000))
    qpx.write(qpx.Problem(P, np.zeros(1000)), tmp_path / "p.npz")
    assert isinstance(qpx.read(tmp_path / "p.npz").P, qpx.Sparse)
    assert "limit" in refusal(tmp_path / "p.npz", sparse=False)
