"""CUDA kernels, launched from CuPy, JAX and torch."""

import re
from contextlib import contextmanager
from importlib.util import find_spec

import jax
import numpy as np
import pytest

import qpx
from benchmarks import datasets
from benchmarks.gpu import chain
from qpx import solve
from qpx_backends import registry
from qpx_backends.fused.cuda import backend, choice, driver
from qpx_backends.fused.cuda.plan import Launch as KernelLaunch
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.jax import cuda_handler, ffi
from qpx_backends.tree import leaves, tree_map
from tests import processes
from tests.cuda_stand_in.frameworks import jax_on_it, torch_on_it, traits
from tests.cuda_stand_in.machine import Launch, machine
from tests.paths import to_numpy
from tests.problems import member, needs_data, peer_solution, planted

PROBLEM, EXPECTED = planted(0, (11,))
WEIGHTS = np.linspace(-1, 2, 5)
SOLVE, DERIVATIVE = ["qpx_start_clock", "qpx_kernel", "qpx_kernel"], ["qpx_kernel"] * 2


def loss(problem, q):
    x = solve(problem.replace(q=q)).x
    return sum(float(weight) * x[..., k].sum() for k, weight in enumerate(WEIGHTS))


@pytest.fixture(scope="module")
def gradient():
    """Of `loss` in q, by central differences."""
    steps = 1e-5 * np.eye(5)[:, None]
    up, down = (qpx.solve(PROBLEM.replace(q=PROBLEM.q + s), fuse=False).x for s in (steps, -steps))
    return ((up - down) @ WEIGHTS).T / 2e-5


def on(device, stream, *names):
    return [Launch(name, device, stream) for name in names]


@contextmanager
def without_waiting(watch):
    with watch() as log:
        yield log
    assert (log.waits, log.copies_to_host) == (0, 0)


# CuPy


@pytest.mark.slow
def test_a_solve_is_one_launch_a_stage_on_the_inputs_device_and_stream(cupy, watch, gradient):
    with cupy.cuda.Device(1):
        problem, stream = tree_map(cupy.asarray, PROBLEM), cupy.cuda.Stream()
        weights = cupy.asarray(WEIGHTS)
        stream.use()
    qpx.vjp(problem, solve(problem), {"x": weights})
    try:
        with without_waiting(watch) as log:
            solution = solve(problem)
        assert log.launches == on(1, stream.ptr, *SOLVE)
        assert log.copies_to_device == 0
        with without_waiting(watch) as log:
            found = qpx.vjp(problem, solution, {"x": weights})["q"]
        assert log.launches.count(Launch("qpx_kernel", 1, stream.ptr)) == len(DERIVATIVE)
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert cupy.cuda.Device().id == 0
    for name, expected in EXPECTED.items():
        np.testing.assert_allclose(getattr(solution, name).get(), expected, atol=1e-7)
    np.testing.assert_allclose(found.get(), gradient, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (0,), (2, 1, 3), (2, 1, 1, 2, 3)])
def test_batches_of_any_shape_with_shared_and_strided_inputs(cupy, batch):
    problem = member(PROBLEM, 0)
    q = problem.q + np.random.default_rng(0).standard_normal((*batch[:1], *[1] * len(batch[1:]), 5))
    h = problem.h + np.random.default_rng(1).random((*batch[1:], 6))
    problem = problem.replace(q=q, h=h)
    given = tree_map(cupy.asarray, problem)
    solution = to_numpy(solve(given.replace(G=given.G.T.copy().T)))
    assert solution.solved.shape == batch
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, qpx.solve(problem, fuse=False).x, atol=1e-7)


