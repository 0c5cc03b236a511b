"""The command line, as a user meets it."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import qpx
from benchmarks import datasets
from qpx.cli import main
from tests import processes
from tests.problems import needs_data

EXAMPLES = Path(__file__).parents[2] / "examples"
PRODUCTION, OVERBOOKED = EXAMPLES / "production.lp", EXAMPLES / "overbooked.lp"
PLANE, BATCH = EXAMPLES / "two_variables.json", EXAMPLES / "batch.npz"
# The point of x + y ≤ 2 that is nearest to (3, 1) is (2, 0), at a squared distance of 2.
NEAREST = """Maximize
 closeness: 6 east + 2 north - 10 + [ -2 east^2 - 2 north^2 ] / 2
Subject To
 fence: east + north <= 2
Bounds
 north free
End
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run `qpx` in an empty folder that holds nearest.lp; give its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    Path("nearest.lp").write_text(NEAREST)

    def command(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return command


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_report_is_in_the_files_own_terms(run):
    code, out, err = run("solve", "nearest.lp")
    assert (code, err) == (0, "") and out.startswith("nearest.lp: solved\n")
    for line in [r"objective +-2 \(maximised\)", r"east +2\n", "residuals +primal", "error bound"]:
        assert re.search(line, out), line


def test_json_is_one_strict_line_for_each_file(run):
    qpx.write(qpx.Problem([[1]], [np.nan]), "nan.npz")
    code, out, _ = run("solve", "nearest.lp", BATCH, "nan.npz", "--json")
    one, batch, invalid = map(strict, out.splitlines())
    assert code == 1
    assert (one["status"], one["sense"], one["variables"]) == (
        "SOLVED",
        "maximise",
        ["east", "north"],
    )
    np.testing.assert_allclose([one["objective"], *one["x"], *one["z"]], [-2, 2, 0, 2], atol=1e-9)
    assert np.linalg.norm(np.subtract(one["x"], [2, 0])) <= one["error_bound"] < 1e-4
    assert batch["status"] == ["SOLVED"] * 100 and np.shape(batch["x"]) == (100, 2)
    assert (invalid["status"], invalid["objective"], invalid["x"]) == ("INVALID_DATA", None, [None])


def test_bad_files_get_a_line_each_and_the_rest_are_solved(run):
    Path("empty.qps").touch()
    Path("folder.npz").mkdir()
    bad = ["absent.mps", "empty.qps", "folder.npz"]
    code, out, err = run("solve", *bad, OVERBOOKED, "nearest.lp")
    assert code == 2 and "nearest.lp: solved" in out and "overbooked.lp: infeasible" in out
    assert [line.split(": ")[1] for line in err.splitlines()] == bad


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "simplex"], "interior-point"),
        (["--backend", "abacus"], "numpy"),
        (["--max-iter", "-1"], "max_iter"),
        (["--output", "out.xlsx"], ".csv"),
        (["--output", "absent/out.csv"], "does not exist"),
        (["--plot", "out.doc"], ".png"),
        ([PLANE, "--output", PLANE], "overwritten"),
    ],
)
def test_bad_arguments_stop_before_any_solve(run, arguments, cause):
    code, out, err = run("solve", "nearest.lp", *arguments)
    assert (code, out) == (2, "") and cause in err


def test_options_reach_the_solver(run):
    code, out, _ = run("solve", "nearest.lp", "--sparse", "--json")
    assert code == 0 and strict(out)["x"] == pytest.approx([2, 0], abs=1e-6)
    code, out, _ = run("solve", PRODUCTION, "--method", "interior-point", "--max-iter", 1)
    assert code == 1 and "iteration limit" in out and "Raise --max-iter" in out
    code, out, _ = run("solve", PRODUCTION, "--method", "interior-point", "--time-limit", 0)
    assert code == 1 and "time limit" in out and "Raise --time-limit" in out and "chairs" in out
    assert run("solve", "nearest.lp", "--dtype", "float32", "--output", "out.npz")[0] == 0
    with np.load("out.npz") as saved:
        assert saved["x"].dtype == np.float32


@pytest.mark.parametrize("method", ["active-set", "interior-point"])
def test_an_infeasible_problem_names_only_the_constraints_that_conflict(run, method):
    code, out, _ = run("solve", OVERBOOKED, "--method", method)
    named = [line.strip() for line in out.splitlines()[2:]]
    assert code == 1 and named == [
        "labour <= 180",
        "sets >= 0",
        "order >= 18",
        "shelves >= 0 (bound)",
    ]


