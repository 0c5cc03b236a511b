"""Formats that qpx writes, and the array formats that it reads."""

import bz2
import gzip
import io
import json
import lzma
import os
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import qpx
from benchmarks import datasets
from qpx.files import streams
from tests.problems import needs_data, planted

inf = np.inf
SAMPLES = Path(__file__).parent / "samples"
SAMPLE = qpx.Problem(
    [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0]],
    [-1, 0.1, 1 / 3],
    [[1, 1, 0], [0, 1, -1], [1, 0, 2]],
    [4, inf, 3],
    [[1, 1, 1]],
    [2],
    [0, -inf, -1],
    [inf, 5, 1],
    h_lower=[-inf, -2, 0.5],
    offset=7.25,
)


def assert_same(found, expected, rtol=0):
    for name, part in expected._asdict().items():
        other = found._asdict()[name]
        assert (other is None) == (part is None), name
        if part is not None:
            np.testing.assert_allclose(other, part, rtol=rtol, err_msg=name, strict=True)


def refusal(path, **options):
    """The one line that reading the file raises."""
    with pytest.raises(ValueError) as caught:
        qpx.read(path, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}: ") and "\n" not in message
    return message.removeprefix(f"{path}: ")


@pytest.mark.parametrize("name", ["version1.npz", "version1.json", "version1.qps"])
def test_files_of_the_first_release_open(name):
    assert_same(qpx.read(SAMPLES / name), SAMPLE)


@pytest.mark.parametrize("ending", ["npz", "JSON", "qps", "mps", "npz.gz", "json.bz2", "QPS.XZ"])
def test_what_is_written_reads_back(tmp_path, ending):
    problem, _ = planted(0)
    path = tmp_path / f"mon problème.{ending}"
    qpx.write(problem, str(path))
    # MPS gives a row's second limit as a difference, which can cost its last bit.
    assert_same(qpx.read(path), problem, rtol=5e-16 if "ps" in ending.lower() else 0)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", ["npz", "json"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_keeps_its_shared_parts_and_its_dtype(tmp_path, ending, dtype):
    q = np.random.default_rng(0).standard_normal((2, 3, 3))
    parts = SAMPLE.replace(q=q)._asdict()
    problem = qpx.Problem(**{name: part.astype(dtype) for name, part in parts.items()})
    qpx.write(problem, tmp_path / f"batch.{ending}")
    assert_same(qpx.read(tmp_path / f"batch.{ending}"), problem)


def test_jax_arrays_are_written(tmp_path):
    qpx.write(
        qpx.Problem(**{k: jnp.asarray(v) for k, v in SAMPLE._asdict().items()}), tmp_path / "p.qps"
    )
    assert_same(qpx.read(tmp_path / "p.qps"), SAMPLE)


def test_qps_keeps_tiny_and_huge_coefficients_and_free_rows(tmp_path):
    P, G = [[1e-30, 3e-13], [3e-13, 1e18]], [[1e-17, 1e-10], [1e16, 0], [0, 0]]
    problem = qpx.Problem(P, [1e-40, 1e25], G, [1e-300, inf, 0], ub=[-1.0, inf])
    qpx.write(problem, tmp_path / "p.qps")
    assert_same(qpx.read(tmp_path / "p.qps"), problem)


