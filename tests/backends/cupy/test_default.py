"""Kernels as the default on NVIDIA's devices: the self-check, and falling back on array code."""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import qpx
from qpx.cli.diagnostics import describe_backends
from qpx.engine.known_batch import known_batch
from qpx_backends import registry
from qpx_backends.fused.cuda import choice, driver, self_check
from qpx_backends.fused.cuda.forms import FORMS
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.signature import Signature
from qpx_backends.program import Mode
from qpx_backends.tree import tree_map
from tests import processes
from tests.backends.cupy.test_cuda_kernels import EXPECTED, PROBLEM
from tests.cuda_stand_in import host_compiler
from tests.cuda_stand_in.frameworks import jax_on_it, torch_on_it
from tests.paths import to_numpy
from tests.test_architecture import ProjectedGradient

pytestmark = pytest.mark.slow


def kernels_in(log):
    return [each for each in log.launches if each.name == "qpx_kernel"]


def assert_right(solution):
    np.testing.assert_allclose(to_numpy(solution).x, EXPECTED["x"], atol=1e-7)


@pytest.fixture
def nothing_loaded(monkeypatch, tmp_path):
    """No kernel has been compiled or loaded yet."""
    monkeypatch.setenv("QPX_CACHE_DIR", str(tmp_path))
    caches = driver.binary, driver._module, driver._function, choice._load
    for each in caches:
        each.cache_clear()


@pytest.mark.parametrize("library", ["cupy", "torch", "jax"])
def test_the_error_bound_is_a_kernel(library, cupy, watch):
    x = EXPECTED["x"] + 1e-3
    with watch() as log:
        if library == "jax":
            with jax_on_it():
                bound = np.asarray(qpx.error_bound(jax.device_put(PROBLEM), x))
        elif library == "torch":
            with torch_on_it():
                bound = qpx.error_bound(tree_map(pytest.importorskip("torch").tensor, PROBLEM), x)
        else:
            bound = qpx.error_bound(tree_map(cupy.asarray, PROBLEM), x)
    assert len(kernels_in(log)) == 1
    bound = registry.to_numpy(bound)
    assert (bound >= 1e-3 * 5**0.5).all()
    np.testing.assert_allclose(bound, qpx.error_bound(PROBLEM, x, fuse=False), rtol=1e-6)


@pytest.mark.usefixtures("with_self_check")
def test_a_form_is_checked_once_on_each_device(cupy, watch):
    found = []
    for device in (0, 0, 1):
        with watch() as log:
            solution = qpx.solve(PROBLEM, backend="cupy", device=f"cuda:{device}")
        found.append([each.device for each in kernels_in(log)])
        assert_right(solution)
    assert found == [[0, 0, 0], [0, 0], [1, 1, 1]]


@pytest.mark.usefixtures("with_self_check")
def test_each_form_and_precision_has_a_check_of_its_own(watch, monkeypatch):
    cases, tried = [*((form, "float64") for form in FORMS), (FORMS[0], "float32")], []
    run = self_check._run

    def noting(plan, signature, *rest):
        tried.append((plan.form, signature.precision))
        return run(plan, signature, *rest)

    monkeypatch.setattr(self_check, "_run", noting)
    for form, precision in cases * 2:
        self_check.require_passed(Plan(form, (), 0), precision, 0, known_batch, capturing=False)
    assert tried == cases


@pytest.mark.parametrize(("error", "solved"), [(0, True), (2e-7, True), (np.nan, True), (0, False)])
def test_the_known_batch_is_judged_by_x_and_by_the_statuses(error, solved):
    program, inputs, is_right = known_batch("float64")
    attempt = registry.get("numpy").run(program, inputs, 1, Mode(fuse=False))
    attempt.solution.x[-1, -1] += error
    attempt.solution.solved[-1] &= solved
    assert is_right(attempt) == (solved and error == 0)


def wrong_answers(monkeypatch):
    """A device on which no launch does anything."""
    monkeypatch.setattr(self_check, "launch_all", lambda *_: None)
    return "failed their self-check on device 0, in float64: they got a known batch wrong"


def failing_launch(monkeypatch):
    launch_all = self_check.launch_all

    def too_wide(plan, *rest):
        launches = [each._replace(threads=2048) for each in plan.launches]
        launch_all(plan._replace(launches=launches), *rest)

    monkeypatch.setattr(self_check, "launch_all", too_wide)
    return "self-check.*cuLaunchKernel failed"


def failing_compiler(monkeypatch):
    module = host_compiler.module

    def refuse(source):
        if "qpx_kernel" in source:
            raise RuntimeError("no good")
        return module(source)

    monkeypatch.setattr(host_compiler, "module", refuse)
    return "nvrtcCompileProgram failed.*no good"


@pytest.mark.usefixtures("with_self_check", "nothing_loaded")
@pytest.mark.parametrize("fault", [wrong_answers, failing_launch, failing_compiler])
def test_a_fault_warns_once_and_leaves_the_array_path(cupy, watch, monkeypatch, fault):
    problem, message = tree_map(cupy.asarray, PROBLEM), fault(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"slower array path.*{message}") as caught:
        assert_right(qpx.solve(problem))
    assert len(caught) == 1
    compiled = driver.binary.cache_info().misses
    with watch() as log:
        assert_right(qpx.solve(problem))
        assert driver.binary.cache_info().misses == compiled
        assert_right(qpx.solve(problem, method="active-set"))
    assert not kernels_in(log)
    with pytest.raises(RuntimeError, match=message):
        qpx.solve(problem, fuse=True)


