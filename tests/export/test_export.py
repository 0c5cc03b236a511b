"""`qpx.export_c`: its C is compiled and run, and compared with Python's solve and a peer's."""

import re
import shutil
from functools import partial

import numpy as np
import pytest

import qpx
from benchmarks import datasets
from benchmarks.corpus import Case, Result, judge
from benchmarks.gpu import chain
from qpx import Status, cli
from qpx.export.report import measure
from tests.export.programs import (
    CORTEX_M4F,
    CORTEX_M7,
    PLAIN,
    SANITIZED,
    STRICT,
    run,
    solutions,
)
from tests.problems import member, needs_data, peer_solution, planted

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="GCC is not installed")
slow = pytest.mark.slow
PROBLEMS, EXPECTED = planted(0, (3,))
PROBLEM = member(PROBLEMS, 0)
BOX = qpx.Problem(np.array([[2.0, 1], [1, 3]]), np.array([-9.0, 1]), lb=np.zeros(2), ub=np.ones(2))


def sparse_chain():
    problem = chain(24, 1)
    return problem.replace(q=problem.q[0])


def assert_alike(found, expected, tolerance=1e-7):
    assert found.status == expected.status and found.usable == expected.usable
    is_ray = found.status == Status.DUAL_INFEASIBLE  # of which there are many
    for name in () if is_ray else ("x", "y", "z", "z_box", "objective"):
        wanted = np.ravel(getattr(expected, name))
        own = np.ravel(getattr(found, name))[: len(wanted)]
        np.testing.assert_allclose(own, wanted, tolerance, tolerance, err_msg=name)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return qpx.export_c(BOX, tmp_path_factory.mktemp("small"), method="active-set")


