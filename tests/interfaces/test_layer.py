"""The CVXPY layer on NumPy, against CVXPY's own answers."""

import copy
import pickle
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from cvxpy.transforms.partial_optimize import partial_optimize

import qpx
from qpx.interfaces.cvxpy import Layer
from tests.interfaces import models
from tests.interfaces.models import MODELS, answer, layer_of, values_of

pytestmark = models.CVXPY_WARNINGS
QUICK = ("sparsemax", "trading", "control", "symmetric_variable")


def assert_agrees(problem, result, tolerance=1e-6):
    variables, duals, objective = answer(problem)
    assert result.solved
    for mine, its in zip((*result.variables, *result.duals), (*variables, *duals), strict=True):
        assert mine.shape == its.shape
        np.testing.assert_allclose(mine, its, atol=tolerance, rtol=tolerance)
    assert result.objective == pytest.approx(objective, abs=tolerance, rel=tolerance)


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", models.named(QUICK))
def test_variables_duals_and_objective_are_cvxpys(name, sparse):
    problem = MODELS[name]()
    layer = layer_of(problem, sparse=sparse, fuse=False)
    result = layer.solve(*values_of(problem))
    loaded = pickle.loads(pickle.dumps(layer))
    for called, solved in zip(loaded(*values_of(problem)), result.variables, strict=True):
        np.testing.assert_allclose(called, solved, atol=1e-12)
    assert_agrees(problem, result)


def test_any_mix_of_batched_and_shared_values():
    problem = MODELS["trading"]()
    layer, parameters = layer_of(problem, fuse=False), problem.parameters()
    rng = np.random.default_rng(1)
    values = [
        value * rng.uniform(0.8, 1.2, (*batch, *value.shape))
        for value, batch in zip(values_of(problem), [(2, 1), (), (3,), (1, 3)], strict=True)
    ]
    result = layer.solve(*values)
    assert result.status.shape == result.objective.shape == (2, 3)
    for index in np.ndindex(2, 3):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.broadcast_to(value, (2, 3, *parameter.shape))[index]
        assert_agrees(problem, member_of(result, index))


def member_of(result, index):
    variables, duals = ([array[index] for array in part] for part in result[:2])
    scalars = {name: getattr(result, name)[index] for name in ("objective", "status", "solved")}
    return result._replace(variables=variables, duals=duals, **scalars)


def test_a_parameter_outside_the_qp_still_makes_a_batch():
    x, constant = cp.Variable(2), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + constant)), [constant], [x])
    result = layer.solve([1.0, 2.0, 3.0], fuse=False)
    np.testing.assert_allclose(result.objective, [1, 2, 3])
    assert result.status.shape == (3,) and layer(np.ones(3), fuse=False)[0].shape == (3, 2)


def test_no_parameters_and_no_members():
    x, y = cp.Variable(2), cp.Parameter(2)
    (found,) = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1))), [], [x], fuse=False)()
    np.testing.assert_allclose(found, [1, 1])
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0]), [y], [x], fuse=False)
    assert layer(np.zeros((0, 2)))[0].shape == (0, 2)


@pytest.fixture
def handed(monkeypatch):
    """The parts of the last problem that a layer solved."""
    parts = {}

    def spy(problem, options, where):
        parts.update(problem._asdict(), soft=options.soft)
        return qpx.solving.prepare(problem, options, where)

    monkeypatch.setattr(qpx.interfaces.cvxpy.layer, "prepare", spy)
    return parts


def test_shared_data_stays_shared_and_added_variables_go(handed):
    x, A, b, weight = (
        cp.Variable(4),
        cp.Parameter((9, 4)),
        cp.Parameter(9),
        cp.Parameter(nonneg=True),
    )
    cost = cp.sum_squares(A @ x - b) + weight * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1])
    layer = Layer(problem, [A, b, weight], [x], method="active-set", fuse=False)
    rng = np.random.default_rng(0)
    assert layer.solve(rng.standard_normal((9, 4)), rng.standard_normal((5, 9)), 0.5).solved.all()
    shapes = {name: handed[name].shape for name in ("P", "q", "G", "soft", "ub")}
    assert shapes["P"] == (4, 4) and shapes["q"] == (5, 4) and handed["A"] is None
    assert len(shapes["G"]) == 2 and len(shapes["soft"]) == len(shapes["ub"]) == 1


def _steering(A, horizon):
    x, u, start = cp.Variable((horizon + 1, 2)), cp.Variable((horizon, 1)), cp.Parameter(2)
    start.value = [0.3, -0.2]
    constraints = [
        x[0] == start,
        x[1:] == x[:-1] @ A.T + u @ np.array([[0.0, 1]]),
        cp.abs(u) <= 0.8,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "sparse"), [(10, False), (400, True)])