@pytest.mark.slow
def test_little_free_memory_means_fewer_threads_and_the_same_results(cupy, monkeypatch):
    P = np.where(np.arange(150)[:, None, None] % 9 == 0, 0, PROBLEM.P[0])  # for the second stage
    problem, plans = member(PROBLEM, 0).replace(P=P), []
    original = backend.launch_all
    monkeypatch.setattr(backend, "launch_all", lambda *a: (plans.append(a[0]), original(*a)))
    monkeypatch.setattr(choice, "SMALL_WORKSPACE_BYTES", 0)
    roomy = to_numpy(solve(problem, backend="cupy", dtype="float32"))
    monkeypatch.setattr(registry.get("cupy"), "free_bytes", lambda like: 0)
    cramped = to_numpy(solve(problem, backend="cupy", dtype="float32"))
    assert plans[0].launches[-1].blocks > plans[1].launches[-1].blocks == 1
    for one, other in zip(leaves(roomy), leaves(cramped), strict=True):
        np.testing.assert_array_equal(one, other)
    assert roomy.solved.all()
    np.testing.assert_allclose(roomy.x, qpx.solve(problem, fuse=False).x, atol=1e-3)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", [datasets.IK[0], datasets.MPC[0]])
def test_the_real_batches(cupy, name):
    problem = datasets.real_batch(name)
    solution = to_numpy(solve(problem, backend="cupy", method="active-set"))
    expected = qpx.solve(problem, fuse=False, method="active-set")
    np.testing.assert_array_equal(solution.status, expected.status)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-7)


@pytest.mark.slow
def test_limits_need_no_compile_and_time_is_measured_on_the_device(cupy):
    solve(PROBLEM, backend="cupy")
    compiled = driver.binary.cache_info().misses
    statuses = [
        set(solve(PROBLEM, backend="cupy", **limit).status.tolist())
        for limit in ({"time_limit": 1e-9}, {"time_limit": 300.0}, {"max_iter": 1})
    ]
    assert qpx.Status.TIME_LIMIT in statuses[0]
    assert statuses[1] == {qpx.Status.SOLVED}
    assert qpx.Status.MAX_ITERATIONS in statuses[2]
    assert driver.binary.cache_info().misses == compiled


@pytest.mark.slow
def test_each_stream_gets_its_own_copy_of_the_parameters(cupy, watch):
    problem, streams = tree_map(cupy.asarray, PROBLEM), [cupy.cuda.Stream() for _ in range(2)]
    for stream, copies in zip(streams * 2, (1, 1, 0, 0), strict=True):
        with stream, without_waiting(watch) as log:
            solve(problem)
        assert log.copies_to_device == copies


def test_a_problem_too_large_for_a_thread_is_refused(cupy):
    with pytest.raises(ValueError, match=r"fuse=True.*limit is 262144"):
        solve(np.eye(512), np.ones(512), backend="cupy", sparse=False, fuse=True)


# torch


@pytest.mark.slow
def test_torch_solves_and_differentiates_on_its_current_stream(watch, gradient):
    torch = pytest.importorskip("torch")
    problem = tree_map(torch.tensor, PROBLEM)
    problem = problem.replace(G=problem.G.mT.contiguous().mT)
    q = problem.q.requires_grad_()
    with torch_on_it(device=1) as stream, without_waiting(watch) as log:
        (found,) = torch.autograd.grad(loss(problem, q), q)
        mapped = torch.vmap(lambda q: solve(problem.replace(q=q)).x)(torch.stack([q, q]).detach())
    assert log.launches == on(1, stream, *SOLVE, *DERIVATIVE, *SOLVE)
    np.testing.assert_allclose(found, gradient, atol=1e-6)
    np.testing.assert_allclose(mapped[1], EXPECTED["x"], atol=1e-7)


def test_torchs_streams_do_not_share_a_constant(watch):
    like, host, copies = pytest.importorskip("torch").ones(1), np.arange(3), []
    for _ in range(2):
        with torch_on_it():
            copies += [registry.get("torch").constant(host, like) for _ in range(2)]
    assert copies[0] is copies[1] is not copies[2] is copies[3]


# JAX


