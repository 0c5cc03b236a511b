"""Batches over several devices and processes. JAX fixes its devices at start-up."""

import re
import socket

import numpy as np
import pytest

import qpx
from tests import processes

pytestmark = pytest.mark.slow

ON_A_MESH = """
    import re, sys
    import jax, numpy as np, qpx
    from jax.sharding import AxisType, NamedSharding, PartitionSpec
    from tests.problems import planted

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    style = sys.argv[1]
    kind = AxisType.Explicit if style == "explicit" else AxisType.Auto
    mesh, split = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), PartitionSpec("batch")
    if style == "explicit":
        jax.set_mesh(mesh)
    problem, expected = planted(0, (12,))
    sharded = jax.device_put(problem, NamedSharding(mesh, split))

    for fuse in (True, False):
        def solve(problem):
            return qpx.solve(problem, fuse=fuse, method="active-set").x

        def with_gradient(problem):
            x, pull = jax.vjp(jax.vmap(solve), problem)
            return x, pull(x)[0]

        function = with_gradient
        if style == "shard_map":
            function = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
        compiled = jax.jit(function).lower(sharded).compile()
        text = compiled.as_text()
        assert not re.findall("all-gather|all-reduce|all-to-all|collective-permute", text)
        assert ('custom_call_target="qpx_' in text) == fuse
        x, gradient = compiled(sharded)
        for array in (x, *jax.tree.leaves(gradient)):
            assert [len(shard.data) for shard in array.addressable_shards] == [3] * 4
        np.testing.assert_allclose(x, expected["x"], atol=1e-9)

        # The gradient of |x|² / 2, against central differences on one device.
        step = 1e-6 * np.random.default_rng(0).standard_normal((12, 5))
        up, down = (qpx.solve(problem.replace(q=problem.q + s * step)).x ** 2 for s in (1, -1))
        change = np.vecdot(np.asarray(gradient.q), step)
        np.testing.assert_allclose(change, (up - down).sum(axis=1) / 4, atol=1e-11)

    if style != "shard_map":  # outside jit, and with matrices that every shard shares
        one = planted(0)[0]
        q = jax.device_put(np.tile(one.q, (12, 1)), NamedSharding(mesh, split))
        x = qpx.solve(jax.tree.map(jax.numpy.asarray, one).replace(q=q), method="active-set").x
        assert [len(shard.data) for shard in x.addressable_shards] == [3] * 4
        np.testing.assert_allclose(np.asarray(x)[7], planted(0)[1]["x"], atol=1e-9)
"""


@pytest.mark.parametrize("style", ["auto", "explicit", "shard_map"])
def test_a_sharded_batch_stays_sharded_with_no_collective(style):
    processes.run(ON_A_MESH, style)


def test_the_multi_host_example_in_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = (processes.ROOT / "examples" / "multi_host.py").read_text()
    hosts = [processes.start(script, address, 2, k, JAX_PLATFORMS="cpu") for k in range(2)]
    outputs = [processes.finish(host) for host in hosts]
    points = [np.random.default_rng(k).standard_normal((1024, 4), np.float32) for k in range(2)]
    x = qpx.solve(np.eye(4), -np.vstack(points), A=np.ones(4), b=1, lb=0, fuse=False).x
    for output in outputs:
        assert "2048 of 2048 solved" in output
        assert "1024 gradients" in output
        value = float(re.search(r"mean square ([\d.]+);", output)[1])
        assert value == pytest.approx((x**2).sum(axis=1).mean(), abs=1e-4)


WITHOUT_A_CALLBACK = """
    import re, sys
    import jax, numpy as np, qpx
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    jax.config.update("jax_num_cpu_devices", 4)
    events = []
    jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
    q = np.random.default_rng(0).standard_normal((12, 2), np.float32)

    def solve(q):
        return qpx.solve(np.eye(2, dtype="float32"), q, lb=0, method="active-set").x

    for count, names in [(6, "a"), (12, ("a", "b"))]:
        sharded = jax.device_put(q[:count], NamedSharding(mesh, PartitionSpec(names)))
        events.clear()
        compiled = jax.jit(solve).lower(sharded).compile()
        assert not re.findall("all-gather|all-reduce|all-to-all|collective", compiled.as_text())
        x = compiled(sharded)
        assert [len(shard.data) for shard in x.addressable_shards] == [3] * 4
        np.testing.assert_allclose(np.asarray(x), np.maximum(-q[:count], 0), atol=1e-6)
    print(any("cache_hits" in name for name in events))
    if "tpu" in sys.argv:
        P = qpx.Sparse(np.ones(2, "float32"), [0, 1], [0, 1], (2, 2))
        x = jax.jit(lambda q: qpx.solve(P, q, lb=0, sparse=True).x)(sharded)
        assert [len(shard.data) for shard in x.addressable_shards] == [3] * 4
        np.testing.assert_allclose(np.asarray(x), np.maximum(-q, 0), atol=1e-4)
        text = jax.jit(solve).trace(sharded).lower(lowering_platforms=("tpu",)).as_text()
        assert "manual_computation" in text and "CustomSPMDPartitioning" not in text
"""


def test_sharding_with_the_older_partitioner():
    processes.run(WITHOUT_A_CALLBACK, JAX_USE_SHARDY_PARTITIONER=0)


def test_sharding_a_sparse_solve_and_for_a_tpu():
    processes.run(WITHOUT_A_CALLBACK, "tpu")


def test_a_sharded_solve_is_found_in_the_cache_on_disk(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    assert [processes.run(WITHOUT_A_CALLBACK, **cache) for _ in range(2)] == ["False\n", "True\n"]
