import gc
import itertools
import sys
import tracemalloc
import weakref
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import array_api_compat.numpy
import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qpx
from qpx.cli.diagnostics import check_backends, describe_backends
from qpx.engine.options import Options
from qpx.engine.plan import plan
from qpx.inputs.data import Data
from qpx_backends import Mode, Output, eager, registry
from qpx_backends.jax import lowering, primitive
from qpx_backends.numpy.backend import NumpyBackend
from qpx_backends.placement import Placement
from qpx_backends.sparse import KKTPattern
from qpx_backends.tree import tree_map
from tests import processes
from tests.paths import PATHS, STRICT_DEVICE, on_strict_device
from tests.problems import member, planted

PROBLEM, EXPECTED = planted(0, (11,))


@pytest.mark.slow
def test_results_are_of_the_inputs_kind_and_device():
    solution = qpx.solve(tree_map(on_strict_device, PROBLEM))
    assert {field.device for field in solution if field is not None} == {STRICT_DEVICE}
    solution = qpx.solve(tree_map(jnp.asarray, PROBLEM), fuse=False)
    assert all(isinstance(field, jax.Array) for field in solution if field is not None)


class Doubling(NamedTuple):
    """A program that compiles in no time."""

    stages: tuple = (lambda backend, inputs, earlier: (2 * inputs[0],),)
    observed: bool = False
    fusable: bool = True

    def layout(self, inputs):
        return (Output(),)


@pytest.mark.slow
def test_eager_calls_keep_a_limited_number_of_plain_programs():
    backend, kept = registry.get("jax"), primitive.PLAIN_PROGRAMS_KEPT

    def programs_after(counts):
        for count in counts:
            ones = jax.device_put(np.ones(count))
            (doubled,) = backend.run(Doubling(), (ones,), 1, Mode(fuse=False))
            np.testing.assert_array_equal(doubled, 2)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    full = programs_after(range(1, kept + 1))
    assert programs_after(range(kept + 1, 2 * kept + 1)) <= full


def test_backend_and_dtype_can_be_asked_for():
    solution = qpx.solve(tree_map(jnp.asarray, PROBLEM), backend="numpy", dtype="float32")
    assert type(solution.x) is np.ndarray
    assert solution.x.dtype == np.float32


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"P": array_api_strict.eye(2), "q": jnp.ones(2)}, TypeError, "q is a jax array.*backend="),
        ({"backend": "tensorflow"}, ValueError, "tensorflow.*numpy"),
        ({"device": "cuda"}, ValueError, "cuda.*backend='jax'"),
        ({"backend": "jax", "device": "tpu"}, ValueError, "tpu.*not there"),
        ({"dtype": "float16"}, ValueError, "dtype.*float16"),
        (
            {"P": array_api_strict.eye(2), "q": on_strict_device(np.ones(2))},
            ValueError,
            "different devices.*Move",
        ),
    ],
)
def test_placement_errors_say_what_to_do(arguments, error, words):
    with pytest.raises(error, match=words):
        qpx.solve(**{"P": np.eye(2), "q": np.ones(2)} | arguments)


def test_float64_needs_the_x64_mode():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        qpx.solve(PROBLEM, backend="jax", dtype="float64")


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delitem(registry._loaded, "cupy", raising=False)
    with pytest.raises(ImportError, match=r"\[cuda13\]"):
        qpx.solve(PROBLEM, backend="cupy")


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, on_strict_device])
def test_a_failed_cholesky_is_a_flag_for_its_member(convert):
    matrices = convert(np.array([[[4.0, 2], [2, 2]], [[1, 2], [2, 1]], np.full((2, 2), np.nan)]))
    backend = registry.owner(matrices)
    with np.errstate(all="ignore"):
        lower, exists = map(backend.to_numpy, backend.cholesky(matrices))
    assert exists.tolist() == [True, False, False]
    np.testing.assert_allclose(lower[0], [[2, 0], [1, 1]])


@pytest.mark.parametrize("name", ["numpy", "jax-jit"])
def test_a_batch_goes_through_in_chunks(name, monkeypatch):
    monkeypatch.setattr(NumpyBackend, "chunk_entries", 400)
    monkeypatch.setattr(lowering, "CHUNK_ENTRIES_ON_CPU", 400)
    problem, expected = planted(0, (7,))
    problem = problem.replace(offset=np.array([[0.0], [1.0]]))
    solution = PATHS[name](problem, method="active-set")
    np.testing.assert_allclose(solution.x, [expected["x"]] * 2, atol=1e-9)
    np.testing.assert_allclose(solution.objective[1] - solution.objective[0], 1)


def test_finished_members_stop_costing_work(monkeypatch):
    sizes, step = [], qpx.methods.ActiveSet.step

    def counting(self, model, state):
        sizes.append(len(state.x))
        return step(self, model, state)

    monkeypatch.setattr(qpx.methods.ActiveSet, "step", counting)
    solution = qpx.solve(planted(0, (300,))[0], fuse=False)
    assert sum(sizes) < 1.5 * solution.iterations.sum()


