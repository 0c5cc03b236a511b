"""Models that are not DPP, or do not look like QPs, against Clarabel and differences."""

import pickle
import warnings
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy import multiply, norm, quad_form, square
from cvxpy import sum_squares as squares

import qpx
from qpx.interfaces.cvxpy import Layer
from tests.interfaces.models import Maker, answer, layer_of, values_of
from tests.interfaces.test_layer import assert_agrees, handed  # noqa: F401
from tests.interfaces.test_layer_derivatives import assert_gradients, outputs, torch  # noqa: F401


def symbols():
    """x and X are variables, Q and C constants, u, v and w positive, and S definite."""
    make = Maker(1)
    return SimpleNamespace(
        x=cp.Variable(4),
        X=cp.Variable((3, 4)),
        Q=make.definite(4),
        C=make.normal(6, 4),
        A=make.any(6, 4),
        B=make.any(4, 4, scale=0.5),
        Y=make.any(3, 4),
        S=cp.Parameter((4, 4), PSD=True, value=make.definite(4)),
        a=make.any(4),
        b=make.any(6),
        c=make.any(4),
        u=make.positive(4),
        v=make.positive(),
        w=make.positive(),
    )


def problem_of(objective, *constraints):
    is_objective = isinstance(objective, cp.Maximize)
    return cp.Problem(objective if is_objective else cp.Minimize(objective), constraints)


def unrolled(s):
    state, cost, limits = s.a, 0, []
    for k in range(3):
        state = s.B @ state + s.w**2 / 2 * s.X[k]
        cost += s.v**k * quad_form(state - s.c, s.S) + squares(s.X[k])
        limits += [state[0] <= 0.1]
    return cost, *limits


def bounded(s):
    x = cp.Variable(4, bounds=[-0.1, s.u / 4])
    return (s.w * squares(multiply(s.c, x) - s.a) + s.c @ x,)


# CVXPY reduces these to QPs once the parameters have values.
BEYOND_DPP = {
    "tracking": lambda s: (quad_form(s.x - s.a, s.Q) + cp.matrix_frac(s.x - s.c, s.Q), s.x >= 0),
    "weighted forms": lambda s: (
        cp.Maximize(s.a @ s.x - s.w * quad_form(s.x, s.S) + quad_form(s.x - s.c, -s.S) / s.v),
        cp.sum(s.x) == 1,
    ),
    "weighted fits": lambda s: (
        s.w**2 * squares(s.A @ s.x - s.b)
        + cp.quad_over_lin(s.x - s.a, s.v)
        + 1 / s.w * cp.norm1((s.x - s.c) / s.u),
    ),
    "products in constraints": lambda s: (
        squares(s.A @ (s.x - s.a)),
        s.B @ (s.B @ (s.x - s.c)) <= 0.2,
        s.x[:2] >= (s.B @ s.a)[:2],
        s.B[:0] @ (s.x - s.a) <= 0,
        s.w * (s.v * cp.norm1(s.x - s.a) + s.x[0]) <= 9 + cp.sqrt(2),
    ),
    "nested weights": lambda s: (
        s.w * (s.v * squares(s.x - s.a) + s.u @ square(s.x) + s.c @ s.x)
        + s.w * cp.sum(cp.maximum(s.v * cp.abs(s.x - s.c), 0.3)),
    ),
    "weights along axes": lambda s: (
        s.u @ squares(s.X - s.Y @ s.B, axis=0) + s.w * s.u[:3] @ squares(s.X - 1, axis=1),
    ),
    "kron and convolve": lambda s: (
        squares(cp.kron(s.B[:2, :3], s.X) - 1) + squares(cp.convolve(s.a[:3], s.x) - s.b),
    ),
    "unrolled dynamics": unrolled,
    "bounds": bounded,
}


@pytest.mark.parametrize("name", BEYOND_DPP)
def test_a_model_that_is_not_dpp(torch, name):  # noqa: F811
    problem = problem_of(*BEYOND_DPP[name](symbols()))
    layer = pickle.loads(pickle.dumps(layer_of(problem, fuse=False)))
    assert_agrees(problem, layer.solve(*values_of(problem)))
    assert_gradients(torch, problem, fuse=False)


FORMULAS = {
    "entry by entry": lambda s: [
        *(s.u / s.w, cp.sqrt(s.u), s.a**2, cp.inv_pos(s.u), s.w**s.v, cp.exp(s.a), cp.log(s.u)),
        *(cp.log1p(s.u), cp.logistic(s.a), cp.xexp(s.u), cp.entr(s.u), cp.kl_div(s.u, s.w)),
        *(cp.rel_entr(s.u, s.v), cp.huber(s.a, s.w / 2), cp.minimum(s.a, s.c, 0.2), cp.abs(s.a)),
    ],
    "along axes": lambda s: [
        *(cp.max(s.Y, axis=0), cp.min(s.Y, axis=1), cp.norm1(s.a), cp.norm_inf(s.a), cp.std(s.a)),
        *(cp.pnorm(s.a, 3), norm(s.Y, axis=0), squares(s.Y, axis=1), cp.log_sum_exp(s.Y, axis=0)),
        *(cp.sum_largest(s.a, 2.5), cp.dotsort(s.a, [1, -2]), cp.cummax(s.Y, axis=0)),
        *(cp.cumprod(s.Y, axis=0), cp.prod(s.Y, axis=1), multiply(cp.cumsum(s.a), s.c)),
    ],
    "matrices": lambda s: [
        *(s.A @ s.B, s.a @ s.B, s.a @ s.c, cp.outer(s.a, s.b), cp.kron(s.Y, s.B[:2, :1])),
        *(quad_form(s.a, s.S), cp.matrix_frac(s.Y.T, s.S), cp.convolve(s.a, s.b), cp.log_det(s.S)),
        *(cp.lambda_min(s.S), cp.tr_inv(s.S), cp.sigma_max(s.A), cp.normNuc(s.Y)),
    ],
}