def test_crossed_bounds_and_unbounded_directions_are_named(run):
    Path("crossed.lp").write_text("Minimize\n a + b\nBounds\n 3 <= b <= 2\nEnd\n")
    Path("open.lp").write_text("Maximize\n a + b\nBounds\n a <= 2\nEnd\n")
    assert run("solve", "crossed.lp")[1].endswith("b >= 3 (bound)\n    b <= 2 (bound)\n")
    code, out, _ = run("solve", "open.lp")
    assert code == 1 and "unbounded" in out and out.split()[-3:] == ["direction:", "b", "1"]


@needs_data
@pytest.mark.parametrize("name", ["galenet", "itest2", "bgprtr", "woodinfe", "forest6"])
def test_a_conflict_is_infeasible_and_no_part_of_it_is(run, name):
    path = datasets.ROOT / "infeasible" / f"{name}.mps"
    model = qpx.files.read_model(path)
    problem, rows = model.problem, {}
    for names, matrix in [(model.inequalities, problem.G), (model.equalities, problem.A)]:
        rows |= dict(zip(names, () if matrix is None else matrix, strict=True))
    bounds, conflict = dict(zip(model.variables, np.eye(problem.n), strict=True)), []
    for line in strict(run("solve", path, "--json")[1])["conflict"]:
        name, relation, value, *is_bound = line.split()
        conflict.append((np.append((bounds if is_bound else rows)[name], float(value)), relation))

    def is_feasible(limits):
        signs = {"<=": [1], ">=": [-1], "=": [1, -1]}
        system = np.array([sign * row for row, relation in limits for sign in signs[relation]])
        G, h = system[:, :-1], system[:, -1]
        return linprog(np.zeros(problem.n), G, h, bounds=(None, None)).success

    assert not is_feasible(conflict)
    assert all(is_feasible(conflict[:i] + conflict[i + 1 :]) for i in range(len(conflict)))


def test_a_nonconvex_maximisation_gets_an_upper_bound(run):
    Path("far.lp").write_text("Maximize\n [ 2 a^2 ] / 2\nBounds\n -3 <= a <= 2\nEnd\n")
    flags = ["--method", "potential-reduction", "--starts", 8, "--plot", "out.png"]
    code, out, _ = run("solve", "far.lp", *flags)
    assert code == 0 and "local optimum" in out and re.search(r"objective +9 ", out)
    assert float(re.search(r"at most (\S+)", out)[1]) >= 9
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_a_batch_is_summarised(run):
    qpx.write(qpx.Problem([[1]], [0], [[1]], [[3], [2], [0]], lb=1), "three.npz")
    code, out, _ = run("solve", "three.npz")
    assert code == 1 and "2 of 3 solved" in out and "1 infeasible, the first at [2]" in out
    assert "G[0] <= 0" in out and "x[0] >= 1" in out and "0.5 to 0.5" in out


@pytest.mark.parametrize("files", [["nearest.lp"], ["nearest.lp", BATCH]])
def test_saved_results_match_the_printed_ones(run, files):
    printed = [strict(line) for line in run("solve", *files, "--json")[1].splitlines()]
    for ending in ("JSON", "npz", "csv"):
        assert run("solve", *files, "--output", f"out.{ending}")[0] == 0
    assert strict(Path("out.JSON").read_text()) == (printed if files[1:] else printed[0])
    with np.load("out.npz") as saved:
        for name in ("x", "objective", "status", "variables"):
            assert saved[f"1/{name}" if files[1:] else name].tolist() == printed[-1][name]
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    values = np.concatenate([np.ravel(each["x"]) for each in printed])
    assert [float(row["value"]) for row in rows] == values.tolist()
    assert (rows[0]["file"], rows[0]["variable"]) == ("nearest.lp", "east")


def test_names_stay_text(run):
    names = ["=1+1", "@SUM(A1)", "-x", "007", "1E5", "SEPT2", "TRUE", "a,b", "é\x1b[2J", "$\\x$"]
    columns = "".join(f" {name} cost 1\n" for name in names)
    Path("names.mps").write_text(f"ROWS\n N cost\nCOLUMNS\n{columns}ENDATA\n", "utf-8")
    code, out, _ = run("solve", "names.mps", "--output", "out.csv")
    assert code == 0 and "\x1b" not in out
    rows = csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())
    expected = [*(f"'{name}" for name in names[:7]), "a,b", "é\\x1b[2J", "'$\\x$"]
    assert [row["variable"] for row in rows] == expected