def test_it_picks_dense_or_sparse(handed, horizon, sparse):
    problem = _steering(np.array([[1, 0.1], [0, 1]]), horizon)
    result = layer_of(problem, fuse=False).solve(*values_of(problem))
    assert isinstance(handed["P"], qpx.Sparse) == sparse
    assert handed["q"].shape == (3 * horizon + 2 if sparse else horizon,)
    assert_agrees(problem, result)


@pytest.mark.slow
def test_unstable_dynamics_are_condensed_without_loss():
    problem = _steering(np.array([[1.0, 0.5], [0.3, 1.6]]), 40)  # its 40th power is 2e10
    assert_agrees(problem, layer_of(problem, sparse=False, fuse=False).solve(*values_of(problem)))


def test_an_ill_conditioned_fit_is_not_squared():
    powers = np.vander(np.linspace(0, 1, 30), 10)  # its condition number is 4e6
    x, y = cp.Variable(10), cp.Parameter(30)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(powers @ x - y))), [y], [x], fuse=False)
    np.testing.assert_allclose(layer(powers @ np.ones(10))[0], 1, atol=1e-6)  # P = M'M gives 1e-3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_start_on_a_limit_up_to_rounding_is_feasible(dtype):
    problem = MODELS["control_stage_by_stage"]()
    *others, _ = values_of(problem)
    values = [np.array(value, dtype) for value in (*others, [0.1 * 6, -0.5])]  # just over 0.6
    assert layer_of(problem, fuse=False).solve(*values).solved


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependent_equalities_that_agree_up_to_rounding(dtype):
    plan, rows, columns = cp.Variable((3, 4), nonneg=True), cp.Parameter(3), cp.Parameter(4)
    margins = [cp.sum(plan, axis=1) == rows, cp.sum(plan, axis=0) == columns]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(plan - np.eye(3, 4))), margins)
    rng = np.random.default_rng(0)
    given = [rng.dirichlet(np.ones(size), 1000).astype(dtype) for size in (3, 4)]
    result = Layer(problem, [rows, columns], [plan], fuse=False).solve(*given)
    (found,), solved = result.variables, result.solved
    assert found.dtype == dtype and (result.status != qpx.Status.PRIMAL_INFEASIBLE).all()
    assert solved.mean() >= (1 if dtype == np.float64 else 0.997)  # qpx.solve's own share there
    np.testing.assert_allclose(found.sum(axis=-1)[solved], given[0][solved], atol=1e-5)
    np.testing.assert_allclose(found.sum(axis=-2)[solved], given[1][solved], atol=1e-5)


def test_float32_values_keep_their_digits(handed):
    rng = np.random.default_rng(0)
    U, _, V = np.linalg.svd(rng.standard_normal((8, 3)), full_matrices=False)
    matrix = ((U * [1, 0.03, 1e-3]) @ V).astype(np.float32)
    side = matrix @ np.ones(3, np.float32)
    x, A, b = cp.Variable(3), cp.Parameter((8, 3)), cp.Parameter(8)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x], fuse=False)
    expected = np.linalg.lstsq(matrix.astype(float), side.astype(float))[0]
    np.testing.assert_allclose(layer(matrix, side)[0], expected, atol=1e-6)
    layer(matrix, side, dtype="float32")
    assert handed["P"].dtype == np.float32


def test_a_tolerance_beyond_float32_loses_no_member_and_claims_nothing():
    problem, rng = MODELS["factor_portfolio"](), np.random.default_rng(0)
    values = [value * rng.uniform(0.9, 1.1, (60, 1)) for value in values_of(problem)]
    layer = layer_of(problem, fuse=False)
    tight = {"dtype": "float32", "eps_abs": 1e-8, "eps_rel": 1e-8}
    with pytest.warns(RuntimeWarning, match="float32 cannot reach a tolerance of 1e-08"):
        np.testing.assert_allclose(layer(*values, **tight), layer(*values), atol=1e-5)
    assert not layer.solve(*values, **tight).solved.all()


def test_limits_may_be_infinite():
    x, top, radius = cp.Variable(3), cp.Parameter(2), cp.Parameter()
    limits = [x[:2] <= top, cp.abs(x[2] + x[1]) <= radius, x[0] + x[1] >= -np.inf]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), limits)
    layer = Layer(problem, [top, radius], [x], fuse=False)
    result = layer.solve([[np.inf, 1], [1, np.inf]], [np.inf, 2])
    np.testing.assert_allclose(result.variables[0], [[2, 1, 2], [1, 1, 1]], atol=1e-9)
    np.testing.assert_allclose(result.objective, [1, 3])
    np.testing.assert_allclose(result.duals[1], [0, 2], atol=1e-9)


