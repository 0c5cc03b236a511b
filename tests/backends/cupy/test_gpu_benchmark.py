"""`python -m benchmarks.gpu`, which is also the test of sparse derivatives on every GPU path."""

import re
from functools import partial
from importlib.util import find_spec

import pytest

from benchmarks import gpu
from qpx_backends.fused.cuda.forms import FORMS
from tests import cuda_stand_in

pytestmark = pytest.mark.slow
ROW = r"\| (\w+, [\w ]+) \| ([a-z+]*) ?\|.*\| ok \|"  # a path that passed, and its form


def test_every_path_agrees_with_the_cpu(capsys, monkeypatch):
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    gpu.main([])
    output = capsys.readouterr().out
    dense, sparse = (dict(re.findall(ROW, table)) for table in output.split("sparse chain"))
    libraries = ["CuPy", "JAX", *["torch"] * bool(find_spec("torch"))]
    for forms in (dense, sparse):
        assert all(forms[name] for name in ["CuPy, graph", *(f"{x}, default" for x in libraries)])
        assert not forms["CuPy, array path"]
    assert [dense[f"CuPy, {form}"] for form in FORMS] == list(FORMS)
    assert "stand-in" in output
    assert "µs" not in output


@pytest.mark.parametrize("fault", ["x", "gradient"])
def test_a_wrong_answer_fails_the_check(cupy, fault):
    right = partial(gpu.ours, gpu.cupy_library("cuda"), True)

    def wrong(problem):
        solve, gradient = right(problem)
        if fault == "x":
            return right(problem.replace(q=problem.q + 1e-3))[0], gradient
        return solve, lambda: gradient() * float("nan")

    _, problem = next(gpu.problems(5))
    paths = {"right": right, "wrong": wrong}
    rows, agree = gpu.measure(problem, "float64", paths, lambda _: {}, timed=True)
    assert not agree
    assert [row["check"] for row in rows.values()] == ["ok", "FAILED"]
    assert float(rows["right"]["with its gradient"].replace(",", "")) > 0