@slow
def test_every_part_may_vary_and_every_status_is_pythons(tmp_path):
    names = [name for name, part in PROBLEM._asdict().items() if part is not None]
    free = {"lb": -np.inf, "ub": np.inf, "h": np.inf, "h_lower": -np.inf}
    free = {k: np.full_like(getattr(PROBLEM, k), free[k]) for k in free.keys() & names}
    problems = [
        *(member(PROBLEMS, k) for k in range(3)),
        PROBLEM.replace(P=0 * PROBLEM.P),
        PROBLEM.replace(h=PROBLEM.h - 100),
        PROBLEM.replace(P=0 * PROBLEM.P, **free),
        PROBLEM.replace(P=-PROBLEM.P),
        PROBLEM.replace(q=PROBLEM.q * np.nan),
        PROBLEM.replace(G=PROBLEM.G * np.inf),
    ]
    inputs = [[getattr(each, name) for name in names] for each in problems]
    exported = qpx.export_c(PROBLEM, tmp_path, varying=names)
    *found, missing = solutions(exported, [*inputs, [None, *inputs[0][1:]]])
    for own, problem in zip(found, problems, strict=True):
        assert_alike(own, qpx.solve(problem, fuse=False))
    assert PROBLEM.q @ found[5].x < 0 and abs(PROBLEM.A @ found[5].x).max() < 1e-8
    for name, expected in EXPECTED.items():
        np.testing.assert_allclose([getattr(each, name) for each in found[:3]], expected, atol=1e-7)
    assert [Status(each.status).name for each in (*found[3:], missing)] == [
        *("SOLVED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "NONCONVEX"),
        *["INVALID_DATA"] * 3,
    ]


@slow
@pytest.mark.parametrize("method", ["active-set", "interior-point", "barrier"])
def test_warm_starts_and_the_iteration_limit(tmp_path, method):
    options = {"method": method, "max_iter": 60}
    moved = PROBLEM.replace(q=PROBLEM.q + 1e-3)
    inputs = [
        (each.q, each.h) for each in (PROBLEM, moved, PROBLEM.replace(q=PROBLEM.q * np.nan), moved)
    ]
    exported = qpx.export_c(PROBLEM, tmp_path, **options)
    first, warm, _, after_nan = solutions(exported, inputs, PLAIN, warm={1, 3})
    cold = qpx.solve(PROBLEM, fuse=False, **options)
    assert_alike(first, cold)
    assert first.iterations == cold.iterations <= exported.iteration_limit == 60
    assert warm.iterations == qpx.solve(moved, warm_start=cold, fuse=False, **options).iterations
    assert warm.iterations < first.iterations or method == "barrier"
    np.testing.assert_allclose([warm.x, after_nan.x], [peer_solution(moved)] * 2, atol=1e-6)


@slow
def test_soft_rows_with_varying_penalties_and_too_few_iterations(tmp_path):
    options = {"method": "active-set", "soft": 1.0, "max_iter": 6}
    exported = qpx.export_c(
        BOX.replace(G=np.eye(2), h=[-1, 3]), tmp_path, varying="soft", **options
    )
    light, heavy = solutions(exported, [[[8, 8]], [[100, 100]]], PLAIN)
    # By hand: the slope of x₀² - 9x₀ + 8(x₀ + 1) is 0 at 1/2.
    np.testing.assert_allclose([light.x, heavy.x], [[0.5, 0], [0, 0]], atol=1e-12)
    np.testing.assert_allclose(light.violation, [1.5, 0], atol=1e-12)
    short = qpx.export_c(PROBLEM, tmp_path, varying=(), method="active-set", max_iter=1)
    (stopped,) = solutions(short, [[]], PLAIN)
    assert (stopped.status, stopped.iterations) == (Status.MAX_ITERATIONS, 1)


@slow
@pytest.mark.parametrize("sparse", [True, False])
def test_a_sparse_matrix_varies_in_the_callers_order(tmp_path, sparse):
    """Its positions are shuffled, and each comes twice."""
    problem = sparse_chain()
    G, order = problem.G, np.random.default_rng(0).permutation(2 * len(problem.G.rows))
    rows, columns, values = (
        np.tile(each, 2)[order] for each in (G.rows, G.columns, G.values.ravel())
    )
    problem = problem.replace(G=qpx.Sparse(values / 2, rows, columns, G.shape[-2:]))
    options = {"sparse": sparse, "method": "auto" if sparse else "active-set"}
    exported = qpx.export_c(problem, tmp_path, varying=["G", "q"], **options)
    other = values * np.linspace(0.4, 0.6, len(values))
    (found,) = solutions(exported, [[other, problem.q]], SANITIZED if sparse else PLAIN)
    dense = problem.replace(P=problem.P.to_dense(), G=problem.G.with_values(other).to_dense())
    np.testing.assert_allclose(found.x, peer_solution(dense), atol=1e-6)
    assert f"({rows[0]},{columns[0]}) ({rows[1]},{columns[1]})" in exported.files[0].read_text()


@slow
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="the references need long double")
@pytest.mark.parametrize(
    "case",
    [
        Case("flux_variability", 10, "bounds", "sparse", "float64"),
        Case("trend_at_1e3", 10, "eliminated", "dense", "float32"),
    ],
    ids=str,
)
def test_ordinary_models(tmp_path, case):
    """`python -m benchmarks.corpus --solvers exported` runs them all."""
    problem = qpx.Problem(**case.parts)
    (found,) = solutions(
        qpx.export_c(problem, tmp_path, varying="q", sparse=case.sparse), [[problem.q]]
    )
    assert judge(case, Result(Status(found.status).name, found.x, found.iterations)).passed


def test_work_on_constants_is_done_at_export(tmp_path, small):
    def calls(exported):
        text = exported.files[1].read_text()
        return text[text.index("static void run(") :]

    assert "cholesky(" not in calls(small)
    assert "cholesky(" in calls(qpx.export_c(BOX, tmp_path, varying="P", method="active-set"))


@slow
@pytest.mark.parametrize(
    "compiler",
    ["gcc -std=c99 -O2", "clang -std=c99", "g++ -std=c++11 -x c++", "clang++ -std=c++20 -x c++"],
)
def test_no_warning_in_c_or_cpp(tmp_path, compiler):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"{compiler.split()[0]} is not installed")
    optimised = "-O2" in compiler  # which takes seconds for each method
    options = {"method": "active-set"} if optimised else {"sparse": True}
    exported = qpx.export_c(sparse_chain(), tmp_path, "sparse", dtype="float32", **options)
    flags = [*STRICT, "-Wdouble-promotion", "-Wvla", "-c" if optimised else "-fsyntax-only"]
    run(*compiler.split(), *flags, *exported.files[1:3], cwd=tmp_path)


