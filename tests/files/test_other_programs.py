"""Files as other programs write them."""

import json
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qpx
from qpx.files import matlab, matrices, read_model
from tests.files.test_files import SAMPLES, assert_same, refusal

inf = np.inf
# tools/ was written by gurobipy 14, Pyomo, PuLP 3.3, highspy 1.16 and python-mip 2 (CBC), and each
# optimum is the one that its tool reported. PuLP and CBC leave the constant 7 out of their files,
# and CBC negates the objective to minimise it.
OPTIMA = {
    **dict.fromkeys(["tools/gurobi.lp", "tools/gurobi.mps"], 23),
    **dict.fromkeys(["tools/pyomo.lp", "tools/pyomo.mps"], 10.392857142857),
    **dict.fromkeys(["tools/highs.lp", "tools/highs.mps"], 8.75),
    **dict.fromkeys(["tools/pulp.lp", "tools/pulp.mps"], 14.5 - 7),
    "tools/cbc.lp": -(14.5 - 7),
    "cases/sense_in_a_comment.mps": 12,
    "cases/column_in_two_places.mps": 1,
    "cases/quadratic_after_endata.qps": -1,
    "cases/repeated_quadratic_entry.qps": -1,
    "cases/indexed_names.lp": -1.5,
    "cases/two_sided_row.lp": 1,
    "cases/osqp_names.json": 1.88,
    "cases/quadprog_aineq.mat": -1.5,
    "cases/quadprog_struct.mat": -1.5,
    "cases/saved_as_v73.mat": -1.5,
    "cases/packed.qps.bz2": -1,
    "cases/packed.qps.xz": -1,
}
WARNED = {"tools/highs.mps", "tools/cbc.lp", "cases/repeated_quadratic_entry.qps"}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_the_writers(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = read_model(SAMPLES / name)
    solution = qpx.solve(model.problem, fuse=False)
    assert solution.solved and len(caught) == (name in WARNED)
    value = -solution.objective if model.maximise else solution.objective
    assert value == pytest.approx(OPTIMA[name], abs=1e-6)


def test_gurobis_names_are_kept(tmp_path):
    model = read_model(SAMPLES / "tools" / "gurobi.lp")
    assert {"x[0,1]", "ship[oak,north]"} < set(model.variables) and "cap[0]" in model.inequalities
    text = (SAMPLES / "tools" / "gurobi.lp").read_text().replace(" w ", " New-York ")
    (tmp_path / "p.lp").write_text(text)
    with pytest.warns(UserWarning, match="'New-York' is taken for the name of one variable"):
        assert_same(qpx.read(tmp_path / "p.lp"), model.problem)


def save(path, arrays):
    if path.suffix == ".json":
        path.write_text(json.dumps({k: np.asarray(v).tolist() for k, v in arrays.items()}))
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        scipy.io.savemat(path, arrays)
    return path


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
def test_osqps_and_quadprogs_names_in_every_format(tmp_path, ending):
    P, q, path = [[2, 1], [1, 2]], [1, 2], tmp_path / f"p.{ending}"
    expected = qpx.Problem(P, q, [[1, -1]], [3], [[1, 1]], [1], [0, -inf], [inf, 4], offset=5)
    rows = {"A": [[1, 1], [1, -1], [1, 0], [0, 1]], "l": [1, -inf, 0, -1e30], "u": [1, 3, 1e20, 4]}
    assert_same(qpx.read(save(path, {"P": np.triu(P), "q": q, "r": 5, **rows})), expected)
    rest = {"H": P, "f": q, "f0": 5, "Aeq": [[1, 1]], "beq": [1], "lb": [0, -inf], "ub": [inf, 4]}
    for rows in [{"Aineq": [[1, -1]], "bineq": [3]}, {"A": [[1, -1]], "b": [3]}]:
        assert_same(qpx.read(save(path, rest | rows)), expected)
    assert "A and Aineq" in refusal(save(path, rest | rows | {"Aineq": [[1, 1]]}))


def test_a_batch_with_osqps_names(tmp_path):
    arrays = {"P": np.eye(2), "q": [1, 2], "A": [[1, 1], [1, 2]], "l": [[1, 0], [2, 3]]}
    problem = qpx.read(save(tmp_path / "p.npz", arrays | {"u": [[1, 3], [2, 3]]}))
    expected = qpx.Problem(np.eye(2), [1, 2], [[1, 2]], [[3], [3]], [[1, 1]], [[1], [2]])
    assert_same(problem, expected.replace(h_lower=[[0], [3]]))


@pytest.mark.parametrize("key", ["l", "lbA", "g", "Q", "H", "Aineq", "x_lower", "h_upper"])
def test_no_key_with_another_meaning_is_suggested(tmp_path, key):
    arrays = {"P": [[1]], "q": [1], "G": [[1]], "h": [1], key: [1]}
    message = refusal(save(tmp_path / "p.json", arrays))
    assert f"{key!r} is unknown" in message and "Did you mean" not in message


def test_a_pickled_sparse_matrix_gets_the_way_out(tmp_path):
    message = refusal(save(tmp_path / "p.npz", {"P": scipy.sparse.eye(1).tocsc(), "q": [1]}))
    assert "qpx.write(" in message and "toarray()" in message


def test_octaves_text_format_gets_the_way_out(tmp_path):
    (tmp_path / "p.mat").write_text("# Created by Octave 9.2.0\n# name: f\n# type: scalar\n1\n")
    assert "Octave's text format" in refusal(tmp_path / "p.mat")
    assert "save -v7" in refusal(tmp_path / "p.mat")


FIELDS = {
    "H": scipy.sparse.csc_array([[2.0, 1], [1, 2]]),
    "f": np.array([[1.0], [2]]),
    "Aineq": np.array([[1.0, 2], [3, 4], [5, 6]]),
    "bineq": np.array([[7.0], [8], [9]]),
    "Aeq": scipy.sparse.csc_array((1, 2)),
    "beq": np.zeros((1, 1)),
    "lb": np.zeros((0, 0)),
    "intcon": np.zeros((0, 0)),
    "solver": "quadprog",
    "options": {"Display": "off"},
}
STATED = qpx.Problem([[2, 1], [1, 2]], [1, 2], FIELDS["Aineq"], [7, 8, 9], [[0, 0]], [0])


def save73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value.items():
                put(node, *field)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value]), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"], node["jc"] = value.shape[0], value.indptr.astype("u8")
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype("u8")
        else:
            data = value.T if value.size else value.shape
            node, kind = group.create_dataset(name, data=data), "double"
            if not value.size:
                node.attrs["MATLAB_empty"] = 1
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as root:
        root.create_group("#refs#")
        for variable in variables.items():
            put(root, *variable)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("variables", [FIELDS, {"problem": FIELDS}], ids=["loose", "struct"])