def _layer_that_computes(expressions):
    target = cp.hstack([cp.vec(each, order="C") for each in expressions])
    x = cp.Variable(target.size)
    problem = cp.Problem(cp.Minimize(squares(x - target)))
    return problem, target, layer_of(problem, fuse=False, sparse=False)


@pytest.mark.parametrize("name", FORMULAS)
def test_expressions_of_parameters_have_cvxpys_values(torch, name):  # noqa: F811
    problem, target, layer = _layer_that_computes(FORMULAS[name](symbols()))
    values, step, expected = values_of(problem), 1e-6, []
    directions = [np.cos(7 * value) for value in values]
    sides = [
        np.stack([v - step * d, v + step * d]) for v, d in zip(values, directions, strict=True)
    ]
    for side in range(2):
        for parameter, both in zip(problem.parameters(), sides, strict=True):
            parameter.value = both[side]
        expected.append(target.value)
    np.testing.assert_allclose(layer(*sides)[0], expected, atol=1e-10)
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    weights = np.cos(np.arange(target.size))
    gradients = torch.autograd.grad(layer(*tensors)[0], tensors, torch.tensor(weights))
    slope = sum(map(np.vdot, [each.numpy() for each in gradients], directions))
    assert slope == pytest.approx(weights @ (expected[1] - expected[0]) / (2 * step), rel=1e-6)


def _fit(s):
    return s.A @ s.x - s.b


# As it is written, and as a QP that CVXPY knows for one.
DISGUISES = {
    "squared norms": lambda s: [
        (norm(_fit(s)) ** 2 + square(s.w * norm(s.x)) + cp.std(s.C @ s.x) ** 2, s.x >= 0),
        (squares(_fit(s)) + s.w**2 * squares(s.x) + cp.var(s.C @ s.x), s.x >= 0),
    ],
    "norms of matrices": lambda s: [
        (
            norm(s.X - s.Y, "fro") ** 2
            + s.u @ norm(s.X, axis=0) ** 2
            + cp.mixed_norm(s.X, 2, 2) ** 2,
        ),
        (squares(s.X - s.Y) + s.u @ squares(s.X, axis=0) + squares(s.X),),
    ],
    "products": lambda s: [
        (0.5 * (s.x - s.a).T @ s.Q @ (s.x - s.a) + 2 * s.w * s.x @ s.S @ s.x + _fit(s) @ _fit(s),),
        (quad_form(s.x - s.a, s.Q) / 2 + 2 * s.w * quad_form(s.x, s.S) + squares(_fit(s)),),
    ],
    "complex constants": lambda s: [
        (s.w * squares(np.fft.fft(np.eye(4)) @ (s.x - s.a)), s.x >= 0),
        (4 * s.w * squares(s.x - s.a), s.x >= 0),  # Parseval
    ],
    "sums of matrices": lambda s: [
        (quad_form(s.x - s.a, s.w * s.S + s.v * s.Q), s.x >= 0),
        (s.w * quad_form(s.x - s.a, s.S) + s.v * quad_form(s.x - s.a, s.Q), s.x >= 0),
    ],
    "an inverse, and chosen squares": lambda s: [
        (cp.matrix_frac(s.x - s.a, s.S) + cp.sum(square(s.x)[[0, 2]]), s.x >= 0),
        (quad_form(s.x - s.a, np.linalg.inv(s.S.value)) + squares(s.x[[0, 2]]), s.x >= 0),
    ],
}


@pytest.mark.parametrize("name", DISGUISES)
def test_a_square_in_disguise(name):
    written, plain = (problem_of(*parts) for parts in DISGUISES[name](symbols()))
    assert_agrees(plain, layer_of(written, fuse=False).solve(*values_of(written)))


# Clarabel takes these as cones, for which it has fewer digits.
CONES = {
    "a norm": lambda s: (3 * s.w * norm(_fit(s)) / s.v + s.a[0], s.x >= 0, cp.sum(s.x) == 1),
    "a deviation": lambda s: (cp.Maximize(1 - cp.std(s.A @ s.x)), cp.sum(s.x) == s.w, s.x >= 0),
    "limits on squares": lambda s: (
        squares(s.x - 3 * s.a),
        2 * s.w * (s.x[0] - s.c[0]) ** 2 + 1 <= 1 + s.v / 9,
        cp.NonNeg(0.1 - squares(s.x[1]) / s.v),
        square(s.x[2:]) <= multiply(s.u[2:], np.array([0.01, 9])),
    ),
    "limits on norms": lambda s: (
        norm(s.x - 3 * s.a),
        cp.pnorm(s.x[0], 2) <= s.w / 4,
        norm(s.x[1:2], "fro") ** 2 <= 0.01,
        quad_form(s.x[3:], s.S[:1, :1]) <= 0.1,
    ),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CONES)
