"""The forms of kernel for a GPU, on the stand-in's threads and with no driver."""

import re
import struct
import subprocess
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import count, pairwise

import numpy as np
import pytest
import scipy.linalg

import qpx
from benchmarks.corpus import Case, judge, run
from qpx_backends import Output, Program
from qpx_backends.fused.cuda import forms
from qpx_backends.fused.cuda.forms import FORMS, Limits, form_of
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.signature import Signature
from tests import cuda_stand_in, processes
from tests.backends.fused.test_any_shape import Function
from tests.cuda_stand_in import alone
from tests.problems import member, peer_solution, planted

pytestmark = pytest.mark.skipif(bool(cuda_stand_in.obstacle()), reason="the stand-in cannot run")


@pytest.fixture
def real_threads():
    asked = subprocess.run(["g++", "-print-file-name=libtsan.so"], capture_output=True, text=True)
    if "/" not in asked.stdout:
        pytest.skip("g++ has no ThreadSanitizer")
    return alone.as_real_threads


@dataclass(frozen=True)
class Algebra(Program):
    """Every routine and kind of loop, on M (m, n), w (m,) and b (n,)."""

    @property
    def stages(self):
        return (self.compute,)

    def compute(self, backend, inputs, _):
        xp, (M, w, b) = backend.xp, inputs
        L, _ = backend.shifted_cholesky(backend.gram(M, abs(w)), backend.full(b, 1.0))
        W, ranked = backend.invert_triangular(L), xp.where(w > 1, xp.nan, xp.minimum(w, 0.5))
        first_best = xp.argmax(ranked, axis=-1)
        return (
            L,
            backend.matmul(W, M.mT),
            backend.solve_cholesky(L, b),
            backend.join([backend.matvec(M, b), xp.sum(b, axis=-1)[None], backend.vecmat(w, M)]),
            backend.pick_row(M, first_best),
            backend.take(b, xp.argmin(M, axis=-1)),
            xp.max(ranked, axis=-1),
            xp.any(w > 1, axis=-1) & ~xp.all(b > 0, axis=-1),
        )

    def layout(self, inputs):
        m, n = inputs[0].shape[-2:]
        shapes = (n, n), (n, m), (n,), (m + 1 + n,), (n,), (m,), ()
        return (*map(Output, shapes), Output(kind="bool"))


def by_scipy(M, w, b):
    L = scipy.linalg.cholesky(M.T * abs(w) @ M + np.eye(len(b)), lower=True)
    ranked = np.where(w > 1, np.nan, np.minimum(w, 0.5))
    return (
        L,
        scipy.linalg.solve_triangular(L, M.T, lower=True),
        scipy.linalg.cho_solve((L, True), b),
        np.r_[M @ b, b.sum(), w @ M],
        M[np.argmax(np.nan_to_num(ranked, nan=-np.inf))],
        b[M.argmin(axis=1)],
        ranked.max(),
        (w > 1).any() and not (b > 0).all(),
    )


def check_algebra(m, n, dtype="float64", members=3, **options):
    rng = np.random.default_rng(m * n)
    inputs = [rng.standard_normal((members, *shape)) for shape in [(m, n), (m,), (n,)]]
    found = alone.run(Algebra(), tuple(each.astype(dtype) for each in inputs), 1, **options)
    tolerance = 3e3 * np.finfo(dtype).eps
    for k, own in enumerate(zip(*inputs, strict=True)):
        for result, expected in zip(found, by_scipy(*own), strict=True):
            np.testing.assert_allclose(result[k], expected, tolerance, tolerance)


# The sizes lie on both sides of a panel, of a warp and of a block.
@pytest.mark.parametrize(
    ("form", "m", "n", "dtype"),
    [
        ("thread", 9, 5, "float64"),
        ("warp", 1, 1, "float64"),
        ("warp", 40, 8, "float32"),
        ("warp", 5, 33, "float64"),
        ("block", 150, 7, "float32"),
        ("block", 12, 131, "float64"),
    ],
)
def test_routines_and_loops_agree_with_scipy(form, m, n, dtype):
    check_algebra(m, n, dtype, form=form)


def test_arrays_that_do_not_fit_in_shared_memory_lie_in_the_workspace():
    check_algebra(40, 35, form="block", limits=Limits(1, shared_bytes=4096))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS[1:])
def test_no_two_threads_race_in_a_routine(form, real_threads):
    check_algebra(37, 41, members=1, form=form, launcher=real_threads)


@pytest.mark.slow
def test_no_two_threads_race_in_a_solve(real_threads):
    """The singular member takes the rare branches, and one block takes the members in turn."""
    problem, expected = planted(0, (3,))
    problem = problem.replace(P=problem.P * np.array([1, 0, 1])[:, None, None])
    with alone.in_place_of_numpy(form="warp", launcher=real_threads, budget=0):
        solution = qpx.solve(problem, fuse=True, method="active-set", time_limit=1e3)
    assert solution.solved.all()
    expected["x"][1] = peer_solution(member(problem, 1))
    np.testing.assert_allclose(solution.x, expected["x"], atol=1e-6)


