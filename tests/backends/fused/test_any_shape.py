"""Kernels whose sizes and settings come at run time, and the launch in C."""

import os
import pickle
import signal
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

import qpx
from qpx_backends import Mode, Output, Setting, registry
from qpx_backends.fused.cpu import compiler, kernels
from qpx_backends.fused.signature import NotSymbolic, Signature
from qpx_backends.fused.sizes import Symbols, same
from tests import processes
from tests.problems import planted

NUMPY = registry.get("numpy")


@dataclass(frozen=True)
class Function:
    """A program of one stage, whose results are like its first input."""

    compute: Any
    results: int = 1
    observed, fusable = False, True

    @property
    def stages(self):
        return (lambda backend, inputs, _: self.compute(backend, *inputs),)

    def layout(self, inputs):
        return (Output(inputs[0].shape[-1:]),) * self.results


@pytest.fixture
def compiles(monkeypatch):
    """The sources that reach the compiler or its cache."""
    kernels.runtime()
    sources, load = [], compiler.load

    def counted(source, *arguments, **options):
        sources.append(source)
        return load(source, *arguments, **options)

    monkeypatch.setattr(compiler, "load", counted)
    return sources


def test_sizes_are_polynomials_that_answer_only_what_holds_for_all():
    symbols = Symbols()
    n, m, total = map(symbols.symbol, ("n0", "n1", "n2"))
    assert same((n + 1) ** 2 - n * n - 2 * n, 1)
    assert n + m > n and n >= 1 and n != 0 and max(n, 1) is n
    for question in (lambda: n == 1, lambda: n < m, lambda: range(n), lambda: float(n)):
        with pytest.raises(NotSymbolic):
            question()
    symbols.unify(total - n, m)
    assert same(symbols.resolve(total), n + m)
    with pytest.raises(ValueError, match="broadcast"):
        symbols.unify(2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (5,)])
def test_new_shapes_tolerances_and_limits_compile_nothing(batch, compiles):
    qpx.solve(planted(0, batch)[0], method="active-set")
    compiles.clear()
    for n in (3, 4, 8, 9, 17, 20):
        problem, expected = planted(n, batch, n=n, m=n + 3)
        found = qpx.solve(problem, method="active-set", eps_abs=1e-8 / n, max_iter=100 + n)
        np.testing.assert_allclose(found.x, expected["x"], atol=1e-7)
    stopped = qpx.solve(problem, method="active-set", max_iter=1)
    assert (stopped.iterations == 1).all() and not stopped.solved.any()
    assert not compiles


