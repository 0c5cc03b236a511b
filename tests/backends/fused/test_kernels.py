"""The fused CPU path: its generator, compiler, cache and threads."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import qpx
from qpx_backends import Mode, Output, registry
from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.render.cpu import cpu_source
from qpx_backends.fused.signature import Signature
from qpx_backends.tree import tree_map
from tests import processes
from tests.problems import planted

PROBLEM, EXPECTED = planted(0, (11,))
ANSWER = "int answer(void) { return 42; }"
SOLVE = """
    import numpy as np, qpx
    from tests.problems import planted
    problem, expected = planted(0, (67,))
"""


@dataclass(frozen=True)
class Algebra:
    """Each routine of the headers, and a loop whose length differs from lane to lane."""

    observed, fusable = False, True

    @property
    def stages(self):
        return (self.compute,)

    def compute(self, backend, inputs, earlier):
        (M, v, w), xp = inputs, backend.xp
        lower, _ = backend.cholesky(backend.gram(M, w * w) + backend.diagonal_matrix(1 + v * v))
        halved = backend.while_loop(
            lambda _, now: xp.max(abs(now), axis=-1) > 0.1, lambda _, now: now / 2, (), v
        )
        return (
            backend.solve_cholesky(lower, v),
            backend.vecmat(v, backend.invert_triangular(lower)),
            backend.pick_row(M, xp.argmax(w, axis=-1)) + halved,
        )

    def layout(self, inputs):
        return (Output(inputs[1].shape[-1:]),) * 3


def check_algebra(n, dtype, count=19, fuse=True):
    rng = np.random.default_rng(n)
    shapes = [(2 * n + 11, n), (n,), (2 * n + 11,)]
    M, v, w = (rng.standard_normal((count, *shape), dtype) for shape in shapes)
    inputs = (M * (rng.random(M.shape) < 0.3), v, np.maximum(w, -1) + 1)
    fused, arrays = (
        registry.get("numpy").run(Algebra(), inputs, 1, Mode(f)) for f in (fuse, False)
    )
    np.testing.assert_allclose(fused, arrays, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("count", [1, 19])
@pytest.mark.parametrize(("n", "dtype"), [(1, np.float64), (7, np.float32), (13, np.float64)])
def test_kernels_of_fixed_sizes_compute_what_lapack_does(n, dtype, count):
    check_algebra(n, dtype, count)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("count", [1, 19])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_for_any_shape_compute_what_lapack_does(dtype, count):
    for n in [*range(1, 35), 63, 64, 65, 130]:
        check_algebra(n, dtype, count, fuse=None)


@pytest.mark.slow
@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
def test_every_vector_width(vector_bytes, monkeypatch):
    # A compiler splits vectors that are wider than the host's.
    if vector_bytes == 32 and compiler.vector_bytes() < 32:
        pytest.skip("this CPU has no AVX2")
    monkeypatch.setattr(compiler, "vector_bytes", lambda **_: vector_bytes)
    for count in (1, 19):
        check_algebra(vector_bytes // 8 + 1, np.float64, count)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("ziglang"), reason="the extra 'compiler' is not installed")
def test_the_compiler_from_the_extra_is_found_and_also_builds_for_neon(tmp_path):
    script = "assert qpx.solve(problem, method='active-set', fuse=True).solved.all()"
    processes.run(f"{SOLVE}    {script}", PATH=tmp_path, CC="")
    shapes = (np.ones((2, 3, 2)), np.ones((2, 2)), np.ones((2, 3)))
    source = tmp_path / "kernel.c"
    source.write_text(cpu_source(Signature.of(Algebra(), shapes, 1, "float32").recipe(), 0, 16))
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "aarch64-linux-gnu", "-c", "-w"]
    subprocess.run([*zig, source, "-o", tmp_path / "kernel.o"], check=True)


@pytest.mark.slow
def test_strided_shared_and_read_only_inputs():
    doubled = tree_map(lambda part: np.repeat(part, 2, axis=0)[::2], PROBLEM)
    q = np.frombuffer(b"\0" + PROBLEM.q.tobytes(), offset=1).reshape(11, 5)  # not aligned
    problem = doubled.replace(G=np.asfortranarray(PROBLEM.G), q=q, b=PROBLEM.b[::-1].copy()[::-1])
    np.testing.assert_allclose(qpx.solve(problem, fuse=True).x, EXPECTED["x"], atol=1e-9)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("QPX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_the_cache_is_private_and_used(cache, monkeypatch):
    compiler.load(ANSWER)
    (entry,) = cache.iterdir()
    assert cache.stat().st_mode & 0o077 == entry.stat().st_mode & 0o077 == 0
    monkeypatch.setattr(subprocess, "Popen", None)
    assert compiler.load(ANSWER).answer() == 42


def test_the_key_has_the_source_the_flags_and_the_cpu(cache, monkeypatch):
    compiler.load(ANSWER)
    compiler.load(ANSWER + " ")
    monkeypatch.setenv("CC", shlex.join([*compiler.find_compiler(), "-O1"]))
    compiler.load(ANSWER)
    monkeypatch.setattr(compiler, "cpu_features", lambda: ("another",))
    compiler.load(ANSWER)
    assert len(list(cache.iterdir())) == 4


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:4000], lambda old: old[::-1]])
def test_a_damaged_entry_is_rebuilt(cache, damage):
    script = f"from qpx_backends.fused.cpu.compiler import load; print(load({ANSWER!r}).answer())"
    processes.run(script)
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiler.load(ANSWER).answer() == 42
    assert compiler.disk.read(entry)


@pytest.mark.slow
def test_processes_may_compile_at_once(cache):
    script = f"from qpx_backends.fused.cpu.compiler import load; print(load({ANSWER!r}).answer())"
    running = [processes.start(script) for _ in range(3)]
    assert [processes.finish(process) for process in running] == ["42\n"] * 3
    assert len(list(cache.iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("command", ["no-such-compiler", "false"])
def test_without_a_compiler(command, cache):
    script = """
    import warnings, pytest
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert qpx.solve([[1.0]], [1.0]).solved
        assert all(qpx.solve(problem).solved.all() for _ in range(2))
    assert len(caught) == 1 and "array path" in str(caught[0].message)
    with pytest.raises(RuntimeError, match=r"fuse=True.*\\[compiler\\]"):
        qpx.solve(problem, fuse=True)
    """
    processes.run(SOLVE + script, CC=command)


@pytest.mark.slow
def test_a_second_stage_that_cannot_be_compiled_gives_way_to_the_array_path():
    script = """
    import pytest
    from qpx_backends.fused.cpu import compiler
    def broken(*arguments, **options):
        raise compiler.CompilerError("It is gone.")
    assert qpx.solve(problem).solved.all()
    compiler.load = broken
    with pytest.warns(RuntimeWarning, match="array path"):
        found = qpx.solve(problem, eps_abs=1e-300, eps_rel=0)
    np.testing.assert_allclose(found.x, expected["x"], atol=1e-7)
    """
    processes.run(SOLVE + script)


@pytest.mark.slow
def test_threads_may_solve_at_once():
    cases = [planted(seed, (500,)) for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        solutions = list(pool.map(lambda case: qpx.solve(case[0]), cases * 4))
    for solution, (_, expected) in zip(solutions, cases * 4, strict=True):
        np.testing.assert_allclose(solution.x, expected["x"], atol=1e-7)


@pytest.mark.slow
def test_a_forked_child_can_solve():
    script = """
    import os
    problem, expected = planted(0, (2000,))
    qpx.solve(problem)
    if (child := os.fork()) == 0:
        os._exit(int(abs(qpx.solve(problem).x - expected["x"]).max() > 1e-6))
    assert os.waitpid(child, 0)[1] == 0
    """
    processes.run(SOLVE + script, QPX_NUM_THREADS=3)


LONG_SOLVE = """
    import signal, numpy as np, qpx
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    from tests.problems import planted
    one = planted(0, n=24, m=48)[0]
    qpx.solve(one.replace(offset=np.zeros(64)))
    print("ready", flush=True)
    qpx.solve(one.replace(q=np.broadcast_to(one.q, (3_000_000, 24))))
    print("finished")