def test_it_needs_no_heap_no_writable_global_and_only_the_maths_library(small, tmp_path):
    run("gcc", "-std=c99", "-fno-stack-protector", "-c", small.files[1], cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "qp.o", cwd=tmp_path).splitlines()]
    assert {kind for kind, _ in symbols} == set("TtrU")
    assert [name for kind, name in symbols if kind == "T"] == ["qp_solve"]
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memset", "sqrt"}
    includes = [line for line in small.files[1].read_text().split("\n") if "#include" in line]
    assert includes == ['#include "qp.h"', "#include <math.h>", "#include <string.h>"]
    with pytest.raises(AssertionError, match="without -ffast-math"):
        run("gcc", "-ffast-math", "-fsyntax-only", small.files[1])


@slow
def test_two_solvers_link_into_one_cpp_program_whose_threads_solve_at_once(small, tmp_path):
    other = qpx.export_c(BOX, tmp_path, "other", method="active-set", dtype="float32")
    (tmp_path / "main.cpp").write_text(f"""
        #include <thread>
        #include "{small.files[0]}"
        #include "other.h"
        static void work(double slope, int *right) {{
          for (int k = 0; k < 200; k++) {{
            qp_workspace one; qp_solution found; double q[] = {{slope, 1}}; qp_inputs given = {{q}};
            other_workspace two; other_solution narrow; float p[] = {{(float)slope, 1}};
            other_inputs same = {{p}};
            *right += qp_solve(&one, &given, 0, &found) == QP_SOLVED
                && other_solve(&two, &same, 0, &narrow) == OTHER_SOLVED
                && (int)(found.x[0] * 100 + 0.5) == -50 * slope
                && (int)(narrow.x[0] * 100 + 0.5f) == -50 * slope;
          }}
        }}
        int main() {{
          int right[2] = {{0, 0}};
          std::thread beside(work, -1.0, right);
          work(-0.5, right + 1), beside.join();
          return right[0] + right[1] != 400;
        }}""")
    run("gcc", "-c", small.files[1], other.files[1], cwd=tmp_path)
    run("g++", "-pthread", "main.cpp", "qp.o", "other.o", cwd=tmp_path)
    run(tmp_path / "a.out")


@slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")
def test_the_command_writes_what_cmake_builds_and_the_example_solves(tmp_path, capsys):
    qpx.write(BOX, tmp_path / "box.json")
    arguments = ["export", str(tmp_path / "box.json"), "--out", str(folder := tmp_path / "a" / "b")]
    assert (
        cli.main([*arguments, "--name", "box", "--varying", "q", "ub", "--method=active-set"]) == 0
    )
    printed = capsys.readouterr().out
    assert all(f"\n{label} " in printed for label in ("code", "workspace", "stack,", "iteration"))
    run("cmake", "-S", folder, "-B", tmp_path / "build", "-DCMAKE_BUILD_TYPE=Debug")
    run("cmake", "--build", tmp_path / "build")
    assert run(tmp_path / "build" / "box_example").endswith("objective -8\nx 1 0\n")
    assert cli.main([*arguments, "--name", "a-b"]) == 2
    assert "C identifier" in capsys.readouterr().err


@slow
@needs_data
@pytest.mark.parametrize(("target", "dtype"), [(CORTEX_M4F, "float32"), (CORTEX_M7, "float64")])
def test_on_a_microcontroller(tmp_path, target, dtype):
    if target.missing:
        pytest.skip(f"not installed: {', '.join(target.missing)}")
    batch = datasets.real_batch("LIPMWALK")
    problems = [member(batch, k) for k in (0, 7, 20)]
    exported = qpx.export_c(problems[0], tmp_path, method="active-set", dtype=dtype)
    inputs = [(each.q, each.h) for each in problems]
    *found, invalid = solutions(
        exported, [*inputs, (inputs[0][0] * np.nan, inputs[0][1])], target, {2}
    )
    assert [each.status for each in (*found, invalid)] == [0, 0, 0, Status.INVALID_DATA]
    tolerance = 1e-3 if dtype == "float32" else 1e-6
    np.testing.assert_allclose(
        [each.x for each in found], [*map(peer_solution, problems)], atol=tolerance
    )
    if dtype == "float32":  # on this core, all double arithmetic would be calls of a library
        run(*target.compiler, "-c", exported.files[1], cwd=tmp_path)
        assert "__aeabi_" not in run("arm-none-eabi-nm", "-u", tmp_path / "qp.o")