def mixture(backend, v, M, w, setting):
    """Slices, joins, both kinds of product, each reduction, and carries that change places."""
    xp, n = backend.xp, v.shape[-1]
    joined = backend.join([v, backend.matvec(M, v) * w, v[..., :1]])
    square = v[..., None] * xp.exp(v)[..., None, :]
    extremes = xp.max(M, axis=-2) - xp.min(joined, axis=-1)[..., None]
    best = backend.pick(joined, xp.argmin(joined, axis=-1)) + backend.pick(w, xp.argmax(w, axis=-1))
    flags = xp.any(w > 1, axis=-1) & xp.all(v < 1, axis=-1)
    first, second, _ = backend.while_loop(
        lambda _, carry: carry[2] < setting,
        lambda _, carry: (carry[1], carry[0], carry[2] + 1),
        (),
        (v, extremes, xp.sum(0 * v, axis=-1)),
    )
    return (
        first + joined[..., 1 : n + 1] * n**0.5 + backend.vecmat(xp.maximum(w, 0.0), M),
        second + xp.sum(square - 2 * square.mT, axis=-1) + xp.where(flags, best, -best)[..., None],
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("count", [1, 6])
def test_one_kernel_computes_what_numpy_does_for_each_size(count, compiles):
    rng = np.random.default_rng(0)
    for n, m in [(1, 1), (1, 9), (2, 1), (7, 3), (8, 8), (9, 17), (16, 70), (33, 5), (41, 40)]:
        arrays = [rng.standard_normal((count, *shape)) for shape in [(n,), (m, n), (m,)]]
        inputs = (*arrays, Setting(m % 4))
        fused, plain = (NUMPY.run(Function(mixture, 2), inputs, 1, Mode(f)) for f in (None, False))
        np.testing.assert_allclose(fused, plain, atol=1e-11)
    assert len(compiles) == 1


def elementwise(backend, x, y):
    """Each operation that the renderer knows, with a number on either side where that matters."""
    xp, k, p, q = backend.xp, backend.arange(x.shape[-1], x) - 2, x > 0, y > 0
    masks = x < y, x <= y, x > y, x >= y, x == y, x != y, p & q, p | q, p ^ q, ~p
    integers = abs(k), (k + 2) % 3, xp.minimum(k, 1), xp.astype(p, k.dtype), xp.astype(x, k.dtype)
    return (
        *(x + y, x - y, 2 - x, x * y, x / y, 2 / y, -x, abs(x) ** 1.5, 2.0**x),
        *(xp.sqrt(y * y), xp.exp(x), xp.log(y * y), xp.log1p(y * y)),
        *(xp.maximum(x, y), xp.minimum(x, y), xp.where(p, x, -np.inf)),
        *(xp.astype(each, x.dtype) + 0 * x for each in (*masks, *integers)),
    )


@pytest.mark.parametrize("count", [1, 3])
def test_each_elementwise_operation_computes_what_numpy_does(count):
    x, y = [-1.5, 0.0, 2.5, 2.5, 3.0, -2.0], [2.0, -1.0, 2.5, 1.0, -4.0, -2.0]
    inputs = np.tile(x, (count, 1)), np.tile(y, (count, 1))
    expected = elementwise(NUMPY, *inputs)
    found = NUMPY.run(Function(elementwise, len(expected)), inputs, 1, Mode(fuse=True))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(24, 76), (24, 77), (33, 207), (33, 208)])
def test_on_both_sides_of_the_choice_of_form_members_do_not_affect_each_other(n, m):
    problem = planted(0, (6,), n=n, m=m)[0]
    problem = qpx.Problem(*problem[:4])
    spoilt = problem.replace(q=np.where(np.arange(6)[:, None] == 2, np.nan, problem.q))
    clean, mixed = (qpx.solve(each, method="active-set") for each in (problem, spoilt))
    assert (np.delete(clean.x, 2, 0) == np.delete(mixed.x, 2, 0)).all()
    plain = qpx.solve(problem, method="active-set", fuse=False)
    np.testing.assert_allclose(clean.x, plain.x, atol=1e-9)
    signature = Signature.of(None, problem[:4], 1, "float64")
    assert kernels.is_within(signature) == (m in (77, 208))


def by_halves(backend, v):
    return (v * (2.0 if v.shape[-1] % 2 else 3.0),)


def first_three(backend, v):
    return (v * backend.xp.sum(v[..., :3], axis=-1)[..., None],)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 63, 64])
def test_a_program_that_needs_its_sizes_gets_fixed_ones_or_the_array_path(count, compiles):
    for n, factor in [(3, 2), (4, 3)]:
        (found,) = NUMPY.run(Function(by_halves), (np.ones((count, n)),), 1, Mode())
        assert (found == factor).all()
    assert len(compiles) == (2 if count == 64 else 0)


def test_what_a_recording_assumed_of_the_sizes_is_checked():
    for n in (5, 3, 2):
        (found,) = NUMPY.run(Function(first_three), (np.ones((1, n)),), 1, Mode())
        assert (found == min(n, 3)).all()


def product(backend, v, M):
    return (backend.vecmat(v, M) + v,)


