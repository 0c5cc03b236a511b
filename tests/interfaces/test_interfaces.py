"""CVXPY and qpsolvers, through the real libraries."""

import copy
import pickle
import subprocess
import sys
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse
from cvxpy.tests import solver_test_helpers as standard
from cvxpy.tests import test_qp_solvers as cvxpy_qps

import qpx
from qpx.interfaces.cvxpy import QPX
from tests import processes
from tests.problems import planted

STANDARD = [
    *(f"LPs.test_lp_{name}" for name in [*range(7), "bound_attr"]),
    *(f"QPs.test_qp_{name}" for name in ["0", "bound_attr", "parameter_update"]),
    *(f"InfeasibleProblems.test_lp_{kind}_constraints" for kind in ["ineq", "eq"]),
]
# Those that CVXPY runs on each of its own QP solvers.
MODELS = """quad_over_lin power power_matrix square_affine quad_form affine_problem maximize_problem
    abs quad_form_coeff quad_form_bound regression_1 regression_2 rep_quad_form control
    sparse_system smooth_ridge huber_small huber equivalent_forms_1 equivalent_forms_2
    equivalent_forms_3"""


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpy_standard_tests(name):
    group, test = f"StandardTest{name}".split(".")
    if not hasattr(getattr(standard, group, None), test):
        pytest.skip(f"CVXPY {cp.__version__} does not have this test")
    getattr(getattr(standard, group), test)(solver=QPX(fuse=False))


@pytest.mark.parametrize("name", MODELS.split())
def test_cvxpy_qp_models(name):
    case = cvxpy_qps.TestQp()
    case.setUp()
    getattr(case, name)(QPX(fuse=False))


def _portfolio():
    rng = np.random.default_rng(0)
    w, gain = cp.Variable(6), cp.Parameter(6, value=rng.random(6))
    risk = cp.quad_form(w, np.cov(rng.standard_normal((6, 20))))
    return cp.Problem(cp.Maximize(gain @ w - risk + 2), [cp.sum(w) == 1, w >= 0, w <= 0.25])


def test_cvxpy_values_and_duals_match_clarabel():
    ours, theirs = _portfolio(), _portfolio()
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    assert ours.solve(solver=QPX(fuse=False)) == pytest.approx(
        theirs.solve(cp.CLARABEL, **tight), abs=1e-9
    )
    for mine, peer in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, peer.dual_value, atol=1e-7)
    assert ours.solver_stats.solver_name == "QPX" and ours.solver_stats.extra_stats.solved


def test_cvxpy_warm_start_saves_iterations():
    problem, counts = _portfolio(), []
    for warm in (False, True, False):
        problem.solve(solver=QPX(fuse=False), warm_start=warm)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] < counts[0] == counts[2]


def test_cvxpy_options(capsys):
    problem = _portfolio()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=QPX(method="interior-point", max_iter=50, fuse=False), max_iter=1)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 1
    for method in ("active-set", "interior-point"):
        problem.solve(solver=QPX(method=method), verbose=True)
        assert f"qpx: {method}" in capsys.readouterr().out
    with pytest.raises(TypeError, match="Did you mean 'max_iter'"):
        problem.solve(solver=QPX(), max_iters=5)


def test_cvxpy_failures_say_why():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="NONCONVEX"):
        saddle = cp.quad_form(x, cp.psd_wrap(np.diag([1.0, -1.0])))
        cp.Problem(cp.Minimize(saddle), [x >= 0]).solve(solver=QPX(fuse=False))
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=QPX())


def test_cvxpy_time_limit():
    problem = _portfolio()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=QPX(method="interior-point", fuse=False), time_limit=1e-9)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats.status == qpx.Status.TIME_LIMIT


def test_cvxpy_takes_the_registered_name(monkeypatch):
    imported_earlier = SimpleNamespace(INSTALLED_SOLVERS=cp.installed_solvers())
    monkeypatch.setitem(sys.modules, "skfolio.optimization.convex._base", imported_earlier)
    qpx.interfaces.cvxpy.register(max_iter=1)
    qpx.interfaces.cvxpy.register(fuse=False)
    assert (
        cp.installed_solvers().count("QPX") == imported_earlier.INSTALLED_SOLVERS.count("QPX") == 1
    )
    ours, theirs = _portfolio(), _portfolio()
    assert ours.solve(solver="QPX") == pytest.approx(theirs.solve(), abs=1e-4)
    assert ours.solver_stats.solver_name == "QPX" != theirs.solver_stats.solver_name
    with pytest.raises(TypeError, match="max_iter"):
        qpx.interfaces.cvxpy.register(max_iters=1)