@pytest.mark.slow
def test_jax_solves_and_differentiates_under_jit_and_vmap(watch, gradient):
    with jax_on_it() as streams, without_waiting(watch) as log:
        x = np.asarray(jax.jit(jax.vmap(solve))(PROBLEM).x)
        found = np.asarray(jax.jit(jax.vmap(jax.grad(loss, 1)))(PROBLEM, PROBLEM.q))
    assert log.launches == on(0, streams[0], *SOLVE, *SOLVE, *DERIVATIVE)
    np.testing.assert_allclose(x, EXPECTED["x"], atol=1e-7)
    np.testing.assert_allclose(found, gradient, atol=1e-6)


@pytest.mark.slow
def test_each_of_jaxs_devices_launches_for_its_own_shard(watch):
    script = """
        import jax, numpy as np, qpx
        from jax.sharding import AxisType, NamedSharding, PartitionSpec
        from tests import cuda_stand_in
        from tests.cuda_stand_in.frameworks import jax_on_it
        from tests.problems import planted

        jax.config.update("jax_enable_x64", True)
        problem, expected = planted(0, (12,))
        solve = lambda problem: qpx.solve(problem).x
        with cuda_stand_in.plugged_in(), jax_on_it(), cuda_stand_in.watch() as log:
            jax.jit(solve).lower(problem)
        assert {launch.device for launch in log.launches} == {0, 1}  # each one's self-check
        for kind in (AxisType.Auto, AxisType.Explicit, "shard_map"):
            mesh = jax.make_mesh((2,), ("b",), (AxisType.Auto if kind == "shard_map" else kind,))
            split = PartitionSpec("b")
            by_hand = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
            given = jax.device_put(problem, NamedSharding(mesh, split))
            with cuda_stand_in.plugged_in(), jax_on_it() as streams, cuda_stand_in.watch() as log:
                x = jax.jit(by_hand if kind == "shard_map" else solve)(given).block_until_ready()
            places = sorted(launch[1:] for launch in log.launches)
            assert places == [(k, streams[k]) for k in (0, 0, 0, 1, 1, 1)]
            assert [shard.data.shape for shard in x.addressable_shards] == [(6, 5)] * 2
            np.testing.assert_allclose(x, expected["x"], atol=1e-7)
    """
    processes.run(script, JAX_NUM_CPU_DEVICES=2)


@pytest.mark.slow
@pytest.mark.parametrize("fuse", [True, None])
def test_what_jax_lowers_to_for_a_cuda_device_that_is_not_there(fuse):
    function = jax.grad(lambda q: qpx.solve(PROBLEM.replace(q=q), fuse=fuse).x.sum())
    text = jax.jit(function).trace(PROBLEM.q).lower(lowering_platforms=("cuda",)).as_text()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert sum(name.startswith("qpx_cuda") for name in targets) == (2 if fuse else 0)
    assert not [name for name in targets if "callback" in name]
    assert ("stablehlo.while" in text) == (not fuse)


@pytest.mark.slow
@pytest.mark.parametrize("has_compiler", [True, False])
def test_jax_launches_with_no_python_if_there_is_a_c_compiler(watch, monkeypatch, has_compiler):
    calls, original = [], cuda_handler.launch_all
    monkeypatch.setattr(cuda_handler, "launch_all", lambda *a: (calls.append(a), original(*a)))
    if not has_compiler:
        monkeypatch.setenv("CC", "no-such-compiler")
        monkeypatch.setattr(cuda_handler, "_library", cuda_handler._library.__wrapped__)
    with jax_on_it():
        lowered = jax.jit(solve).lower(PROBLEM)
        np.testing.assert_allclose(lowered.compile()(PROBLEM).x, EXPECTED["x"], atol=1e-7)
    assert len(calls) == (not has_compiler)
    (name,) = re.findall(r"custom_call @(qpx\w+)", lowered.as_text())
    assert traits[name] == 1  # XLA may put it in a CUDA graph, as the stand-in has done


