"""Exported programs, and programs for devices that are not here."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import qpx
from qpx_backends.jax import lowering
from tests.problems import planted


def clipped(q, **options):
    return qpx.solve(np.eye(2), q, lb=0, method="active-set", **options).x


@pytest.mark.slow
def test_one_export_serves_any_batch_and_holds_no_kernel(monkeypatch):
    monkeypatch.setattr(lowering, "CHUNK_ENTRIES_ON_CPU", 32)  # four members

    def with_gradient(q, lb):
        def solve(q):
            return qpx.solve(np.eye(2), q, lb=lb, method="active-set").x

        x, pull = jax.vjp(solve, q)
        return x, pull(x)[0]

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 2"), float)
    exported = jax.export.export(jax.jit(with_gradient))(shape, shape)
    assert "custom_call @qpx_" not in exported.mlir_module()
    for count in (3, 11):
        q = np.random.default_rng(0).standard_normal((count, 2))
        x, gradient = exported.call(q, 0 * q)
        np.testing.assert_allclose(x, np.maximum(-q, 0), atol=1e-12)
        np.testing.assert_allclose(gradient, np.minimum(q, 0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_no_callback_and_no_rounded_product(platform):
    problem = jax.tree.map(np.float32, planted(0, (3,))[0])
    gradient = jax.grad(lambda problem: qpx.solve(problem).x.sum())
    text = jax.jit(gradient).trace(problem).lower(lowering_platforms=(platform,)).as_text()
    assert not re.findall(r"custom_call @(?:qpx_|lapack_|\w*callback)", text)
    products = re.findall("dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize(("gib_in_use", "members"), [(0, 2**24), (15, 2**20)])
def test_chunks_on_an_accelerator_follow_its_free_memory(gib_in_use, members, monkeypatch):
    report = {"bytes_limit": 2**34, "bytes_in_use": gib_in_use * 2**30}
    monkeypatch.setattr(
        jax, "local_devices", lambda: [SimpleNamespace(memory_stats=lambda: report)]
    )
    q = jax.ShapeDtypeStruct((2**25 + gib_in_use, 2), "float32")
    plain = partial(clipped, fuse=False)
    text = jax.jit(plain).trace(q).lower(lowering_platforms=("cuda",)).as_text()
    chunk = int(re.search(r"dynamic_slice.*sizes = \[(\d+), 2\]", text)[1])
    assert members <= chunk < 2 * members


def test_plain_xla_refuses_a_time_limit():
    with pytest.raises(ValueError, match="time_limit needs a clock"):
        jax.jit(lambda q: clipped(q, fuse=False, time_limit=1))(np.ones(2))