@pytest.mark.slow
def test_the_name_registers_a_process_that_unpickles_it():
    name = qpx.interfaces.cvxpy.register(fuse=False, max_iter=0)
    assert name == "QPX" and isinstance(name, str)
    script = """
        import pickle, sys, warnings, cvxpy as cp
        x = cp.Variable(2)
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, x[0] >= 2 * x[1]])
        warnings.simplefilter("ignore")
        problem.solve(solver=pickle.loads(bytes.fromhex(sys.argv[1])))
        print(problem.solver_stats.solver_name, problem.status)
    """
    assert processes.run(script, pickle.dumps(name).hex()) == "QPX user_limit\n"
    qpx.interfaces.cvxpy.register(fuse=False)
    problem = _portfolio()
    problem.solve(solver=copy.deepcopy(name))  # as scikit-learn's `clone` does
    assert problem.status == cp.OPTIMAL


@pytest.mark.slow
def test_sparse_problems_too_large_to_be_dense(registered):
    """Isotonic regression of a falling sequence gives its mean."""
    n = 20_000
    x, falling = cp.Variable(n), np.linspace(1, 0, n)
    cp.Problem(cp.Minimize(cp.sum_squares(x - falling)), [cp.diff(x) >= 0]).solve(solver=QPX())
    np.testing.assert_allclose(x.value, 0.5, atol=1e-5)
    P = scipy.sparse.identity(n, format="csc")
    found = qpsolvers.solve_qp(P, -falling, P[:-1] - P[1:], np.zeros(n - 1), solver="qpx")
    np.testing.assert_allclose(found, 0.5, atol=1e-5)


@pytest.fixture
def registered():
    qpx.interfaces.qpsolvers.register()
    qpx.interfaces.qpsolvers.register()
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers, qpsolvers.sparse_solvers):
        assert names.count("qpx") == 1


@pytest.mark.parametrize("matrix", [np.asarray, scipy.sparse.csc_matrix])
def test_qpsolvers_gets_the_planted_solution(registered, matrix):
    given, answer = planted(1)
    G, h = np.concatenate([given.G, -given.G]), np.concatenate([given.h, -given.h_lower])
    problem = qpsolvers.Problem(
        matrix(given.P), given.q, matrix(G), h, matrix(given.A), given.b, given.lb, given.ub
    )
    solution = qpsolvers.solve_problem(problem, solver="qpx", fuse=False)
    assert solution.found and solution.is_optimal(1e-8)
    answer["z"] = np.concatenate([answer["z"], -answer["z"]]).clip(0)
    for name, expected in answer.items():
        np.testing.assert_allclose(getattr(solution, name), expected, atol=1e-8)
    np.testing.assert_allclose(qpx.solve(problem, fuse=False).x, answer["x"], atol=1e-8)


def test_qpsolvers_failures_options_and_least_squares(registered):
    P, q, one = np.eye(2), np.array([1.0, -3]), np.ones(2)
    ours = {"solver": "qpx", "fuse": False}
    assert qpsolvers.solve_qp(P, q, one, np.array([-1.0]), lb=0 * one, **ours) is None
    assert qpsolvers.solve_qp(P, q, lb=0 * one, ub=one, **ours, max_iter=0) is None
    late = qpsolvers.solve_problem(
        qpsolvers.Problem(P, q, lb=0 * one, ub=one), **ours, method="active-set", time_limit=1e-9
    )
    assert not late.found and late.extras["status"] is qpx.Status.TIME_LIMIT
    x = qpsolvers.solve_qp(P, q, ub=one, **ours, initvals=one, method="interior-point")
    np.testing.assert_allclose(x, [-1, 1], atol=1e-8)
    np.testing.assert_allclose(qpsolvers.solve_ls(P, q, lb=0 * one, **ours), [1, 0], atol=1e-9)


@pytest.mark.slow
def test_the_interfaces_load_only_when_named():
    code = """if True:
        import sys, qpx
        qpx.interfaces, qpx.plot, qpx.read
        assert not {"cvxpy", "qpsolvers", "matplotlib", "highspy"} & set(sys.modules)
        sys.modules["qpsolvers"] = None
        try:
            qpx.interfaces.qpsolvers
        except ImportError as error:
            print(error)
        print(qpx.interfaces.cvxpy.QPX().name())"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "pip install qpsolvers" in run.stdout and "QPX" in run.stdout


@pytest.mark.slow
def test_qpax_agrees_once_its_equalities_go_first():
    qpax = pytest.importorskip("qpax")
    given, _ = planted(2)
    P, q, G, h, A, b = given[:6]
    x, slack, z, y, converged, _ = qpax.solve_qp(P, q, A, b, G, h, solver_tol=1e-7)
    ours = qpx.solve(P, q, G, h, A, b)
    assert converged and ours.z.any()
    for mine, its in [(ours.x, x), (ours.y, y), (ours.z, z), (h - G @ ours.x, slack)]:
        np.testing.assert_allclose(mine, its, atol=1e-5)


@pytest.mark.slow
def test_qpths_empty_tensors_stand_for_no_equalities():
    torch = pytest.importorskip("torch")
    p, none = torch.tensor([[-2.0, 1.0]], requires_grad=True), torch.Tensor()
    x = qpx.solve(torch.eye(2), p, torch.eye(2), torch.ones(2), none, none).x
    x.sum().backward()
    np.testing.assert_allclose([x.tolist(), p.grad.tolist()], [[[1, -1]], [[0, -1]]], atol=1e-5)