@pytest.mark.parametrize(
    ("parts", "name", "cause"),
    [
        ({"q": np.ones((2, 3))}, "p.qps", "not a batch"),
        ({"q": [np.nan, 0, 0]}, "p.qps", "nan in q"),
        ({"lb": inf}, "p.qps", "inf in lb"),
        ({"h_lower": 9}, "p.qps", "h_lower above h"),
        ({}, "p.mat", "must end in"),
    ],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, parts, name, cause):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=cause):
        qpx.write(SAMPLE.replace(**parts), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.qps"):
        qpx.read(tmp_path / "absent.qps")
    with pytest.raises(FileNotFoundError, match=r"p\.npz"):
        qpx.write(SAMPLE, tmp_path / "absent" / "p.npz")


def test_written_json_is_strict(tmp_path):
    qpx.write(SAMPLE, tmp_path / "p.json")
    document = json.loads((tmp_path / "p.json").read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 1 and document["lb"] == [0, "-inf", -1]


@pytest.mark.parametrize(
    ("low", "high"),
    [("null", "null"), ("-Infinity", "Infinity"), ('"-inf"', '"inf"'), ('"-Inf"', "1e999")],
)
def test_json_spellings_of_no_limit(tmp_path, low, high):
    text = f'{{"P": [[1, 0], [0, 1]], "q": [1, 2], "A": null, "lb": [{low}, 0], "ub": [3, {high}]}}'
    (tmp_path / "p.json").write_text(text)
    expected = qpx.Problem(np.eye(2), [1, 2], lb=[-inf, 0], ub=[3, inf])
    assert_same(qpx.read(tmp_path / "p.json"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"P": [[1]], "q": [1], "LB": 0}', "'LB' is unknown. Did you mean 'lb'"),
        ('{"P": [[1]], "q": [1], "q": [2]}', "'q' is given 2 times"),
        ('{"P": [[1]], "q": null}', "q is missing"),
        ('{"P": [[1]], "q": ["1,5"]}', "decimal point"),
        ('{"P": [[1]], "q": [1], "offset": 1,5}', "decimal point"),
        ('{"P": [[1]], "q": [1,5]}', "q must have shape"),
        ('{"P": [[1]], "q": [null]}', "q holds null"),
        ('{"P": [[1]], "q": [true]}', "q holds true"),
        ('{"P": [[1, 0], [0]], "q": [1, 1]}', "P has no regular shape"),
        ('{"P": [[1]], "q": [1], "h": [1]}', "h was given without G"),
        ('{"P": [[1]], "q": [1], "format_version": 3}', "Upgrade"),
        ('{"P": [[1]], "q": [', "cut off"),
        ('{"P": [[1]], "q": [1],\n}', "extra comma"),
        ('// mine\n{"P": [[1]], "q": [1]}', "no comments"),
        ('```json\n{"P": [[1]], "q": [1]}\n```', "backticks"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ("[1]", "one JSON object"),
        (" \n", "empty"),
        ("", "empty"),
    ],
)
def test_bad_json_is_refused(tmp_path, text, cause):
    (tmp_path / "p.json").write_text(text)
    assert cause in refusal(tmp_path / "p.json")


def test_a_pickled_none_is_an_absent_part(tmp_path, monkeypatch):
    np.savez(tmp_path / "p.npz", P=np.eye(2, dtype=np.uint8), q=[1, 2], G=None, h=None, lb=None)
    monkeypatch.setattr(pickle, "load", pytest.fail)
    assert_same(qpx.read(tmp_path / "p.npz"), qpx.Problem(np.eye(2), [1, 2]))


def test_no_other_pickle_is_loaded_or_dropped(tmp_path):
    class Witness:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    for G in (Witness(), scipy.sparse.eye(1).tocsc(), [None]):
        np.savez(tmp_path / "p.npz", P=[[1]], q=[1], G=G)
        assert "G is a pickled object" in refusal(tmp_path / "p.npz")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"Aeq": [[1]]}, "'Aeq' is unknown"),
        ({"title": "mine"}, "'title' is unknown"),
        ({"q": [1j]}, "real numbers"),
        ({"q": ["a"]}, "real numbers"),
        ({"q": [1, 2]}, "q must have shape"),
        ({"format_version": 3}, "Upgrade"),
        ({"format_version": [1, 2]}, "format_version"),
        ({"P": np.ones((20_000, 1, 1, 1)), "q": np.ones((20_000, 1))}, "too large"),
    ],
)
def test_bad_npz_is_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "p.npz", **{"P": [[1]], "q": [1], **arrays})
    assert cause in refusal(tmp_path / "p.npz")


@needs_data
def test_qpsolvers_files_are_read():
    files = sorted((datasets.ROOT / "mpc").glob("*.npz"))
    assert len(files) == 61
    for path in files:
        problem = qpx.read(path)
        with np.load(path) as saved:
            assert all(np.array_equal(getattr(problem, name), saved[name]) for name in "PqGh")
        assert (problem.A is None) == ("QUAD" not in path.name)


def test_quadprog_names(tmp_path):
    saved = {
        "H": scipy.sparse.csc_array([[2.0, 1], [1, 2]]),
        "f": np.array([[1], [2]], np.uint8),
        "A": [[1, 2], [3, 4]],
        "b": [[5, 6]],
        "Aeq": [[1, 1]],
        "beq": 1,
        "lb": [[0], [-1e20]],
        "ub": np.zeros((0, 0)),
    }
    scipy.io.savemat(tmp_path / "p.MAT", saved, appendmat=False, do_compression=True)
    expected = qpx.Problem([[2, 1], [1, 2]], [1, 2], saved["A"], [5, 6], [[1, 1]], [1], [0, -inf])
    assert_same(qpx.read(tmp_path / "p.MAT"), expected)