def test_the_report_agrees_with_the_compiler(small, tmp_path):
    texts = {path.name: path.read_text() for path in small.files}
    code, stack = measure(texts, ["gcc"])
    run("gcc", "-std=c99", "-fno-math-errno", "-c", small.files[1], cwd=tmp_path)
    assert f" .text {code} " in " ".join(run("size", "-A", "qp.o", cwd=tmp_path).split())
    assert 100 < stack < 4096
    check = f"typedef char same[sizeof(qp_workspace) == {small.workspace_bytes} ? 1 : -1];"
    run("gcc", "-fsyntax-only", "-include", small.files[0], "-xc", "-", input=check)


def test_the_same_input_gives_the_same_files_and_old_ones_are_replaced_whole(small, tmp_path):
    (tmp_path / "qp.c").write_text("old")
    with (tmp_path / "qp.c").open() as old:
        again = qpx.export_c(BOX, tmp_path, method="active-set")
        assert old.read() == "old"
    assert [path.read_bytes() for path in again.files] == [
        path.read_bytes() for path in small.files
    ]
    assert sorted(tmp_path.iterdir()) == sorted(again.files)


def test_a_solver_does_not_compile_with_the_header_of_another_export(small, tmp_path):
    other = qpx.export_c(BOX, tmp_path, method="active-set", varying=("q", "ub"))
    shutil.copy(small.files[0], other.files[0])
    with pytest.raises(AssertionError, match="are from different exports"):
        run("gcc", "-fsyntax-only", other.files[1])


def test_the_order_of_the_inputs(tmp_path):
    def inputs(problem, **options):
        header = qpx.export_c(problem, tmp_path, method="active-set", **options).files[0]
        return re.findall(r"const double \*(\w+);", header.read_text())

    assert inputs(BOX, varying=["ub", "q", "lb"]) == ["ub", "q", "lb"]
    assert inputs(BOX, varying={"ub", "q", "lb", "P"}) == ["P", "lb", "q", "ub"]
    assert inputs(BOX.replace(G=np.zeros((0, 2)), h=np.zeros(0))) == ["q"]


def test_a_file_is_no_folder(small):
    with pytest.raises(NotADirectoryError, match=r"a file, not a folder.*qp\.h"):
        qpx.export_c(BOX, small.files[0], method="active-set")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"name": name}, "C identifier")
            for name in ("", "1st", "a b", "../a", "é", "_a", "a\n")
        ),
        ({"name": "int"}, "keyword"),
        ({"name": "Math"}, "hide the system's own math.h"),
        ({"time_limit": 1}, "time_limit cannot be exported: the C has no clock"),
        ({"warm_start": np.zeros(2)}, "warm_start cannot be exported"),
        ({"verbose": True}, "verbose cannot be exported"),
        ({"backend": "numpy"}, "backend cannot be exported"),
        ({"varying": ("q", "h")}, "varying names 'h', but this problem has P, q, lb, ub"),
        ({"varying": ("q", "q")}, "twice"),
        ({"varying": "P", "sparse": True}, "must be a qpx.Sparse"),
        ({"problem": PROBLEMS}, "is a batch"),
        ({"problem": qpx.Problem(np.ones((512, 512)), np.ones(512))}, "may have 262144 entries"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_nothing_is_written(tmp_path, arguments, message):
    export = partial(qpx.export_c, problem=BOX, folder=tmp_path / "new")
    with pytest.raises(ValueError, match=message):
        export(**arguments)
    assert not (tmp_path / "new").exists()