@pytest.mark.slow
def test_a_launch_that_fails_under_jax_reaches_the_caller(watch, monkeypatch):
    with jax_on_it():
        compiled = jax.jit(solve).lower(PROBLEM).compile()
        monkeypatch.setattr(machine, "launch", lambda *_: 1 / 0)
        with pytest.raises(jax.errors.JaxRuntimeError, match=r"qpx: a launch failed.*error 1"):
            compiled(PROBLEM).x.block_until_ready()


def test_a_handler_reaches_xlas_stream_and_its_errors_reach_the_caller():
    ffi.register("asks_for_a_stream", ffi.Frame.stream, "cpu")
    call = jax.ffi.ffi_call("asks_for_a_stream", jax.ShapeDtypeStruct((1,), np.float32))
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"qpx:.*Stream_Get.*GPU context"):
        call(jax.device_put(np.ones(1), jax.devices("cpu")[0])).block_until_ready()


# Sparse problems


@pytest.mark.slow
def test_one_sparse_kernel_serves_every_pattern(cupy, watch):
    compiled = []
    for n in (24, 37):
        problem = chain(n, 5)
        with without_waiting(watch) as log:
            solution = solve(problem, backend="cupy", sparse=True)
        assert {each.name for each in log.launches} >= {"qpx_kernel"}
        assert not {"gemm", "potrf"} & {each.name for each in log.launches}
        dense = problem.replace(P=problem.P.to_dense(), G=problem.G.to_dense())
        expected = [peer_solution(member(dense, k)) for k in range(5)]
        np.testing.assert_allclose(solution.x.get(), expected, atol=1e-6)
        compiled.append(driver.binary.cache_info().misses)
    assert compiled[0] == compiled[1]


# The compiler


def test_a_plan_that_needs_less_shared_memory_takes_none_from_another(watch):
    source = 'extern "C" __global__ void qpx_idle(long long unused) {}'
    for kib in (96, 50, 96):
        plan = Plan("block", (KernelLaunch(source, "qpx_idle", 1, 32, kib * 1024, b""),), 0)
        with watch() as log:
            backend.launch_all(plan, driver.Stream(0, 0), [0])
        assert log.launches == on(0, 0, "qpx_idle")


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("nvidia"), reason="NVRTC is not installed")
def test_nvidias_own_compiler_takes_the_sparse_kernels():
    """In a process of its own, since the stand-in has taken NVRTC's name in this one."""
    script = """
        import jax, numpy as np, pytest, qpx
        from benchmarks.gpu import chain
        from qpx_backends.fused.cuda import driver
        from qpx_backends.jax import cuda_handler
        from qpx_backends.tree import tree_map

        jax.config.update("jax_enable_x64", True)
        sources, call = [], cuda_handler.custom_call
        kernels = lambda plan: dict.fromkeys(each.source for each in plan.launches)
        cuda_handler.custom_call = lambda *a: (sources.extend(kernels(a[0])), call(*a))[1]

        def build(capability, transform, problem, **options):
            sources.clear()
            loss = lambda q: qpx.solve(problem.replace(q=q), fuse=True, **options).x.sum()
            jax.jit(transform(loss)).trace(problem.q).lower(lowering_platforms=("cuda",))
            images = [driver.binary(source, capability) for source in sources]
            assert min(map(len, images)) > 10_000
            return images

        # PTX, as for a device that is newer than NVRTC, takes half the time.
        sparse = build(999, jax.grad, tree_map(np.float32, chain(24, 3)), sparse=True)
        assert len(sparse) > 1
        assert all(b".target" in image and b"sparse_factor" in image for image in sparse)
        with pytest.raises(RuntimeError, match="undefined"):
            driver.binary("__global__ void f() { g(); }", 80)
        with pytest.raises(RuntimeError, match="dropped devices of compute capability 2.0"):
            driver.binary("", 20)
    """
    processes.run(script)
