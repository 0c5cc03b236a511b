"""CVXPY models of many kinds, each with a unique solution, and values for their parameters."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

from qpx.interfaces.cvxpy import Layer

MODELS = {}
CVXPY_WARNINGS = pytest.mark.filterwarnings(
    "ignore:The problem has an expression with dimension greater than 2",
    "ignore:Reading from a sparse CVXPY expression",
)


def named(quick):
    """The models' names as test parameters, all but `quick` marked slow."""
    return [
        name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in MODELS
    ]


def layer_of(problem, **options):
    return Layer(problem, problem.parameters(), problem.variables(), **options)


def _dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def values_of(problem):
    return [_dense(parameter.value) for parameter in problem.parameters()]


def answer(problem):
    """The variables, duals and objective, from CVXPY and Clarabel."""
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    problem.solve(cp.CLARABEL, ignore_dpp=not problem.is_dpp(quad_form_dpp="qp"), **tight)
    duals = [np.reshape(each.dual_value, each.shape) for each in problem.constraints]
    return [_dense(variable.value) for variable in problem.variables()], duals, problem.value


class Maker:
    """Makes parameters with values, and constants, from one seed."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def any(self, *shape, scale=1.0):
        return cp.Parameter(shape, value=scale * self.normal(*shape))

    def positive(self, *shape, scale=1.0):
        return cp.Parameter(shape, nonneg=True, value=scale * self.rng.uniform(0.5, 1.5, shape))

    def definite(self, n):
        root = self.normal(n, n)
        return root @ root.T / n + np.eye(n)


def model(function):
    def build(seed=0):
        objective, *constraints = function(Maker(seed))
        is_objective = isinstance(objective, cp.Minimize | cp.Maximize)
        return cp.Problem(objective if is_objective else cp.Minimize(objective), constraints)

    MODELS[function.__name__] = build
    return build


@model
def sparsemax(make):
    x = cp.Variable(6)
    return cp.sum_squares(x - make.any(6, scale=0.4)), cp.sum(x) == 1, x >= 0, x <= 0.9


@model
def unconstrained(make):
    x = cp.Variable(3)
    return (cp.sum_squares(make.any(5, 3) @ x - make.any(5)) + 4,)


@model
def scalar(make):
    x = cp.Variable()
    return cp.square(x - 3) + make.positive() * cp.abs(x), x <= make.positive()


@model
def nonnegative_least_squares(make):
    x = cp.Variable(4, nonneg=True)
    return (cp.sum_squares(make.any(7, 4) @ x - make.any(7)),)


@model
def lasso(make):
    x = cp.Variable(5)
    return (cp.sum_squares(make.any(8, 5) @ x - make.any(8)) + make.positive() * cp.norm1(x),)


@model
def wide_lasso(make):
    x = cp.Variable(7)
    return (cp.sum_squares(make.any(4, 7) @ x - make.any(4)) + make.positive() * cp.norm1(x),)


@model
def least_absolute_deviations(make):
    x = cp.Variable(2)
    return 0.5 * cp.pnorm(make.any(7, 2) @ x - make.any(7), 1), x >= 0


@model
def huber(make):
    x = cp.Variable(3)
    return cp.sum(cp.huber(make.any(9, 3) @ x - make.any(9, scale=2), 0.7)), x[0] <= x[1] - 1


@model
def support_vectors(make):
    w, b, labels = cp.Variable(3), cp.Variable(), np.array([1, -1] * 5)
    hinge = cp.pos(1 - cp.multiply(labels, make.any(10, 3) @ w + b))
    return (cp.sum_squares(w) + 0.1 * b**2 + cp.sum(hinge) / 2,)


@model
def total_variation(make):
    x = cp.Variable(9)
    return (cp.sum_squares(x - make.any(9)) + make.positive(scale=0.6) * cp.tv(x),)


@model
def trading(make):
    w, trade = cp.Variable(5), cp.Variable(5)
    risk = cp.sum_squares(make.any(5, 5) @ w) + cp.sum_squares(w)
    gain = make.any(5) @ w - risk - make.positive(5, scale=0.3) @ cp.abs(trade)
    held = make.positive(5, scale=0.2)
    return cp.Maximize(gain + 2), w == held + trade, cp.sum(trade) == 0, w >= 0


@model
def factor_portfolio(make):
    w = cp.Variable(12)
    risk = cp.sum_squares(make.normal(3, 12) @ w) + make.positive(12) @ cp.square(w)
    return cp.Maximize(make.any(12, scale=2) @ w - risk), cp.sum(w) == 1, cp.norm1(w) <= 1.6


@model
def parametric_quadratic_form(make):
    x, P = cp.Variable(4), cp.Parameter((4, 4), PSD=True, value=make.definite(4))
    cost = cp.quad_form(x, P) / 2 + make.any(4, scale=3) @ x
    return cost, make.any(5, 4) @ x <= make.positive(5), make.any(1, 4) @ x == 0


@model
def tracking_with_a_parametric_metric(make):
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=make.definite(3))
    return cp.quad_form(x - make.normal(3), P), cp.sum(x) <= -make.positive(scale=3)


@model
def conditional_value_at_risk(make):
    w = cp.Variable(3, nonneg=True)
    return cp.cvar(make.any(11, 3) @ w, 0.7), cp.sum(w) == 1


@model
def linear_program(make):
    x = cp.Variable(4)
    rows = make.any(6, 4) @ x <= make.positive(6)
    return cp.Maximize(make.any(4) @ x), rows, x >= -2, cp.NonNeg(2 - x)


@model
def minimax(make):
    x = cp.Variable(2)
    return (cp.norm_inf(make.any(6, 2) @ x - make.any(6)),)


@model
def piecewise(make):
    x = cp.Variable(4)
    gain = cp.sum(cp.minimum(2 * x, make.any(4) - x)) - cp.max(x[:2]) - cp.sum_largest(x[2:], 1)
    kinks = cp.sum(cp.maximum(cp.abs(x), 0.3)) + cp.sum(cp.maximum(x, -x / 2, 0.1))
    return cp.Maximize(gain - 0.2 * kinks - cp.sum_squares(x - make.any(4))), cp.min(x) >= -0.8


@model
def absolute_limits(make):
    x, radius = cp.Variable(6), cp.Variable()
    cost = cp.sum_squares(x - make.any(6, scale=3)) + radius**2
    inside = cp.abs(x[:2]) <= make.positive(2, scale=0.3), cp.norm_inf(x[2:4]) <= 0.5
    return cost, *inside, 2 * cp.abs(x[4] - x[5]) <= radius, cp.pos(x[4]) <= 0.4


def _control(make, A, B, state_cost, horizon=6):
    x, u = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 2))
    dynamics = x[1:] == x[:-1] @ A.T + u @ B.T
    start = x[0] == make.positive(4)
    return state_cost(x) + cp.sum_squares(u), dynamics, start, cp.abs(u) <= 0.3, x <= 40


@model
def control(make):
    A = np.eye(4) + 0.1 * make.normal(4, 4)
    return _control(make, A, make.normal(4, 2), cp.sum_squares)


@model
def control_with_learnt_cost(make):
    A, root = np.eye(4) + 0.1 * make.normal(4, 4), make.any(4, 4)
    return _control(make, A, make.normal(4, 2), lambda x: cp.sum_squares(x @ root))


@model
def control_with_learnt_dynamics(make):
    return _control(make, make.any(4, 4, scale=0.5), make.any(4, 2), cp.sum_squares)


@model
def control_stage_by_stage(make):
    x, u = [cp.Variable(2) for _ in range(9)], [cp.Variable() for _ in range(8)]
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([0, 0.2])
    cost = sum(cp.sum_squares(state - make.any(2)) for state in x) + sum(each**2 for each in u)
    dynamics = [x[t + 1] == A @ x[t] + B * u[t] for t in range(8)]
    limits = [state[0] <= 0.6 for state in x] + [cp.abs(each) <= 0.5 for each in u]
    return cost, *dynamics, *limits, x[0] == make.positive(2, scale=0.2)


@model
def cumulative_sums(make):
    u = cp.Variable(7)
    stock = cp.cumsum(u) - make.positive(7)
    return cp.sum_squares(stock) + cp.sum_squares(u) + make.any(7) @ u, stock >= 0


@model
def transport(make):
    plan = cp.Variable((3, 4), nonneg=True)
    cost = cp.sum(cp.multiply(make.any(3, 4), plan)) + cp.sum_squares(plan)
    return cost, cp.sum(plan, axis=1) == make.positive(3), cp.sum(plan, axis=0) <= 1.2


@model
def matrix_regression(make):
    X = cp.Variable((3, 2))
    cost = cp.sum_squares(make.any(5, 3) @ X - make.any(5, 2))
    return cost, make.positive(3, 2, scale=0.1) >= X, X[0] @ np.ones(2) == -1


@model
def three_axes(make):
    X = cp.Variable((2, 3, 2))
    return cp.sum_squares(X - make.any(2, 3, 2)), cp.sum(X, axis=1) == 1, X >= 0


@model
def symmetric_variable(make):
    X = cp.Variable((3, 3), symmetric=True)
    return cp.sum_squares(X - make.any(3, 3)), cp.diag(X) == 1, X[0, 1:] >= 0.5


@model
def diagonal_variable(make):
    D = cp.Variable((3, 3), diag=True)
    return cp.sum_squares(make.any(4, 3) @ D - make.any(4, 3)), cp.trace(D) >= 2


@model
def sparse_variable(make):
    X = cp.Variable((3, 3), sparsity=([0, 1, 2, 2], [1, 0, 0, 2]))
    return cp.sum_squares(X - make.any(3, 3)), cp.sum(X) == 1


@model
def structured_parameters(make):
    x = cp.Variable(3, nonpos=True)
    S = cp.Parameter((3, 3), symmetric=True, value=make.definite(3))
    D = cp.Parameter((3, 3), diag=True, value=np.diag(1 + make.normal(3) ** 2))
    gain = cp.Parameter(nonpos=True, value=-0.7)
    return cp.Maximize(
        gain * cp.sum_squares(x) - cp.sum_squares(S @ x - make.any(3))
    ), D @ x <= -0.2


@model
def bounded_variables(make):
    x, y = cp.Variable(4, bounds=[-0.3, make.positive(4, scale=0.2)]), cp.Variable(2, bounds=[0, 1])
    return cp.sum_squares(x - make.any(4)) + cp.sum_squares(y - x[:2] - 1), 3 * x[3] >= -0.5


@model
def fixed_by_equalities(make):
    x = cp.Variable(3)
    return cp.sum_squares(x), (np.eye(3) + 0.2 * make.normal(3, 3)) @ x == make.any(3), x <= 50


@model
def parameters_beside_the_variables(make):
    x, shift = cp.Variable(2), make.any(2)
    cost = cp.sum_squares(x - 1) + cp.sum_squares(shift) + cp.sum(make.any(3)) + cp.norm1(shift)
    return cost, make.positive() >= 0.1, make.positive() * x[0] <= 0.2


@model
def weighted_squares(make):
    x = cp.Variable(5)
    fit = cp.sum_squares(cp.multiply(make.positive(5), x) - make.any(5))
    rough = make.positive() * cp.sum_squares(cp.diff(x, 2)) + cp.quad_over_lin(x - 1, 4)
    return fit + rough + cp.sum(cp.square(cp.pos(x))), cp.diff(x) >= 0
