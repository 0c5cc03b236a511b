"""All that can be checked of the GPU paths without a device."""

import ctypes
import re
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from array_api_strict._array_object import Array as StrictArray

import qpx
from benchmarks import datasets
from qpx_backends import registry
from qpx_backends.tree import tree_map
from tests.backends.cupy import cuda_shim
from tests.paths import PATHS
from tests.problems import member, needs_data, planted

PROBLEM, EXPECTED = planted(0, (11,))


@pytest.fixture
def register(monkeypatch):
    def register(backend):
        monkeypatch.setitem(registry._loaded, "stand-in", backend)
        return "stand-in"

    return register


# CuPy


@pytest.mark.parametrize(
    ("method", "most_operations"), [("active-set", 450), ("interior-point", 900)]
)
def test_an_iteration_keeps_to_its_budget(method, most_operations, monkeypatch):
    counts = Counter()

    def count(name, kind):
        original = getattr(StrictArray, name)

        def counted(*arguments, **keywords):
            counts[kind] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(StrictArray, name, staticmethod(counted) if name == "_new" else counted)

    def cost(max_iter):
        counts.clear()
        solution = PATHS["strict"](problem, method=method, max_iter=max_iter)
        assert solution.iterations.max() == max_iter
        return Counter(counts)

    for name in ("__bool__", "__int__", "__float__", "__index__", "__dlpack__"):
        count(name, "transfers")
    count("_new", "operations")
    problem = planted(0, (4,), 16, 32)[0]
    four_iterations = cost(7) - cost(3)
    assert 0 < four_iterations["transfers"] <= 4 * (0.25 if method == "active-set" else 1)
    assert 0 < four_iterations["operations"] <= 4 * most_operations


# CUDA kernels


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", [*datasets.IK, *datasets.MPC])
def test_cuda_source_built_for_the_host_solves_the_real_batches(name, register):
    problem, backend = datasets.real_batch(name), register(cuda_shim.CudaOnHost())
    solution = qpx.solve(problem, backend=backend, method="active-set")
    expected = qpx.solve(problem, fuse=False, method="active-set")
    np.testing.assert_array_equal(solution.status, expected.status)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-7)


@pytest.mark.slow
def test_cuda_source_with_shared_inputs_float32_and_a_second_stage(register):
    P = np.where(np.arange(70)[:, None, None] % 9 == 0, 0, PROBLEM.P[0])
    problem = member(PROBLEM, 0).replace(P=P)
    solution = qpx.solve(problem, backend=register(cuda_shim.CudaOnHost()), dtype="float32")
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, qpx.solve(problem, fuse=False).x, atol=1e-3)


def test_a_problem_too_large_for_a_thread_is_refused(register):
    with pytest.raises(ValueError, match=r"fuse=True.*limit"):
        qpx.solve(np.eye(100), np.ones(100), backend=register(cuda_shim.CudaOnHost()))


@pytest.fixture(scope="module")
def nvrtc():
    folders = find_spec("nvidia").submodule_search_locations if find_spec("nvidia") else []
    files = [file for folder in folders for file in Path(folder).rglob("libnvrtc*.so.*")]
    if not files:
        pytest.skip("nvidia-cuda-nvrtc is not installed")
    for file in files:
        if "builtins" in file.name and ".alt." not in file.name:
            ctypes.CDLL(file, ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(next(file for file in files if file.name.startswith("libnvrtc.so")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("architecture", "dtype", "method"),
    [("sm_80", "float64", "active-set"), ("sm_90", "float32", "auto")],
)
def test_nvrtc_compiles_the_kernels(architecture, dtype, method, nvrtc, register, monkeypatch):
    sizes = []

    def build(source, name):
        program, size = ctypes.c_void_p(), ctypes.c_size_t()
        nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"qpx.cu", 0, None, None)
        options = (ctypes.c_char_p * 2)(f"--gpu-architecture={architecture}".encode(), b"-w")
        failed = nvrtc.nvrtcCompileProgram(program, 2, options)
        nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        log = ctypes.create_string_buffer(size.value)
        nvrtc.nvrtcGetProgramLog(program, log)
        assert not failed, log.value.decode()[:2000]
        nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
        sizes.append(size.value)
        return lambda *_: None

    monkeypatch.setattr(cuda_shim, "host_kernel", build)
    qpx.solve(PROBLEM, backend=register(cuda_shim.CudaOnHost()), dtype=dtype, method=method)
    assert len(sizes) == 1 + (method == "auto")
    assert min(sizes) > 10_000


# JAX


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_an_accelerator(platform):
    problem = tree_map(np.float32, planted(0, (128,))[0])  # a batch that the CPU would fuse
    function = jax.value_and_grad(lambda problem: jax.vmap(qpx.solve)(problem).x.sum())
    text = jax.export.export(jax.jit(function), platforms=[platform])(problem).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [name for name in targets if re.search("callback|qpx|lapack", name)]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