def test_an_ignored_entry_is_a_warning_on_one_line(run):
    Path("typo.mps").write_text("ROWS\n N cost\nCOLUMNS\n x cost 1 cots 2\nENDATA\n")
    code, _, err = run("solve", "typo.mps")
    assert code == 0 and err.startswith('qpx: warning: typo.mps: Row name "cots"')


def test_a_triangular_P_is_warned_of_once_for_each_file(run):
    for name in ("a.npz", "b.npz"):
        qpx.write(qpx.Problem([[2, 1], [0, 2]], [1, 1]), name)
    code, _, err = run("solve", "a.npz", "b.npz")
    assert code == 0 and [line[:36] for line in err.splitlines()] == [
        f"qpx: warning: {name}: P is triangular" for name in ("a.npz", "b.npz")
    ]


@pytest.mark.slow
def test_a_picture_on_a_full_disk_is_one_line(run):
    resource = pytest.importorskip("resource")
    assert run("solve", PLANE, "--plot", "first.pdf")[0] == 0  # caches are now written
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        code, _, err = run("solve", PLANE, "--plot", "out.pdf")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, err) == (2, "qpx: out.pdf: File too large.\n")
    assert sorted(path.name for path in Path().iterdir()) == ["first.pdf", "nearest.lp"]


@pytest.mark.slow
def test_plot_draws_every_kind_of_file(run):
    qpx.write(qpx.Problem([[1]], [np.nan]), r"$\nan$.npz")
    assert run("solve", PLANE, BATCH, r"$\nan$.npz", "--plot", "out.svg")[0] == 1
    picture = Path("out.svg").read_text()
    assert picture.count("feasible set") == 1 and picture.count("duality gap") == 2


def test_plot_without_matplotlib_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = run("solve", PLANE, "--plot", "out.png")
    assert (code, out) == (2, "") and "pip install matplotlib" in err


def test_version_and_help(run):
    assert run("--version")[:2] == (0, f"qpx {qpx.__version__}\n")
    assert run()[0] == 2
    code, out, _ = run("solve", "--help")
    named = re.findall(r"examples/(\S+)", out)
    assert code == 0 and named and all((EXAMPLES / name).is_file() for name in named)


@pytest.mark.parametrize("passed", [True, False])
def test_backends_exit_with_the_checks_verdict(run, monkeypatch, passed):
    monkeypatch.setattr("qpx.cli.diagnostics.describe_backends", lambda: ["the backends"])
    monkeypatch.setattr("qpx.cli.diagnostics.check_backends", lambda: (["the check"], passed))
    assert run("backends") == (0, "the backends\n", "")
    assert run("backends", "--check") == (0 if passed else 1, "the backends\n\nthe check\n", "")


def test_a_small_file_needs_no_kernel_and_no_slow_import(tmp_path):
    script = """
        import sys
        from qpx.cli import main
        assert main(["solve", *sys.argv[1:]]) == 1
        assert not {"scipy.optimize", "matplotlib", "h5py", "jax", "torch"} & set(sys.modules)
    """
    processes.run(script, PRODUCTION, OVERBOOKED, QPX_CACHE_DIR=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_problem_too_large_to_be_dense_is_solved_and_its_conflict_named(run):
    n = 12_000
    squares = " + ".join(f"x{i}^2" for i in range(n))
    rows = "".join(f" step{i}: x{i + 1} - x{i} <= 1\n" for i in range(n - 1))
    for name, reach in [("chain.lp", 2), ("broken.lp", 4)]:
        Path(name).write_text(
            f"min\n [ {squares} ]\nst\n{rows}bounds\n x0 = 0\n x3 >= {reach}\nend"
        )
    code, out, err = run("solve", "chain.lp", "broken.lp", "--json")
    solved, broken = map(strict, out.splitlines())
    assert (code, err, solved["status"]) == (1, "", "SOLVED")
    np.testing.assert_allclose(solved["x"][:5], [0, 0, 1, 2, 0], atol=1e-3)
    steps = [f"step{i} <= 1" for i in range(3)]
    assert broken["conflict"] == [*steps, "x0 = 0 (bound)", "x3 >= 4 (bound)"]
    code, _, err = run("solve", "chain.lp", "--no-sparse")
    assert code == 2 and "too large for dense storage" in err


@pytest.mark.slow
def test_the_module_runs_on_a_terminal_that_knows_only_ascii(tmp_path, monkeypatch):
    (tmp_path / "p.lp").write_text(NEAREST.replace("east", "東"), "utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    command = [sys.executable, "-m", "qpx", "solve", tmp_path / "p.lp", OVERBOOKED]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (finished.returncode, finished.stderr) == (1, "") and r"\u6771" in finished.stdout
