"""Where a library's private interface has changed, qpx warns once and still solves."""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy._core import _multiarray_umath
from numpy.testing import assert_allclose

import qpx
from qpx.engine.shortcuts import Shortcuts
from qpx.interfaces.cvxpy import QPX, declared
from qpx_backends.fused.cpu import compiler, launch
from qpx_backends.jax import cpu, ffi
from qpx_backends.numpy import backend as numpy_backend
from tests import processes
from tests.problems import planted

PROBLEM, EXPECTED = planted(0, (11,))
CHECKS = launch.is_usable, numpy_backend._gufuncs, ffi.is_usable, ffi._header, ffi._type, cpu.layout


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr("qpx.solving._shortcuts", Shortcuts())
    for check in CHECKS:
        check.cache_clear()
    yield
    for check in CHECKS:
        check.cache_clear()


def test_the_installed_releases_pass():
    assert launch.is_usable() and numpy_backend._gufuncs() and ffi.is_usable()


class Shifted(ctypes.Structure):
    """As if the fields of an ndarray began one word later."""

    _fields_ = (("new", ctypes.c_void_p), *launch._Array._fields_)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda patch: patch.setattr(launch, "_NUMPY_ABI", 0x03000000), "another version"),
        (lambda patch: patch.setattr(launch, "_Array", Shifted), "another layout"),
        (lambda patch: patch.delattr(_multiarray_umath, "_ARRAY_API"), "_ARRAY_API"),
    ],
)
def test_another_c_interface_of_numpy(change, cause, monkeypatch):
    change(monkeypatch)
    monkeypatch.setattr(launch, "launcher", None)
    with pytest.warns(RuntimeWarning, match=f"NumPy's C interface.*{cause}.*array path"):
        qpx.solve(PROBLEM)
    assert_allclose(qpx.solve(PROBLEM).x, EXPECTED["x"], atol=1e-8)  # with no second warning


RAISING = SimpleNamespace(cholesky_lo=np.linalg.cholesky)
SILENT = SimpleNamespace(cholesky_lo=np.abs, solve1=np.linalg.solve, inv=np.linalg.inv)


@pytest.mark.parametrize("module", [None, RAISING, SILENT], ids=["absent", "raising", "silent"])
def test_other_routines_behind_numpys_linalg(module, monkeypatch):
    import scipy.linalg  # noqa: F401

    monkeypatch.setitem(sys.modules, "numpy.linalg._umath_linalg", module)
    P = np.concatenate([-PROBLEM.P[:1], PROBLEM.P[1:]])
    with pytest.warns(RuntimeWarning, match="NumPy's batched routines"):
        qpx.solve(PROBLEM, fuse=False)
    for method in ("auto", "interior-point"):
        solution = qpx.solve(PROBLEM.replace(P=P), method=method, fuse=False)
        assert solution.status[0] == qpx.Status.NONCONVEX
        assert_allclose(solution.x[1:], EXPECTED["x"][1:], atol=1e-7)


def test_no_list_of_instruction_sets(monkeypatch):
    monkeypatch.delattr(_multiarray_umath, "__cpu_features__")
    with pytest.warns(RuntimeWarning, match="instruction sets"):
        assert "AVX2" not in compiler.cpu_features.__wrapped__()


def with_xla_header(folder, monkeypatch, old, new):
    text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    assert old in text
    (folder / "xla/ffi/api").mkdir(parents=True)
    (folder / "xla/ffi/api/c_api.h").write_text(text.replace(old, new), encoding="utf-8")
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(folder))


def test_a_field_that_xla_adds_moves_the_later_ones(tmp_path, monkeypatch):
    start = "struct XLA_FFI_Buffer {"
    with_xla_header(tmp_path, monkeypatch, start, start + " int64_t added;")
    # It follows two words and an enum.
    assert ffi.is_usable() and ffi._type("Buffer").data.offset == 8 + 24


def test_a_structure_that_xla_renames_is_found_by_its_field(tmp_path, monkeypatch):
    expected = cpu.layout.__wrapped__()
    name = ffi._find(r"(\w+) extension_base;")[1]  # JAX 0.10 and 0.12 differ in it
    ffi._header.cache_clear(), ffi._type.cache_clear()
    with_xla_header(tmp_path, monkeypatch, f"XLA_FFI_{name}", "XLA_FFI_Renamed")
    assert ffi.is_usable() and cpu.layout() == expected


@pytest.mark.slow
def test_a_header_that_cannot_be_read_gives_plain_xla_on_a_cpu(tmp_path, monkeypatch):
    with_xla_header(tmp_path, monkeypatch, "int64_t* dims;", "int64_t* lengths;")
    solve = jax.jit(lambda q: qpx.solve(np.eye(2), q, lb=0, method="active-set").x)
    with pytest.warns(RuntimeWarning, match="XLA's interface.*`jit` runs plain XLA"):
        assert "qpx_kernel" not in solve.lower(np.ones((3, 2))).as_text()


@pytest.mark.parametrize(
    "change", [("device_ordinal", "ordinal"), ("void* data;", "void* data[2];")]
)
def test_a_header_that_cannot_be_read_gives_plain_xla(change, tmp_path, monkeypatch):
    with_xla_header(tmp_path, monkeypatch, *change)
    solve = jax.jit(lambda q: qpx.solve(np.eye(2), q, lb=0, method="active-set", fuse=True).x)
    with pytest.warns(RuntimeWarning, match="XLA's interface.*plain XLA"):
        text = solve.trace(np.ones((3, 2))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "qpx_cuda" not in text


@pytest.mark.slow
def test_torch_without_its_private_names():
    pytest.importorskip("torch")
    script = """
        import warnings
        import torch, qpx
        private = torch._C._functorch
        kept = private.is_functorch_wrapped_tensor
        del private.is_functorch_wrapped_tensor
        with warnings.catch_warnings(record=True) as caught:
            qpx.backends.get("torch")
        private.is_functorch_wrapped_tensor = kept  # torch itself needs it
        print(len(caught), "wrapped tensors" in str(caught[0].message))

        def loss(q):
            return qpx.solve(torch.eye(2), q, lb=0, method="active-set").x.square().sum()

        q = torch.tensor([[1.0, -2], [-3, 4]], requires_grad=True)
        loss(q).backward()
        mapped = torch.func.vmap(torch.func.grad(loss))(q.detach())
        print(float(loss(q.detach())), *((g.round() + 0).tolist() for g in (q.grad, mapped)))
    """
    gradient = "[[0.0, -4.0], [-6.0, 0.0]]"
    assert processes.run(script) == f"1 True\n13.0 {gradient} {gradient}\n"


def test_cvxpy_without_its_private_name(monkeypatch):
    remember = declared.remember
    monkeypatch.setattr(declared, "remember", lambda form: remember(object()))
    x = cp.Variable(2, name="x")  # so named, it looks like the replacement of a bounded variable
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [limit := x <= 1])
    with pytest.warns(RuntimeWarning, match="CVXPY's ProblemForm"):
        problem.solve(solver=QPX(fuse=False))
    assert_allclose([x.value, limit.dual_value], [[1, 1], [4, 4]])
