"""`python -m benchmarks.gpu`, which is also the test of sparse derivatives on every GPU path."""

from functools import partial
from importlib.util import find_spec

import pytest

from benchmarks import gpu
from tests import processes

pytestmark = pytest.mark.slow


def test_every_path_agrees_with_the_cpu(watch):
    script = """
        from benchmarks.gpu import main
        from tests.cuda_stand_in import watch

        with watch() as log:
            main()
        print(sum(launch.name == "qpx_start_clock" for launch in log.launches))
    """
    output, libraries = processes.run(script), 2 + bool(find_spec("torch"))
    assert output.count("| ok |") == 2 * (libraries + 1)  # dense and sparse; CuPy has two paths
    assert int(output.split()[-1]) == 2 * 2 * libraries  # alone, and for the gradient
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