@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_every_version_of_matlab(tmp_path, version, variables):
    if version == "7.3":
        save73(tmp_path / "p.mat", variables)
    else:
        scipy.io.savemat(tmp_path / "p.mat", variables, do_compression=version == "7")
    assert_same(qpx.read(tmp_path / "p.mat"), STATED)


def test_version_4_of_matlab(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", dict(list(FIELDS.items())[:6]), format="4")
    assert_same(qpx.read(tmp_path / "p.mat"), STATED)


@pytest.mark.parametrize(("tag", "dtype"), [(2, "u1"), (9, "u1"), (9, "f8")])
@pytest.mark.parametrize("spare", [0, 40])
def test_a_stored_false_in_a_sparse_logical_matrix_is_zero(tag, dtype, spare, tmp_path):
    """SciPy stores bytes, and MATLAB bytes with the tag of doubles. The format allows doubles."""

    def element(kind, contents):
        return (
            np.array([kind, len(contents)], "<u4").tobytes() + contents + bytes(-len(contents) % 8)
        )

    def numbers(kind, values, dtype="i4"):
        return element(kind, np.array(values, f"<{dtype}").tobytes())

    scipy.io.savemat(path := tmp_path / "p.mat", {"P": np.eye(2), "q": [1, 1], "h": [1, 1]})
    head = numbers(6, [0x205, 3 + spare]) + numbers(5, [2, 2]) + element(1, b"G")
    pattern = numbers(5, [0, 1, 1] + [0] * spare) + numbers(5, [0, 2, 3])
    values = numbers(tag, [1, 0, 1] + [0] * spare, dtype)
    path.write_bytes(path.read_bytes() + element(14, head + pattern + values))
    assert np.array_equal(matrices.as_dense(qpx.read(path).G), [[1, 0], [0, 1]])


def test_matlabs_own_files_give_the_matrices_that_scipy_finds():
    """SciPy ships files that several releases of MATLAB wrote, in both byte orders."""
    folder, compared = Path(scipy.io.matlab.__file__).parent / "tests" / "data", 0
    if not folder.is_dir():
        pytest.skip("This SciPy was installed without its test data.")
    for kind in ("testdouble_", "testmatrix_", "testminus_", "testsparse_", "logical_sparse"):
        for path in folder.glob(f"{kind}*.mat"):
            expected = scipy.io.loadmat(path, spmatrix=False)
            with path.open("rb") as file, matlab._variables(file) as variables:
                for name, variable in variables.items():
                    found, known = matrices.as_dense(variable.load()), expected[name]
                    assert np.array_equal(
                        found, known.toarray() if hasattr(known, "nnz") else known
                    )
                    compared += 1
    assert compared >= 20


def test_hdf5_is_sized_before_it_is_unpacked_and_reaches_no_other_file(tmp_path):
    save73(path := tmp_path / "p.mat", {"f": FIELDS["f"]})
    (tmp_path / "other").write_bytes(bytes(32))
    for keywords, cause in [
        ({"shape": (10**5, 10**5), "chunks": (8, 8)}, "limit"),
        ({"shape": (2, 2), "external": str(tmp_path / "other")}, "not stored in the file"),
    ]:
        with h5py.File(path, "r+") as root:
            root.pop("H", None)
            root.create_dataset("H", dtype="f8", **keywords).attrs["MATLAB_class"] = b"double"
        assert cause in refusal(path)


def test_without_h5py_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in refusal(SAMPLES / "cases" / "saved_as_v73.mat")