@pytest.mark.slow
def test_removing_a_barrier_is_seen_as_a_race(real_threads):
    """Even among the lanes of one warp, and although shuffles lie in between."""

    def twice(backend, x, M):
        y = backend.matvec(M, x)
        return (backend.vecmat(y / backend.xp.sum(y, axis=-1), M),)

    def without(number, launch, arrays):
        head, body = launch.source.split("BEGIN(job);")
        numbers = count()
        body = re.sub(r"barrier\(\)", lambda _: f"if (kept({next(numbers)})) barrier()", body)
        kept = '#include <stdlib.h>\n#define kept(k) (atoi(getenv("REMOVED")) != k)\n'
        barriers.append(next(numbers))
        source = f"{kept}{head}BEGIN(job);{body}"
        real_threads(launch._replace(source=source), arrays, REMOVED=str(number))

    rng, barriers = np.random.default_rng(0), []
    inputs = rng.random((2, 6)), rng.random((2, 9, 6))
    attempt = partial(alone.run, Function(twice), inputs, 1, form="warp", budget=0)
    (found,) = attempt(launcher=partial(without, -1))
    y = np.matvec(inputs[1], inputs[0])
    np.testing.assert_allclose(found, np.vecmat(y / y.sum(axis=-1, keepdims=True), inputs[1]))
    # The first and the last guard the next member and a later stage's outputs, and are spare here.
    assert barriers[0] == 5
    for number in (1, 2, 3):
        with pytest.raises(alone.Race):
            attempt(launcher=partial(without, number))


@pytest.mark.slow
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="the references need long double")
def test_an_ordinary_model_is_right_in_x_and_in_both_derivatives():
    case = Case("unit_commitment", 10, "bounds", "dense", "float64")
    with alone.in_place_of_numpy(form="block") as programs:
        result = run(case, fuse=True)
    assert len(programs) >= 3
    assert judge(case, result).passed and result.jvp is not None


@pytest.mark.slow
@pytest.mark.parametrize("form", ["thread", "warp"])
def test_members_that_have_not_begun_are_skipped_once_the_time_is_up(form):
    """A member that has begun takes one step before it looks at the clock."""
    problem, _ = planted(0, (3,))
    with alone.in_place_of_numpy(form=form):
        late, on_time = (
            qpx.solve(problem, fuse=True, method="active-set", time_limit=limit)
            for limit in (1e-9, 1e3)
        )
    assert on_time.solved.all()
    assert (late.status[1:] == qpx.Status.TIME_LIMIT).all() and not late.iterations[1:].any()
    assert late.iterations[0] > 0


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("nvidia"), reason="NVRTC is not installed")
def test_nvidias_compiler_makes_machine_code_of_every_form():
    """In a process of its own, since the stand-in may have taken NVRTC's name in this one."""
    script = """
        import numpy as np
        from benchmarks.gpu_resources import DEVICES, plan_of, resources
        from benchmarks.workloads import random
        from qpx_backends.fused.cuda.forms import FORMS
        from qpx_backends.fused.cuda.plan import Plan
        from qpx_backends.fused.signature import Signature
        from tests.backends.fused.test_gpu_forms import Algebra

        inputs = np.ones((2, 9, 5)), np.ones((2, 9)), np.ones((2, 5))
        for architecture, dtype in [(80, "float32"), (90, "float64")]:
            signature, limits = Signature.of(Algebra(), inputs, 1, dtype), DEVICES[architecture]
            for form in FORMS:
                (launch,) = Plan.of(signature, [(2,)] * 3, limits, 2**30, form).launches
                assert resources(launch.source, architecture).image[1:4] == b"ELF"
        plan = plan_of(random(6, 12, 2), DEVICES[80], method="active-set")
        found = resources(plan.launches[-1].source, 80)
        assert plan.form == "warp" and found.registers <= 128 and found.spilled_bytes < 256
    """
    processes.run(script)


# Plans


def copying(entries):
    return Signature.of(Function(negated), (np.ones((2, entries)),), 1, "float64")


def negated(backend, x):
    return (-x,)


@pytest.mark.parametrize(
    ("entries", "members", "threads_of_a_member"),
    [
        (forms.MOST_FOR_A_THREAD, 128 * 80, 1),
        (forms.MOST_FOR_A_THREAD, 128 * 80 - 1, 32),
        (forms.MOST_FOR_A_THREAD + 1, 10**6, 32),
        (forms.MOST_FOR_A_WARP, 1, 32),
        (forms.MOST_FOR_A_WARP + 1, 1, 128),
        (forms.MOST_FOR_FOUR_WARPS, 1, 128),
        (forms.MOST_FOR_FOUR_WARPS + 1, 1, 256),
    ],
)
def test_shapes_choose_the_form(entries, members, threads_of_a_member):
    form = form_of(copying(entries), members, Limits(multiprocessors=80))
    assert form.threads // form.members == threads_of_a_member


@pytest.mark.parametrize("form", FORMS)
def test_only_a_long_batch_is_split(form):
    signature, limits = copying(2**14), Limits(multiprocessors=1)
    plan = Plan.of(signature, [(3000,)], limits, 2**40, form)
    ranges = [struct.unpack_from("2Q", launch.numbers) for launch in plan.launches]
    assert len(ranges) > 1 and (ranges[0][0], ranges[-1][1]) == (0, 3000)
    assert all(one[1] == other[0] for one, other in pairwise(ranges))
    assert len(Plan.of(signature, [(8,)], limits, 2**40, form).launches) == 1


@pytest.mark.parametrize("form", FORMS)
def test_launches_of_a_split_batch_write_their_own_members(form, monkeypatch):
    monkeypatch.setattr("qpx_backends.fused.cuda.plan._WORK_OF_A_LAUNCH", 0)
    x, seen = np.random.default_rng(0).random((70, 5)), []

    def launcher(launch, arrays):
        seen.append(launch)
        alone.in_turns(launch, arrays)

    (found,) = alone.run(Function(negated), (x,), 1, launcher, form=form, budget=0)
    assert len(seen) > 1
    np.testing.assert_array_equal(found, -x)


def test_the_workspace_follows_the_budget_and_has_no_other_cap():
    plan = partial(Plan.of, copying(2**14), [(10**5,)], Limits(), form="thread")
    assert plan(2**40).workspace_bytes > 2**32
    assert 2**29 < plan(2**30).workspace_bytes <= 2**30 + 256