def test_each_member_has_its_own_verdict():
    x, gain, top = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Maximize(gain @ x), [x >= 0, 2 * x[0] - x[1] <= top, x[1] <= 1])
    layer = Layer(problem, [gain, top], [x], fuse=False)
    values = [[1, 1], [1, 1], [1, 1], [np.nan, 1]], [1, -2, np.inf, 1]
    result = layer.solve(*values)
    names = [qpx.Status(status).name for status in result.status]
    assert names == ["SOLVED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "INVALID_DATA"]
    np.testing.assert_allclose(result.objective, [2, -np.inf, np.inf, np.nan])
    with pytest.warns(RuntimeWarning, match=r"3 of 4 problems \(1 PRIMAL_INF") as caught:
        (called,) = layer(*values)
    assert caught[0].filename == __file__
    for found in (result.variables[0], called, layer(*values)[0]):  # it warns only once
        np.testing.assert_allclose(found, [[1, 1], *[[np.nan] * 2] * 3], atol=1e-8)


def test_only_solve_shows_an_unfinished_iterate():
    problem = MODELS["linear_program"]()
    layer = layer_of(problem, fuse=False, solver_args={"max_iter": 2})
    result = layer.solve(*values_of(problem))
    assert result.status == qpx.Status.MAX_ITERATIONS and np.isfinite(result.variables[0]).all()
    with pytest.warns(RuntimeWarning, match="1 MAX_ITERATIONS"):
        assert np.isnan(layer(*values_of(problem))[0]).all()
    assert layer.solve(*values_of(problem), solver_args={"max_iter": 50}).solved


def test_a_warm_start_and_a_method_without_soft_rows():
    problem = MODELS["lasso"]()
    layer, values = layer_of(problem, fuse=False), values_of(problem)
    cold = layer.solve(*values)
    assert layer.solve(*values, warm_start=cold).solution.iterations < cold.solution.iterations
    assert_agrees(problem, layer.solve(*values, method="barrier"), 1e-5)


def test_duals_among_the_variables_and_copies():
    problem = MODELS["sparsemax"]()
    wanted = [problem.constraints[1].dual_variables[0], *problem.variables()]
    layer = Layer(problem, problem.parameters(), wanted, fuse=False)
    (x,), (_, dual, _), _ = answer(problem)
    for each in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        np.testing.assert_allclose(each(*values_of(problem)), [dual, x], atol=1e-8)


def test_the_values_of_an_earlier_solve_are_left_as_they_were():
    x, X, y = cp.Variable(2), cp.Variable((2, 2), sparsity=([1, 0], [0, 1])), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.sum_squares(X @ np.ones(2) - y)))
    y.value = [1.0, 2]
    problem.solve(solver="CLARABEL")
    Layer(problem, [y], [x], fuse=False)
    np.testing.assert_allclose([x.value, *X.value_sparse.toarray()], [[1, 2], [0, 1], [2, 0]], 1e-6)


def test_the_model_is_left_as_it_was():
    x, y = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0])
    Layer(problem, [y], [x], fuse=False)([1.0, -1.0])
    assert x.value is None and y.value is None and problem.status is None