@pytest.mark.usefixtures("with_self_check")
def test_jax_and_torch_fall_back_too(watch, monkeypatch):
    message, solve = wrong_answers(monkeypatch), partial(qpx.solve, method="active-set")
    with jax_on_it(), pytest.warns(RuntimeWarning, match=message):
        text = jax.jit(solve).lower(PROBLEM).as_text()
    assert "stablehlo.while" in text and "qpx_cuda" not in text
    problem = tree_map(pytest.importorskip("torch").tensor, PROBLEM)
    with torch_on_it(), watch() as log:
        solution = qpx.solve(problem)
    assert not log.launches
    assert_right(solution)


@dataclass(frozen=True)
class Reversing(ProjectedGradient):
    """With a function of the Array API that no kernel holds."""

    def step(self, qp, state):
        return super().step(qp, state._replace(x=qp.xp.flip(qp.xp.flip(state.x))))


def test_a_callers_method_that_no_kernel_can_hold_still_runs(cupy):
    q = [[-1, 4], [-3, 0]]
    with pytest.warns(RuntimeWarning, match="slower array path.*xp.flip"):
        solution = qpx.solve(np.eye(2), q, lb=-2, ub=2, method=Reversing(1.0), backend="cupy")
    np.testing.assert_allclose(solution.x.get(), [[1, -2], [2, 0]])


def test_what_is_not_for_a_kernel_takes_the_array_path_in_silence(cupy, watch):
    with watch() as log:
        assert_right(qpx.solve(PROBLEM, backend="cupy", verbose=True))
        assert qpx.solve(np.eye(513), np.ones(513), backend="cupy", sparse=False).solved
    assert not kernels_in(log)


def test_an_export_from_a_gpu_holds_no_kernel(watch):
    solve = jax.jit(lambda q: qpx.solve(np.eye(2), q, lb=0, method="active-set").x)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), "float32")
    with jax_on_it(), watch() as log:
        assert "qpx_cuda" not in jax.export.export(solve, platforms=["cuda"])(shape).mlir_module()
    assert not log.launches


@pytest.mark.parametrize("missing", ["driver", "nvrtc"])
def test_the_missing_extra_is_named_once(watch, missing):
    script = """
        import sys, warnings
        import numpy as np, pytest, qpx
        from qpx.cli.diagnostics import describe_backends
        from qpx_backends import registry
        from tests import cuda_stand_in

        sys.modules[f"cuda.bindings.{sys.argv[1]}"] = None
        registry.names = lambda: ["cupy"]
        with cuda_stand_in.plugged_in(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            import cupy

            with cupy.cuda.Stream():
                for n in (2, 3):
                    assert qpx.solve(cupy.asarray(np.eye(n)), np.ones(n), lb=0).solved
            with pytest.raises(RuntimeError) as raised:
                qpx.solve(cupy.asarray(np.eye(2)), np.ones(2), fuse=True)
            print(*(each.message for each in caught), raised.value, *describe_backends(), sep="\\n")
    """
    lines = processes.run(script, missing).splitlines()
    assert ["pip install 'qpx-solver[kernels-cuda1" in line for line in lines[:4]] == [1, 1, 0, 1]
    assert "slower array path" in lines[0] and "slower" not in lines[1]


@pytest.mark.parametrize(
    ("name", "version", "extra"),
    [
        ("cupy-cuda12x", "14.2.0", "kernels-cuda12"),
        ("torch", "2.9.0+cu128", "kernels-cuda12"),
        ("nvidia-cublas-cu12", "12.9.1", "kernels-cuda12"),
        ("jax-cuda13-plugin", "0.10.12", "kernels-cuda13"),
    ],
)
def test_the_extra_suits_what_is_installed(name, version, extra, monkeypatch):
    installed = [SimpleNamespace(name=name, version=version)]
    monkeypatch.setattr("importlib.metadata.distributions", lambda: installed)
    assert driver._extra() == extra


def test_the_list_of_backends_names_nvrtc(watch, monkeypatch):
    monkeypatch.setattr(registry, "names", lambda: ["cupy"])
    assert "cuda     kernels compiled by NVRTC 13.999" in describe_backends()


def test_a_workspace_follows_the_free_memory_and_has_no_cap(monkeypatch):
    def plan(signature, batches, limits, budget):
        return Plan("thread", (), min(wanted, budget))

    def workspace(free):
        return choice.choose(signature, ((1,),), Mode(True), (), lambda: free).workspace_bytes

    monkeypatch.setattr(choice, "_plan", plan)
    signature = Signature.of(*known_batch("float64")[:2], 1, "float64")
    wanted = 2**36
    assert [workspace(free) for free in (2**35 - 1, 2**35, 2**40)] == [2**33, 2**34, 2**36]
    wanted = choice.SMALL_WORKSPACE_BYTES
    assert workspace(None) == wanted  # which does not ask
    wanted += 1
    assert workspace(2**20) == 2**19
