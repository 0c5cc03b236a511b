"""The import rules, the public surface, and the seams for new methods and backends."""

import ast
import inspect
from dataclasses import dataclass, fields
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import array_api_compat.numpy
import numpy as np
import pytest

import qpx
from qpx_backends import registry
from tests import processes
from tests.paths import PATHS

ROOT = Path(__file__).parents[1]
ARRAY_LIBRARIES = {"numpy", "scipy", "jax", "cupy", "cupyx", "torch", "array_api_compat"}
PEERS = {"daqp", "piqp", "qpax", "moreau", "proxsuite", "clarabel", "osqp"}
MATHEMATICS = [
    "methods",
    "optimality",
    "numerics",
    "algebra",
    "bounds",
    "derivatives",
    "engine/driver.py",
]


def trees(*paths):
    files = [file for path in paths for file in [path, *path.rglob("*.py")] if file.is_file()]
    assert len(files) >= len(paths)
    return [(file.name, ast.parse(file.read_text(encoding="utf-8"))) for file in files]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize(
    ("paths", "forbidden"),
    [
        ([ROOT / "backends"], {"qpx"} | PEERS),
        ([ROOT / "qpx"], {"jax", "cupy", "cupyx", "torch", "tests", "benchmarks"} | PEERS),
        ([ROOT / "qpx" / part for part in MATHEMATICS], ARRAY_LIBRARIES),
    ],
)
def test_import_rules(paths, forbidden):
    for name, tree in trees(*paths):
        assert not {module.split(".")[0] for module in imports(tree)} & forbidden, name


def test_methods_name_no_backend_and_give_no_verdict():
    for name, tree in trees(ROOT / "qpx" / "methods"):
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert not texts & ARRAY_LIBRARIES, name
        assert not {"qpx.solution", "qpx.engine.driver"} & set(imports(tree)), name
        assert not any(isinstance(node, ast.While) for node in ast.walk(tree)), name


def test_only_optimality_names_a_status_on_the_way_to_a_solution():
    folders = ["engine", "methods", "numerics", "algebra", "derivatives", "bounds"]
    for name, tree in trees(*(ROOT / "qpx" / folder for folder in folders)):
        assert "Status" not in {getattr(node, "id", None) for node in ast.walk(tree)}, name


def spelled(thing):
    """A callable's parameters, with `*` before those that are keywords only."""
    parameters = inspect.signature(thing).parameters.values()
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    shown = (marks.get(each.kind, "") + each.name for each in parameters if each.name[0] != "_")
    return " ".join(shown)


def test_the_public_surface():
    """A release keeps all of this for good. Add to it on purpose, and never take from it."""
    surface = {}
    for module in (qpx, qpx.backends, qpx.methods, qpx.bounds, qpx.files, qpx.plot, qpx.interfaces):
        for name in module.__all__:
            thing = getattr(module, name)
            assert thing.__doc__, name
            has_signature = callable(thing) and thing not in (qpx.Status, qpx.Solution)
            surface[f"{module.__name__}.{name}"] = spelled(thing) if has_signature else ""
    surface["qpx.Solver.solve"] = spelled(qpx.Solver.solve)
    surface["options"] = " ".join(field.name for field in fields(qpx.engine.options.Options))
    surface["Solution fields"] = " ".join(qpx.Solution._fields)
    properties = (name for name, thing in vars(qpx.Solution).items() if type(thing) is property)
    surface["Solution properties"] = " ".join(properties)
    surface["Status values"] = " ".join(f"{status.name}={status.value}" for status in qpx.Status)
    lines = [f"{name}: {text}".strip() for name, text in surface.items()]
    assert lines == (ROOT / "tests" / "public_surface.txt").read_text().splitlines()


class Descent(NamedTuple):
    x: object
    halted: object


@dataclass(frozen=True)
class ProjectedGradient(qpx.methods.Method):
    """For problems with bounds only."""

    rate: float = 0.2
    name = "projected-gradient"

    def iteration_limit(self, n, rows):
        return 500

    def init(self, task):
        return task.qp, Descent(0 * task.qp.q, task.qp.each(False))

    def step(self, qp, state):
        x = state.x - self.rate * (qp.P_times(state.x) + qp.q)
        return state._replace(x=qp.xp.minimum(qp.xp.maximum(x, qp.lower), qp.upper))

    def point(self, qp, state):
        return qpx.methods.Point(state.x, -(qp.P_times(state.x) + qp.q))


BOX = qpx.Problem(np.diag([1.0, 2, 4]), np.array([[-1.0, -8, 8], [0, 2, -4]]), lb=-1, ub=2)
BOX_X = [[1, 2, -1], [0, -1, 1]]


@pytest.mark.parametrize(
    "name", ["numpy", "fused", "jax-jit", pytest.param("strict", marks=pytest.mark.slow)]
)
def test_a_method_from_outside_runs_everywhere_and_is_checked(name):
    solution = PATHS[name](BOX, method=ProjectedGradient())
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, BOX_X, atol=1e-4)
    assert not qpx.solve(BOX, method=ProjectedGradient(rate=0.0)).solved.any()


def test_a_backend_from_outside(monkeypatch):
    factored = []

    class Counting(qpx.backends.EagerBackend):
        def cholesky(self, matrix):
            factored.append(matrix.shape)
            return super().cholesky(matrix)

    monkeypatch.setattr(registry, "_factories", {})
    monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
    namespace = SimpleNamespace(**vars(array_api_compat.numpy))
    qpx.backends.register("toy", lambda: Counting("toy", namespace))
    np.testing.assert_allclose(qpx.solve(BOX, backend="toy").x, BOX_X, atol=1e-12)
    assert factored == [(1, 3, 3)]  # a shared P is factored once


def test_a_backend_from_an_entry_point(tmp_path):
    (tmp_path / "toy.py").write_text(
        "import array_api_strict, qpx\n"
        "def make(): return qpx.backends.EagerBackend('toy', array_api_strict)\n"
    )
    (info := tmp_path / "toy-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[qpx.backends]\ntoy = toy:make\n")
    script = """
        import sys; sys.path.append(sys.argv[1])
        import qpx
        x = qpx.solve([[2.0]], [-4.0], backend="toy").x
        print(type(x).__module__.split(".")[0], round(float(x[0]), 9))
    """
    assert processes.run(script, tmp_path) == "array_api_strict 2.0\n"
