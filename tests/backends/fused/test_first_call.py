"""What a first call waits for: with an empty cache, a full one, or kernels built ahead of time."""

import os
import shutil
import sys

import pytest

from qpx_backends.fused.cpu import prebuilt
from tests import processes

pytestmark = pytest.mark.slow

# Projections onto x ≥ 0, whose gradients are known. With -P they need the second stage.
COMMON = """
    import sys, warnings
    import numpy as np, qpx
    warnings.simplefilter("error")
    q = np.random.default_rng(0).standard_normal((9, 3))
    P, x, slopes = np.eye(3), np.maximum(-q, 0), -1.0 * (q < 0)

    def with_jax():
        import jax
        jax.config.update("jax_enable_x64", True)
        return jax

    def gradient(**options):
        jax = with_jax()
        loss = lambda q: qpx.solve(P, q, lb=0, **options).x.sum()
        return np.asarray(jax.jit(jax.vmap(jax.grad(loss)))(q))
"""
NOTHING_RECORDED = """
    assert "qpx_backends.fused.record.tracer" not in sys.modules
"""


def test_jit_loads_a_later_stage_only_once_a_member_needs_it_and_a_solver_at_once():
    script = """
    from qpx_backends.fused.cpu import kernels
    loaded, library = set(), kernels.library
    def watched(recipe, stage):
        loaded.add((recipe, stage))
        return library(recipe, stage)
    kernels.library = watched

    np.testing.assert_allclose(gradient(), slopes, atol=1e-12)
    assert [stage for _, stage in loaded] == [0, 0]
    jax = with_jax()
    statuses = jax.jit(lambda P: qpx.solve(P, q, lb=0).status)(-P)
    assert (statuses == qpx.Status.NONCONVEX).all()
    assert sorted(stage for _, stage in loaded) == [0, 0, 1]

    loaded.clear()
    qpx.Solver(qpx.Problem([[1.0]], [1.0], lb=0))
    assert sorted(stage for _, stage in loaded) == [0, 1]
    """
    processes.run(COMMON + script)


def test_a_stage_that_fails_to_compile_under_jit_is_an_error_and_python_can_end_meanwhile():
    script = """
    import pytest
    from qpx_backends.fused.cpu import compiler
    jax, load = with_jax(), compiler.load
    solve = jax.jit(lambda P: qpx.solve(P, q, lb=0).x)
    np.testing.assert_allclose(solve(P), x)
    compiler.load = lambda *_: 1 / 0
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="ZeroDivisionError"):
        solve(-P).block_until_ready()
    compiler.load = load
    jax.jit(lambda big: solve(-(big @ big)[:3, :3]))(np.eye(600))  # not waited for
    """
    processes.run(COMMON + script)


def test_a_full_cache_spares_the_recording_of_x_tol_and_of_gradients():
    script = """
    assert qpx.solve(P, q, lb=0, x_tol=1e-6, method="active-set").solved.all()
    np.testing.assert_allclose(gradient(), slopes, atol=1e-12)
    """
    processes.run(COMMON + script)
    processes.run(COMMON + script + NOTHING_RECORDED)


def test_the_kernels_follow_the_version_in_xlas_header(tmp_path):
    """A header at the same path whose version changes, as on an upgrade of JAX."""
    import jax

    shutil.copytree(jax.ffi.include_dir() + "/xla/ffi/api", tmp_path / "xla/ffi/api")
    header = tmp_path / "xla/ffi/api/c_api.h"
    right = header.read_text()
    script = """
    with_jax().ffi.include_dir = lambda: sys.argv[1]
    np.testing.assert_allclose(with_jax().jit(qpx.solve)(P, q, lb=0.0).x, x)
    """
    header.write_text(right.replace("#define XLA_FFI_API_MAJOR ", "#define XLA_FFI_API_MAJOR 9"))
    with pytest.raises(AssertionError, match="API version"):
        processes.run(COMMON + script, tmp_path)
    header.write_text(right)
    processes.run(COMMON + script, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="a folder is made read-only")
def test_compiled_ahead_of_time_needs_no_compiler_and_writes_nothing(tmp_path):
    compile_one_kind = """
    from qpx.cli import main, precompile
    name = "small dense batches in float64"
    precompile._every_kind = {name: precompile._every_kind()[name]}.copy
    assert main(["backends", "--compile"]) == 0
    """
    script = """
    import os
    np.testing.assert_allclose(qpx.solve(P, q, lb=0).x, x)
    np.testing.assert_allclose(qpx.solve(P, q, -P, np.zeros(3), warm_start=x).x, x, atol=1e-12)
    assert qpx.solve(-P, q, ub=1).status[0] == qpx.Status.NONCONVEX  # the second stage
    np.testing.assert_allclose(qpx.Solver(qpx.Problem(P, -q, lb=0)).solve(q=q).x, x)
    q, slopes = np.tile(q, (300, 1)), np.tile(slopes, (300, 1))  # it would get fixed sizes
    np.testing.assert_allclose(gradient(), slopes, atol=1e-12)
    """
    cache = tmp_path / "cache"
    assert "compiled for small dense" in processes.run(compile_one_kind, QPX_CACHE_DIR=cache)
    files = set(cache.iterdir())
    private = [each for each in (cache, *files) if each.stat().st_mode & 0o044 != 0o044]
    assert len(private) == 1  # the test of the compiler; any user may read the rest
    cache.chmod(0o555)
    processes.run(COMMON + script + NOTHING_RECORDED, QPX_CACHE_DIR=cache, CC="no-such-compiler")
    assert set(cache.iterdir()) == files

    as_wheel = f"""
    from qpx_backends.fused.cpu import prebuilt
    prebuilt.IN_WHEEL = prebuilt.Path({os.fspath(cache)!r})
    np.testing.assert_allclose(qpx.solve(P, q, lb=0).x, x)
    """
    empty = tmp_path / "empty"
    processes.run(COMMON + as_wheel + NOTHING_RECORDED, QPX_CACHE_DIR=empty, CC="no-such-compiler")
    assert not empty.exists()


@pytest.mark.skipif(len(prebuilt.TARGETS) < 3, reason="needs x86-64")
@pytest.mark.parametrize(
    ("features", "names"),
    [
        (("AVX2", "FMA3", "AVX512_SKX"), ["AVX-512", "AVX2", "baseline"]),
        (("AVX2", "FMA3", "AVX512F"), ["AVX2", "baseline"]),
        (("AVX2",), ["baseline"]),
    ],
)
def test_a_cpu_is_offered_only_what_it_can_run(features, names, monkeypatch):
    monkeypatch.setattr(prebuilt.compiler, "cpu_features", lambda: features)
    assert [target.name for target in prebuilt.supported()] == names