@pytest.mark.parametrize("P", [[[2, 1], [1, 2]], [[2, 1], [0, 2]]], ids=["whole", "triangle"])
def test_osqp_layout(tmp_path, P):
    rows = scipy.sparse.csc_array([[1.0, 1], [1, -1], [1, 0], [0, 1]])
    limits = {"l": [1, -1e20, 0, -1e30], "u": [1, 3, 1e20, 4]}
    scipy.io.savemat(tmp_path / "p.mat", {"P": P, "q": [1, 2], "r": 5, "A": rows, "n": 2, **limits})
    expected = qpx.Problem(
        [[2, 1], [1, 2]], [1, 2], [[1, -1]], [3], [[1, 1]], [1], [0, -inf], [inf, 4], offset=5
    )
    assert_same(qpx.read(tmp_path / "p.mat"), expected)


def test_matlab_problems_of_one_variable_and_with_no_hessian(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"H": np.zeros((0, 0)), "f": 3, "lb": 1})
    assert_same(qpx.read(tmp_path / "p.mat"), qpx.Problem([[0]], [3], lb=[1]))


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ({"aeq": [[1, 1]]}, "Did you mean 'Aeq'"),
        ({"intcon": [1]}, "integer variables"),
        ({"f": [1, 2, 3]}, "q is f"),
        ({"f": np.ones((3, 2))}, "one problem"),
        ({"f": [1j, 0]}, "real numbers"),
        ({"H": {"field": 1}}, "struct"),
    ],
)
def test_bad_matlab_is_refused(tmp_path, saved, cause):
    scipy.io.savemat(tmp_path / "p.mat", {"H": np.eye(2), "f": [1, 2], **saved})
    assert cause in refusal(tmp_path / "p.mat")


def test_matlab_hdf5_gets_the_remedy(tmp_path):
    (tmp_path / "p.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(512))
    assert "-v7" in refusal(tmp_path / "p.mat")


def _whole_files():
    matlab = io.BytesIO()
    saved = {"f": [1.0, 2], "lb": [0.0, 1], "H": scipy.sparse.csc_array([[2.0, 1], [1, 2]])}
    scipy.io.savemat(matlab, saved)
    files = {path.name: path.read_bytes() for path in sorted(SAMPLES.glob("version*"))}
    files["p.lp"] = (SAMPLES.parents[2] / "examples" / "production.lp").read_bytes()
    files["p.qps.gz"] = gzip.compress(files["version1.qps"], mtime=0)
    for name in ("packed.qps.bz2", "packed.qps.xz", "quadprog_struct.mat"):
        files[name] = (SAMPLES / "cases" / name).read_bytes()
    return files | {"p.mat": b"MATLAB 5.0".ljust(116) + matlab.getvalue()[116:]}


WHOLE = _whole_files()


@pytest.mark.parametrize("name", WHOLE)
def test_a_cut_off_file_is_refused(tmp_path, name):
    whole = WHOLE[name].rstrip(b"\n")
    for length in [*range(0, len(whole), 29), len(whole) - 1]:
        (tmp_path / name).write_bytes(whole[:length])
        assert refusal(tmp_path / name)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", WHOLE)
@given(data=st.data())
def test_a_damaged_file_gives_a_problem_or_one_line(tmp_path, name, data):
    damaged = bytearray(WHOLE[name])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    (tmp_path / name).write_bytes(damaged)
    try:
        assert isinstance(qpx.read(tmp_path / name), qpx.Problem)
    except ValueError:
        assert refusal(tmp_path / name)


def _bomb(path):
    packed = {".gz": gzip, ".bz2": bz2, ".xz": lzma}[path.suffix].compress(b" " * 2**20)
    path.write_bytes(packed * (streams.MOST_BYTES // 2**20 + 1))


def _npz_bomb(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("P.npy", "w") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (50_000, 50_000)}
        np.lib.format.write_array_header_1_0(stream, header)


def _struct_bomb(path):
    scipy.io.savemat(plain := io.BytesIO(), {"problem": {"f": 1.0}})
    header, variable = plain.getvalue()[:128], plain.getvalue()[136:]
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + variable + bytes(2**20))
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


def _tall_matrix(path):
    G = {"values": [], "rows": [], "columns": [], "shape": [2**31 - 1, 1]}
    path.write_text(json.dumps({"P": [[1]], "q": [1], "G": G, "h": 0}))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("p.json.gz", _bomb),
        pytest.param("p.lp.bz2", _bomb, marks=pytest.mark.slow),
        pytest.param("p.mps.xz", _bomb, marks=pytest.mark.slow),
        ("p.npz", _npz_bomb),
        ("p.mat", _struct_bomb),
        ("p.json", _tall_matrix),
    ],
)
def test_a_file_past_the_limit_is_refused_in_little_memory(tmp_path, name, make):
    make(tmp_path / name)
    tracemalloc.start()
    try:
        assert "limit" in refusal(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 32 * 2**20
    finally:
        tracemalloc.stop()
