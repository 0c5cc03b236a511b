"""All that can be checked of the GPU paths without a device."""

import re
from collections import Counter

import jax
import numpy as np
import pytest
from array_api_strict._array_object import Array as StrictArray

import qpx
from qpx_backends.tree import tree_map
from tests.paths import PATHS
from tests.problems import planted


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
