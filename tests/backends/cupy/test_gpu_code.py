"""All that can be checked of the GPU paths without a device."""

import ast
import ctypes
import inspect
import re
import sys
from collections import Counter, defaultdict
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, SimpleNamespace

import array_api_compat.numpy
import array_api_strict
import jax
import numpy as np
import pytest
import scipy.linalg
from array_api_strict._array_object import Array as StrictArray

import qpx
from benchmarks import datasets
from qpx_backends import EagerBackend, registry
from qpx_backends.tree import tree_map
from tests.backends.cupy import cuda_shim
from tests.paths import PATHS, has_gpu
from tests.problems import member, needs_data, planted

PROBLEM, EXPECTED = planted(0, (11,))
needs_cupy = pytest.mark.skipif(not find_spec("cupy"), reason="CuPy is not installed")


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


class Recorder:
    """A namespace that notes each name and keyword that is used."""

    def __init__(self, namespace, used, prefix=()):
        self._namespace, self._used, self._prefix = namespace, used, prefix

    def __getattr__(self, name):
        found, path = getattr(self._namespace, name), (*self._prefix, name)
        keywords = self._used[path]
        if isinstance(found, ModuleType):
            return Recorder(found, self._used, path)
        if not callable(found) or isinstance(found, type):
            return found
        return lambda *given, **named: (keywords.update(named), found(*given, **named))[1]


def assert_takes(function, keywords, name):
    try:
        parameters = inspect.signature(function).parameters
    except (ValueError, TypeError):  # compiled functions give their signature in the docstring
        assert all(keyword in function.__doc__ for keyword in keywords), name
    else:
        open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        assert open_ended or set(keywords) <= set(parameters), name


@needs_cupy
def test_cupy_has_every_name_and_keyword_of_the_standard_that_is_used(register):
    used = defaultdict(set)
    backend = register(EagerBackend("stand-in", Recorder(array_api_strict, used)))
    box = qpx.Problem(PROBLEM.P, PROBLEM.q, lb=PROBLEM.lb, ub=PROBLEM.ub)
    solution = qpx.solve(PROBLEM, backend=backend, soft=5.0, warm_start=PROBLEM.q)
    for method in ("interior-point", "barrier", "fixed-point", "ellipsoid"):
        qpx.solve(PROBLEM, backend=backend, method=method, max_iter=3, x_tol=1e-3)
    qpx.solve(box, backend=backend, method="potential-reduction", starts=2, max_iter=3)
    assert bool(array_api_strict.all(solution.solved))
    assert len(used) > 25
    for path, keywords in used.items():
        found = registry.get("cupy").xp
        for name in path:
            found = getattr(found, name)
        if keywords:
            assert_takes(found, keywords, path)


@needs_cupy
def test_cupy_has_every_name_and_keyword_that_its_backend_uses():
    from qpx_backends.cupy import backend as cupy_backend

    source = Path(cupy_backend.__file__).read_text()
    nodes = list(ast.walk(ast.parse(source)))
    keywords = {node.func: node.keywords for node in nodes if isinstance(node, ast.Call)}
    ours = [
        n for n in nodes if isinstance(n, ast.Attribute) and re.match(r"cupyx?\.", ast.unparse(n))
    ]
    assert len(ours) > 10
    for node in ours:
        module, *path = ast.unparse(node).split(".")
        found = sys.modules[module]
        for name in path:
            found = getattr(found, name)
        if named := [keyword.arg for keyword in keywords.get(node, [])]:
            assert_takes(found, named, path)
    for name in ("mT", "device", "get", "copy", "astype", "__matmul__"):
        assert hasattr(sys.modules["cupy"].ndarray, name)
    # Importing this one loads cuBLAS, so its source is read instead.
    file = Path(sys.modules["cupyx"].__file__).parent / "scipy/linalg/_solve_triangular.py"
    assert re.search(r"def solve_triangular\(a, b, trans=0, lower=False", file.read_text())
    assert "trsmBatched" in file.read_text()


@needs_cupy
@pytest.mark.parametrize("shared", [False, True])
def test_the_cupy_backend_against_a_model_of_its_traps(shared, register, monkeypatch):
    from qpx_backends.cupy import backend as cupy_backend

    def cholesky(matrices):
        """A failure is silent, and leaves plausible numbers."""
        definite = np.linalg.eigvalsh(matrices)[..., :1, None] > 0
        return np.linalg.cholesky(np.where(definite, matrices, 3 * np.eye(matrices.shape[-1])))

    def solve_triangular(a, b, trans, lower):
        assert a.shape[:-1] == b.shape[:-1], "nothing is broadcast"
        pairs = zip(a.reshape(-1, *a.shape[-2:]), b.reshape(-1, *b.shape[-2:]), strict=True)
        solve = scipy.linalg.solve_triangular
        return np.reshape(
            [solve(*pair, trans, lower, check_finite=False) for pair in pairs], b.shape
        )

    model = SimpleNamespace(float32=np.float32, linalg=SimpleNamespace(cholesky=cholesky))
    monkeypatch.setattr(cupy_backend, "cupy", model)
    monkeypatch.setitem(
        sys.modules, "cupyx.scipy.linalg", SimpleNamespace(solve_triangular=solve_triangular)
    )

    class OnHost(cupy_backend.CupyBackend):
        run, asarray = EagerBackend.run, EagerBackend.asarray

    backend = OnHost()
    backend.xp = array_api_compat.numpy
    problem = member(PROBLEM, 0).replace(q=PROBLEM.q) if shared else PROBLEM
    for method in ("active-set", "interior-point"):
        solution = qpx.solve(problem, backend=register(backend), method=method)
        np.testing.assert_allclose(solution.x, qpx.solve(problem).x, atol=1e-6)
    concave = qpx.solve(problem.replace(P=-problem.P), backend=register(backend))
    assert (concave.status == qpx.Status.NONCONVEX).all()


@needs_cupy
@pytest.mark.skipif(has_gpu(), reason="there is a GPU")
@pytest.mark.parametrize("device", [None, "cuda:0"])
def test_asking_for_a_gpu_that_is_not_there(device):
    with pytest.raises(ValueError, match=r"needs a CUDA GPU.*backend='numpy'"):
        qpx.solve(PROBLEM, backend="cupy", device=device)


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