"""


@pytest.mark.slow
def test_long_work_shows_progress_on_a_terminal_and_stops_on_an_interrupt():
    screen, terminal = os.openpty()
    script = f"    import os; os.dup2(os.open({os.ttyname(terminal)!r}, os.O_WRONLY), 2)"
    resize = "\n    import termios; termios.tcsetwinsize(2, (24, 100))"
    with processes.start(script + resize + LONG_SOLVE) as process:
        shown = b""
        while b"problems/s" not in shown and b"Error" not in shown:
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        assert process.stdout.read() == "ready\n"
    assert process.returncode == -signal.SIGINT
    os.close(screen), os.close(terminal)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gcc") or sys.platform != "linux", reason="needs GCC on Linux")
def test_kernels_under_the_address_and_undefined_behaviour_sanitizers():
    ask = ["gcc", "-print-file-name=libasan.so"]
    runtime = subprocess.run(ask, capture_output=True, text=True).stdout.strip()
    if not Path(runtime).is_file():
        pytest.skip("GCC's sanitizers are not installed")
    script = """
    import numpy as np, qpx
    rng = np.random.default_rng(0)
    for count in (67, 3, 2, *[1] * 30):  # one pair of kernels for each form
        root = rng.standard_normal((count, 5, 5)) * (rng.random((count, 1, 5)) < 0.8)
        shapes = {"q": (5,), "G": (7, 5), "h": (7,), "A": (1, 5), "b": (1,), "ub": (5,)}
        parts = {name: rng.standard_normal((count, *shape)) for name, shape in shapes.items()}
        parts["P"] = root @ root.mT
        for part in parts.values():
            spoilt = rng.random(part.shape) < 0.1 / part[0].size
            part[spoilt] = rng.choice([np.nan, np.inf, -np.inf, 1e300, 1e-300], spoilt.sum())
        print(*set(qpx.solve(**parts, fuse=True).status.tolist()))
    """
    statuses = processes.run(
        script,
        CC="gcc -O0 -fsanitize=address,undefined -fno-sanitize-recover=all",
        LD_PRELOAD=runtime,
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert {"0", "2", "7"} <= set(statuses.split())