def test_a_launch_declines_other_arrays_and_keeps_no_reference():
    v, M = np.arange(3.0), np.arange(9.0).reshape(3, 3)
    launch = NUMPY.bind(Function(product), (v, M), 0, Mode())
    wrong = [v[:2], v[:0], v[None], v.astype(np.float32), v.astype(">f8"), list(v), None]
    assert [launch([each, M]) for each in wrong] == [None] * len(wrong)
    assert launch([v]) is None and launch([v, M[:, :2]]) is None
    counts = sys.getrefcount(v), sys.getrefcount(M)
    for other in (M, M.T, M[::-1], pickle.loads(pickle.dumps(M)), np.broadcast_to(v, (3, 3))):
        (found,) = launch([v, other])
        expected = v @ other + v
        assert (found == expected).all() and sys.getrefcount(found) == sys.getrefcount(expected)
    del other
    assert counts == (sys.getrefcount(v), sys.getrefcount(M))


def until_overdue(backend, v, seconds):
    def running(_, now):
        return ~backend.overdue(seconds) & (now[..., 0] < 1e9)

    return (backend.while_loop(running, lambda _, now: now + 1, (), v),)


@pytest.mark.parametrize("count", [1, 3])
def test_a_kernel_reads_the_clock(count):
    def run(start, seconds):
        inputs = np.full((count, 1), start), Setting(seconds)
        return NUMPY.run(Function(until_overdue), inputs, 1, Mode())[0]

    assert (run(1e9 - 5, np.inf) == 1e9).all()
    began = time.monotonic()
    assert (run(0.0, 0.02) < 1e9).all()
    assert time.monotonic() - began >= 0.02


def spin(backend, v):
    """Until the call has taken the seconds in the member's first entry."""
    return (
        backend.while_loop(lambda _, x: ~backend.overdue(x[..., 0]), lambda _, x: x + 0, (), v),
    )


@pytest.mark.parametrize(
    ("seconds", "length"),
    [([120], 1), ([120] * 3, 1), ([120] * 40, 60_000), ([0.05, 120], 60_000)],
    ids=["one", "across", "within", "while it waits for a helper"],
)
def test_a_signal_handler_that_raises_stops_a_kernel(seconds, length, request):
    def handler(*_):
        raise InterruptedError

    v = np.outer(seconds, np.ones(length))
    qpx.backends.set_threads(2)
    request.addfinalizer(lambda: qpx.backends.set_threads(None))
    NUMPY.run(Function(spin), (0 * v,), 1, Mode())
    before, began = signal.signal(signal.SIGALRM, handler), time.monotonic()
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    with pytest.raises(InterruptedError):
        NUMPY.run(Function(spin), (v,), 1, Mode())
    signal.signal(signal.SIGALRM, before)
    assert time.monotonic() - began < 100


@pytest.mark.slow
def test_a_terminal_is_told_of_the_first_compile_and_the_next_process_records_nothing(tmp_path):
    screen, terminal = os.openpty()
    os.set_blocking(screen, False)
    script = f"""
        import os, sys, qpx
        os.dup2(os.open({os.ttyname(terminal)!r}, os.O_WRONLY), 2)
        assert qpx.solve([[2.0]], [1.0], ub=0.0).solved
        print("qpx_backends.fused.record.tracer" in sys.modules)
    """
    assert processes.run(script, QPX_CACHE_DIR=tmp_path / "cache") == "True\n"
    assert os.read(screen, 1000).decode().count("compiling a kernel") == 1
    assert processes.run(script, QPX_CACHE_DIR=tmp_path / "cache") == "False\n"
    os.close(screen), os.close(terminal)


@pytest.mark.slow
def test_a_users_program_is_recorded_again_by_each_process(tmp_path):
    script = """
        import sys, numpy as np
        from qpx_backends import Mode, Output, registry
        class Scaling:
            observed, fusable = False, True
            stages = (lambda backend, v, _: (v * float(sys.argv[1]),),)
            def layout(self, v): return (Output(v.shape),)
        print(registry.get("numpy").run(Scaling(), np.ones(2), 0, Mode())[0][0])
    """
    for factor in ("2.0", "3.0"):
        assert processes.run(script, factor, QPX_CACHE_DIR=tmp_path / "cache") == f"{factor}\n"