@pytest.mark.slow
def test_import_loads_no_array_library_and_either_order_gives_pytrees():
    processes.run("""
        import sys, numpy, qpx
        settings = numpy.geterr()
        solution = qpx.solve([[1.0]], [1.0])
        assert not {"jax", "cupy", "torch", "scipy", "matplotlib", "highspy"} & set(sys.modules)
        import jax
        assert not jax.config.jax_enable_x64 and numpy.geterr() == settings
        assert len(jax.tree.leaves(qpx.Problem([[1.0]], [1.0]))) == 2
    """)


def test_describing_backends():
    lines = describe_backends()
    assert lines[0].split()[:3] == ["numpy", "devices:", "cpu;"]
    assert "compiled by" in lines[-1]


@pytest.mark.slow
def test_checking_backends_can_pass_and_can_fail(monkeypatch):
    lines, agreed = check_backends()
    assert agreed, lines
    assert sum("ok: 1024 of 1024" in line for line in lines) >= 4
    monkeypatch.setattr(registry, "names", lambda: ["numpy"])
    monkeypatch.setattr(NumpyBackend, "to_numpy", lambda self, array: array + 1)
    assert not check_backends()[1]


@pytest.mark.parametrize(
    ("name", "device", "paths"),
    [
        ("torch", "cpu", ["arrays", "fused"]),
        ("torch", "cuda:0", ["arrays", "fused"]),
        ("torch", "mps:0", ["arrays"]),
        ("jax", "cuda:0", ["arrays", "fused"]),
        ("jax", "rocm:0", ["arrays"]),
    ],
)
def test_the_check_tries_kernels_wherever_there_are_some(name, device, paths, monkeypatch):
    pytest.importorskip(name)
    monkeypatch.setattr(registry, "names", lambda: [name])
    monkeypatch.setattr(registry.get(name), "devices", lambda: [device])
    monkeypatch.setattr("qpx.cli.diagnostics._try", lambda *_: (True, ""))
    assert [line.split()[-1] for line in check_backends()[0]] == paths


@pytest.mark.parametrize(
    ("name", "n", "first"),
    [
        ("plain", 128, "active-set"),
        ("plain", 129, "interior-point"),
        ("numpy", 400, "active-set"),
        ("numpy", 401, "interior-point"),
        ("jax", 400, "active-set"),
    ],
)
def test_auto_pivots_on_larger_problems_only_in_a_kernel(name, n, first):
    plain = qpx.backends.EagerBackend("plain", array_api_compat.numpy)
    where = Placement(plain if name == "plain" else registry.get(name), None, "float64")
    program = plan(Options(), Data(np.eye(n), np.ones(n)), where, warm=False)
    assert program.stages[0].method.name == first


def test_the_array_path_analyses_no_pattern_for_a_kernel(monkeypatch):
    monkeypatch.delattr(KKTPattern, "sizes")
    assert qpx.solve(np.eye(2), [1.0, 1], [[1, 1]], [-3], sparse=True, fuse=False).solved


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_members_on_numpy(dtype):
    backend, rng, n = qpx.backends.get("numpy"), np.random.default_rng(0), 520
    M, v = rng.standard_normal((1, n + 1, n), dtype) / 23, rng.standard_normal((2, n), dtype)
    w, shift = rng.random((2, n + 1), dtype), np.array([[1] * n, [-1] * n], dtype)
    gram = M.mT @ (w[..., None] * M)
    lower, exists = backend.shifted_cholesky(backend.gram(M, w), shift)
    assert exists.tolist() == [True, False]
    pairs = [
        (lower[0], np.linalg.cholesky(gram[0] + np.eye(n, dtype=dtype))),
        (backend.matvec(M, v), np.matvec(M, v)),
        (backend.vecmat(w, M), np.vecmat(w, M)),
    ]
    for found, expected in pairs:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_chunk_fits_in_what_a_device_has_free(monkeypatch):
    class Small(qpx.backends.EagerBackend):
        def free_bytes(self, like):
            return 2**22

    monkeypatch.setitem(registry._loaded, "small", Small("small", array_api_compat.numpy))
    problem = planted(0, (256,), 16, 32)[0]
    qpx.solve(member(problem, 0), backend="small")  # modules load
    tracemalloc.start()
    try:
        assert qpx.solve(problem, backend="small", method="interior-point").solved.all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 2**19 < peak < 2**22


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "strict", "torch"])
def test_an_array_path_stops_at_its_time_limit(name, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(eager, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    solve = partial(PATHS[name], planted(0, (3,), 16, 32)[0], method="active-set", fuse=False)
    late = solve(time_limit=2.5)  # the third look at the clock is too late
    assert (late.status == qpx.Status.TIME_LIMIT).all() and (late.iterations == 3).all()
    assert solve(time_limit=1000).solved.all()  # each call has a clock of its own


@pytest.mark.parametrize("convert", [jnp.asarray, on_strict_device])
def test_a_constant_is_converted_once_and_let_go(convert):
    like, table = convert(np.ones(1, "float32")), np.arange(3.0)
    backend = registry.owner(like)
    copy = backend.constant(table, like)
    assert copy is backend.constant(table, like)
    assert (copy.dtype, copy.device) == (like.dtype, like.device)
    assert backend.constant(np.arange(3, dtype="int32"), like).dtype == backend.xp.int32
    copy = weakref.ref(copy)
    del table
    assert copy() is None
