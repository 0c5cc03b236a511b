"""torch's settings for precision, and its devices."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qpx
from qpx_backends.tree import tree_map
from tests.problems import planted

torch = pytest.importorskip("torch")
precision = pytest.importorskip("qpx_backends.torch.precision")
BACKEND = qpx.backends.get("torch")
PROBLEM = tree_map(lambda part: torch.tensor(part, dtype=torch.float32), planted(0, (3,))[0])


class Float32Products(torch.overrides.TorchFunctionMode):
    """Notes each operation that a GPU would round to TF32."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        words = ("matmul", "einsum", "bmm", "tensordot", "solve_triangular")
        if any(word in function.__name__ for word in words) and result.dtype == torch.float32:
            self.seen.add(function.__name__)
        return result


@pytest.fixture
def allow_rounding():
    yield torch.set_float32_matmul_precision
    torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "interior-point", "ellipsoid"])
def test_no_product_is_rounded(method, allow_rounding):
    def products():
        with Float32Products() as mode:
            solution = qpx.solve(PROBLEM, method=method, fuse=False, max_iter=8)
            qpx.vjp(PROBLEM, solution, {"x": 1}, fuse=False)
            qpx.jvp(PROBLEM, solution, {"P": 1, "G": 1}, fuse=False)
            qpx.error_bound(PROBLEM, solution, fuse=False)
            qpx.bounds.dual_bounds(PROBLEM.P, PROBLEM.q, PROBLEM.A, PROBLEM.b, PROBLEM.q)
        return mode.seen

    assert products()
    allow_rounding("medium")
    assert not products()


def test_every_way_to_allow_tf32_is_noticed(allow_rounding):
    ways = [(torch.backends.cuda.matmul, "allow_tf32", True, False)]
    if hasattr(torch.backends, "fp32_precision"):
        torch.backends.cuda.matmul.fp32_precision = "none"
        for holder in (torch.backends.cuda.matmul, torch.backends):
            ways.insert(0, (holder, "fp32_precision", "tf32", "none"))
    for holder, name, on, off in ways:
        assert not precision.rounds_products("cuda")
        setattr(holder, name, on)
        try:
            assert precision.rounds_products("cuda")
        finally:
            setattr(holder, name, off)


def test_autocast_reaches_no_result():
    def results():
        solution = qpx.solve(PROBLEM, fuse=False)
        pulled = qpx.vjp(PROBLEM, solution, {"x": 1}, fuse=False)
        return *pulled.values(), qpx.jvp(PROBLEM, solution, {"P": 1}, fuse=False)["x"]

    with torch.autocast("cpu"):
        cast = results()
    for found, expected in zip(cast, results(), strict=True):
        assert found.dtype == torch.float32 and torch.equal(found, expected)


def test_an_mps_device_is_found_and_has_no_float64(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    for name in ("mps", "mps:0", "gpu", torch.device("mps")):
        assert BACKEND.find_device(name) == torch.device("mps", 0)
    with pytest.raises(ValueError, match=r"no float64.*dtype='float32'"):
        qpx.solve(np.eye(2), np.ones(2), backend="torch", device="mps")


def test_free_memory_counts_what_torch_holds_unused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 900)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 600)
    assert BACKEND.free_bytes(SimpleNamespace(device=torch.device("cuda", 0))) == 400


def test_a_constant_from_inference_mode_serves_in_training():
    table, x = np.array([2.0, 3.0]), torch.ones(2, requires_grad=True)
    with torch.inference_mode():
        BACKEND.constant(table, x)
    (BACKEND.constant(table, x) * x).sum().backward()
    assert_allclose(x.grad, table)