def test_objective_and_duals_are_those_of_the_model_as_written(torch, name):  # noqa: F811
    problem = problem_of(*CONES[name](symbols()))
    layer, values = pickle.loads(pickle.dumps(layer_of(problem, fuse=False))), values_of(problem)
    assert_agrees(problem, layer.solve(*values), 1e-5)
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(
        lambda *given: torch.cat([each.ravel() for each in outputs(layer.solve(*given))]),
        tensors,
        fast_mode=True,
    )


def test_the_duals_of_a_norm_at_an_exact_fit_and_near_one(torch):  # noqa: F811
    x, target = cp.Variable(3), cp.Parameter(3)
    layer = layer_of(problem_of(norm(3 * x - target), cp.sum(x) == 1 / 3), fuse=False)
    targets = torch.tensor(np.array([0.1, 0.7, 0.2]) + np.array([[0], [1e-9]]), requires_grad=True)
    result = layer.solve(targets)
    np.testing.assert_allclose(result.objective.detach(), [0, 3**0.5 * 1e-9], atol=1e-15)
    np.testing.assert_allclose(result.duals[0].detach(), [0, 3**0.5], atol=1e-5)
    (gradient,) = torch.autograd.grad(result.objective.sum(), targets)
    np.testing.assert_allclose(gradient[1], 3**-0.5, atol=1e-5)
    assert gradient[0].norm() <= 1 + 1e-9


def test_a_limit_on_a_square_may_be_negative_zero_or_infinite():
    x, limit = cp.Variable(), cp.Parameter()
    layer = layer_of(problem_of(square(x - 3), square(x) <= limit), fuse=False)
    result = layer.solve([-1e-3, 0, 4, np.inf])
    assert result.status[0] == qpx.Status.PRIMAL_INFEASIBLE
    np.testing.assert_allclose(result.variables[0][1:], [0, 2, 3], atol=1e-8)
    np.testing.assert_allclose(result.duals[0][2:], [0.5, 0], atol=1e-8)


def test_a_member_outside_a_domain_spoils_no_shared_gradient(torch):  # noqa: F811
    x, shared, own, top = cp.Variable(2), *(cp.Parameter(nonneg=True) for _ in range(3))
    S = cp.Parameter((2, 2), PSD=True)
    cost = shared / own * squares(x - 1) + cp.matrix_frac(x, S + shared * np.ones((2, 2)))
    problem = problem_of(cost + cp.sqrt(shared * (own - 1)) * x[0], x <= shared * top)
    layer = Layer(problem, [shared, own, S, top], [x], fuse=False)

    def gradient(owns, diagonals):
        weight = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
        result = layer.solve(weight, owns, np.multiply.outer(diagonals, np.eye(2)), np.inf)
        return result.solved.tolist(), *torch.autograd.grad(result.variables[0].nansum(), weight)

    solved, mixed = gradient([1, 3, 0, 0.5, np.nan, 3], [1, 1, 1, 1, 1, -1])
    assert solved == [True, True, False, False, False, False]
    assert mixed.item() == pytest.approx(gradient([1, 3], [1, 1])[1].item()) != 0


def test_products_cost_no_variables_and_keep_matrices_shared(handed):  # noqa: F811
    s = symbols()
    problem = problem_of(s.w * squares(s.A @ (s.x - s.a)), s.B @ (s.x - s.a) <= 1)
    layer = Layer(problem, [s.w, s.A, s.B, s.a], [s.x], fuse=False)
    targets = np.arange(20.0).reshape(5, 4)
    np.testing.assert_allclose(layer(2.0, s.A.value, s.B.value, targets)[0], targets, atol=1e-9)
    assert handed["P"].shape == handed["G"].shape == (4, 4) and handed["A"] is None


@pytest.mark.slow
def test_formulas_under_jit():
    s = symbols()
    cost = cp.matrix_frac(s.x - s.B @ s.a, s.S) / cp.max(s.u) + norm(s.a) * squares(s.x)
    problem = problem_of(cost, s.x >= 0)
    layer, values = layer_of(problem, method="active-set", fuse=True), values_of(problem)
    directions = [np.cos(7 * value) for value in values]
    (x,), (moved,) = jax.jit(lambda *both: jax.jvp(layer, *both))(values, directions)
    sides = [
        np.stack([v - 1e-6 * d, v + 1e-6 * d]) for v, d in zip(values, directions, strict=True)
    ]
    np.testing.assert_allclose(moved, np.diff(layer(*sides)[0], axis=0)[0] / 2e-6, atol=1e-7)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(x, answer(problem)[0][0], atol=1e-5)