def _refused():
    x, y = cp.Variable(2, name="x"), cp.Parameter(2, name="y")
    whole, flag = cp.Variable(integer=True, name="k"), cp.Variable(2, boolean=[(0,)], name="on")
    X, S = cp.Variable((2, 2), PSD=True, name="X"), cp.Parameter((2, 2), symmetric=True, name="S")
    fit = cp.sum_squares(x - y)
    hidden = cp.Problem(cp.Minimize(cp.norm1(x - (z := cp.Variable(2)))), [z <= cp.abs(y)])
    cases = {
        r"constraint norm\(x\) <= 1 needs a cone \(second-order": (fit, cp.norm(x) <= 1),
        r"because of sum_squares\(x\)\. A QP may add": (fit, cp.sum_squares(x) <= 1),
        r"of norm\(<9×2 array> @ x - 1\)\. .* sum_squares": (fit + cp.norm(np.eye(9, 2) @ x - 1),),
        r"of square\(norm\(x / y\[0\]\)\)": (fit, cp.norm(x / y[0]) ** 2 <= 1),
        r"of square\(x\[0\]\)": (fit, cp.square(x[0]) <= x[1]),
        "spectral norm.*'fro'": (cp.norm(cp.diag(x - y)) ** 2,),
        r"objective y\[0\] \* sum_squares\(x - y\) breaks .* nonneg=True": (y[0] * fit,),
        r"not DCP: the objective y\[0\] \* norm\(x\)": (y[0] * cp.norm(x),),
        r"of quad_form\(x, S\)\. Declare .* PSD=True": (fit + cp.quad_form(x, S),),
        r"of x @ \(x - y\)\. Write a square": (fit + x @ (x - y),),
        r"of x\[\.\.\.\] @ x\[\.\.\.\]": (fit + x[[0, 1]] @ x[[1, 0]],),
        r"of \(x - 1\) @ \(x - 2\)": (fit + (x - 1) @ (x - 2),),
        r"abs\(y\) cannot be evaluated": (fit + partial_optimize(hidden, dont_opt_vars=[x]),),
        "must be positive definite": (fit + cp.matrix_frac(x, cp.Constant(-np.eye(2))),),
        r"of geo_mean\(y\)\. Compute that": (fit + cp.geo_mean(y),),
        r"constraint 1 <= square\(x\[0\]\) is not convex": (fit, cp.square(x[0]) >= 1),
        r"objective .*exp.* needs a cone \(exponential": (fit + cp.sum(cp.exp(x)),),
        "variable X needs a semidefinite cone": (fit + cp.trace(X),),
        r"needs a cone \(semidefinite": (fit, cp.diag(x) >> 0),
        "variable k is integer": (fit + whole, whole >= 0),
        "variable on is boolean": (fit + cp.sum(flag),),
        "needs integer variables": (fit, cp.FiniteSet(x, [0, 1])),
        "z is complex": (fit + cp.abs(cp.Variable(complex=True, name="z")),),
        "not DCP: the objective": (-fit,),
    }
    for message, (cost, *constraints) in cases.items():
        problem = cp.Problem(cp.Minimize(cost), constraints)
        yield pytest.param(problem, problem.parameters(), [x], ValueError, message, id=message[:30])
    problem = cp.Problem(cp.Minimize(fit))
    yield problem, [], [x], ValueError, "has y 0 times"
    yield problem, [y, y], [x], ValueError, "has y 2 times"
    yield problem, [y, cp.Parameter(name="z")], [x], ValueError, "parameters holds z, which is not"
    yield problem, [y], [cp.Variable(name="w")], ValueError, "variables holds w, which is not"
    yield problem, y, [x], TypeError, "parameters must be a list"
    yield problem, [y], [2 * x], TypeError, "variables must be a list of cvxpy.Variables"
    yield fit, [y], [x], TypeError, "must be a cvxpy.Problem"
    yield cp.Problem(cp.Minimize(cp.sum(y))), [y], [], ValueError, "no variables"


@pytest.mark.parametrize(
    ("problem", "parameters", "variables", "kind", "message"), list(_refused())
)
def test_a_model_is_refused_with_the_reason(problem, parameters, variables, kind, message):
    with pytest.raises(kind, match=message):
        Layer(problem, parameters, variables)


@pytest.mark.parametrize("version", ["1.7.5", "1.8.2", "1.9.0", "1.10rc1"])
def test_a_cvxpy_that_is_too_old(monkeypatch, version):
    monkeypatch.setattr(cp, "__version__", version)
    for build, least, refused in [
        (lambda: layer_of(MODELS["scalar"]()), "1.9", ["1.7.5", "1.8.2"]),
        (qpx.interfaces.cvxpy.QPX, "1.8", ["1.7.5"]),
    ]:
        message = f"needs CVXPY {least} or later, and this is {version}"
        with pytest.raises(ImportError, match=message) if version in refused else nullcontext():
            build()


def test_a_call_is_refused_with_the_reason():
    x, A, b = cp.Variable(2), cp.Parameter((3, 2), name="A"), cp.Parameter(3, name="b")
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])
    M, v = np.ones((3, 2)), np.ones(3)
    table = pd.DataFrame(np.eye(3, 2), index=list("abc"))
    for given in (table, scipy.sparse.csr_array(table)):
        np.testing.assert_allclose(layer(given, table[0], fuse=False)[0], [1, 0], atol=1e-9)
    for values, options, kind, message in [
        ((M,), {}, TypeError, r"takes 2 values, one for each parameter \(A, b\); got 1"),
        ((M.T, v), {}, ValueError, r"\(A\) must have shape \(3, 2\).*got \(2, 3\)"),
        ((M, 1.0), {}, ValueError, r"\(b\) must have shape \(3,\)"),
        ((table, table[0][::-1]), {}, ValueError, "same labels in different orders"),
        ((M, None), {}, TypeError, r"\(b\) must be an array"),
        ((M, 1j * v), {}, TypeError, r"\(b\) must hold real numbers"),
        (([M] * 4, [v] * 5), {}, ValueError, r"\(A\) has \(4,\).*\(b\) has \(5,\)"),
        ((M, v), {"solver_args": {"max_iters": 9}}, TypeError, "max_iter"),
        ((M, v), {"solver": "SCS"}, TypeError, "`method` picks"),
        ((M, v), {"warm_start": True}, TypeError, r"layer\.solve"),
    ]:
        with pytest.raises(kind, match=message):
            layer(*values, **options)
