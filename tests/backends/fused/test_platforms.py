"""Kernels under Clang, on aarch64 and on Windows. QPX_TEST_EVERY_FORM=1 runs each form on each."""

import os
import platform
import shutil
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import qpx
from qpx.engine.options import parse
from qpx.solving import locate, prepare
from qpx_backends import Mode, registry
from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.headers import header
from qpx_backends.fused.render.cpu import cpu_source
from qpx_backends.fused.signature import Signature
from qpx_backends.sparse import compiled
from qpx_backends.tree import tree_map
from tests.backends.fused.targets import APPLE, TARGETS, ZIG, Machine
from tests.problems import planted

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs Linux on x86-64"
    ),
]
# A sparse kernel is always for any shape.
FORMS = [*map("-".join, product(["any", "fixed", "sparse"], ["batch", "one"], ["64", "32"]))]
CASES = [("aarch64-gcc", "any-one-64"), ("aarch64-gcc", "sparse-batch-32")]
CASES += [("windows", "any-batch-64")]
if os.environ.get("QPX_TEST_EVERY_FORM"):
    CASES = list(product(TARGETS, FORMS))


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    made = {}

    def machine(name):
        if name not in made:
            TARGETS[name].require()
            made[name] = Machine(TARGETS[name], tmp_path_factory.mktemp(name))
        return made[name]

    yield machine
    for each in made.values():
        each.close()


def prepared(form, n):
    """A program, its inputs, and the planted x. The first member of a batch is infeasible."""
    shape, members, bits = form.split("-")
    problem, expected = planted(n, (203,) if members == "batch" else (1,), n=n, m=n + 3, p=2)
    if members == "batch":
        problem.G[0, 1], problem.h[0, 1] = problem.G[0, 0], problem.h_lower[0, 0] - 1
        problem.h_lower[0, 1] = -np.inf
    problem = tree_map(lambda part: part.astype(f"float{bits}"), problem)
    sparse = shape == "sparse"
    method = "interior-point" if sparse else "active-set"
    options = parse({"sparse": sparse, "method": method, "time_limit": 500})
    execution, inputs = prepare(problem, options, locate(problem, options))
    return execution.program, inputs, expected["x"]


@pytest.mark.parametrize(("target", "form"), CASES)
def test_results_are_the_planted_ones_and_those_of_this_machine(machines, target, form):
    any_shape, first = "fixed" not in form, int("batch" in form)
    tolerance = 1e-6 if form.endswith("64") else 1e-2
    for n in (3, 9, 21) if any_shape else (9,):
        program, inputs, x = prepared(form, n)
        there = machines(target).run(program, inputs, 1, any_shape=any_shape).solution
        here = registry.get("numpy").run(program, inputs, 1, Mode(None)).solution
        assert (there.status[:first] == qpx.Status.PRIMAL_INFEASIBLE).all()
        assert (there.status[first:] == qpx.Status.SOLVED).all()
        np.testing.assert_array_equal(there.status, here.status)
        np.testing.assert_allclose(there.x[first:], x[first:], atol=tolerance)
        np.testing.assert_allclose(there.x[first:], here.x[first:], atol=tolerance)


def test_kernels_build_for_apple_silicon(tmp_path):
    APPLE.require()
    sources = [header("cpu/pool.c"), header("cpu/call.h") + header("cpu/python.c")]
    for form in FORMS if os.environ.get("QPX_TEST_EVERY_FORM") else ["any-one-64"]:
        program, inputs, _ = prepared(form, 9)
        signature = Signature.of(program, inputs, 1, f"float{form[-2:]}")
        recipe = signature.recipe(any_shape="fixed" not in form, within=signature.single)
        sources.append(cpu_source(recipe, 0, APPLE.vector_bytes))
    for k, source in enumerate(sources):
        library = APPLE.build(source, tmp_path, f"library{k}").read_bytes()
        assert library.startswith(bytes.fromhex("cffaedfe0c000001"))  # Mach-O for arm64


def test_what_the_driver_does_not_load_links_for_windows(tmp_path):
    """The ways in from Python and from XLA, and the sparse analysis."""
    if not shutil.which(ZIG):
        pytest.skip(f"{ZIG} is not installed")
    windows = TARGETS["windows"]
    windows = replace(windows, compiler=(*windows.compiler, "-O1"))
    sources = {"qpx_xla_state": kernels.runtime_sources()[1], "count_columns": compiled.source()}
    for k, (export, source) in enumerate(sources.items()):
        assert export.encode() in windows.build(source, tmp_path, f"library{k}").read_bytes()
