"""Models put together at random from CVXPY's atoms. Their solutions need not be unique."""

import cvxpy as cp
import numpy as np
import pytest

from tests.interfaces.models import Maker, layer_of, values_of

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
PIECEWISE = [
    cp.abs,
    cp.pos,
    cp.neg,
    cp.norm1,
    cp.norm_inf,
    cp.max,
    lambda e: -cp.min(e),
    lambda e: cp.maximum(e, 0.3 - 2 * e),
    lambda e: -cp.minimum(e, 0.5),
    lambda e: cp.maximum(cp.abs(e), 0.2),
    lambda e: cp.pos(cp.abs(e) - 0.1),
    lambda e: cp.sum_largest(e, 1),
    lambda e: cp.scalene(e, 2, 0.5),
]
QUADRATIC = [cp.sum_squares, cp.square, cp.huber, lambda e: cp.square(cp.pos(e))]


def random_model(seed):
    make = Maker(seed)
    rng = make.rng
    x, y = cp.Variable(4, nonneg=rng.random() < 0.2), cp.Variable(int(rng.integers(1, 4)))

    def pick(options):
        return options[rng.integers(len(options))]

    def affine(constant=False):
        """Of x and y. Unless `constant`, any of its data may be a parameter."""
        size, data = int(rng.integers(1, 5)), pick([make.normal, make.any][: 2 - constant])
        linear = pick(
            [
                lambda: x[:size],
                lambda: cp.diff(x) * rng.normal(),
                lambda: data(size, 4) @ x,
                lambda: make.normal(size, 4) @ x + data(size, y.size) @ y,
                lambda: cp.multiply(data(y.size), y) - x[: y.size],
                lambda: cp.cumsum(y),
            ]
        )()
        return linear + pick([make.normal, make.any][: 2 - constant])(*linear.shape) / 2

    def cost():
        atom = pick(pick([PIECEWISE, QUADRATIC]))
        if rng.random() < 0.3:
            return make.positive() * cp.sum(atom(affine(constant=True)))
        return rng.uniform(0.1, 2) * cp.sum(atom(affine()))

    def constraint():
        return pick(
            [
                lambda: affine()[:2] == 0,
                lambda: affine() <= 0.5,
                lambda: pick(PIECEWISE)(affine()) <= make.positive(),
                lambda: pick(PIECEWISE)(affine()) <= y[0] + 1,
            ]
        )()

    objective = sum(cost() for _ in range(rng.integers(1, 5)))
    constraints = [constraint() for _ in range(rng.integers(4))] + [x <= 5, x >= -5]
    return cp.Problem(cp.Minimize(objective), [*constraints, cp.abs(y) <= 5])


def check(seed, **options):
    problem = random_model(seed)
    result = layer_of(problem, fuse=False, **options).solve(*values_of(problem))
    best = problem.solve(cp.CLARABEL, **TIGHT)
    assert result.objective == pytest.approx(best, abs=1e-6)
    if problem.status != cp.OPTIMAL:
        return
    for variable, value in zip(problem.variables(), result.variables, strict=True):
        variable.save_value(value)
    assert problem.objective.value == pytest.approx(best, abs=1e-6)
    assert max(np.max(each.violation()) for each in problem.constraints) < 1e-7
    # The duals are optimal if the Lagrangian's minimum is the problem's.
    lagrangian = problem.objective.expr
    for each, dual in zip(problem.constraints, result.duals, strict=True):
        is_equality = isinstance(each, cp.constraints.Equality)
        assert is_equality or dual.min() > -1e-7
        lagrangian += cp.sum(cp.multiply(dual if is_equality else dual.clip(0), each.expr))
    near = [cp.abs(variable - variable.value) <= 1 for variable in problem.variables()]
    relaxed = cp.Problem(cp.Minimize(lagrangian), near)
    for variable in problem.variables():
        variable.value = None  # CVXPY can fail on a model whose variables have values
    assert relaxed.solve(cp.CLARABEL, ignore_dpp=True) == pytest.approx(best, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:cvxpy")
@pytest.mark.parametrize("seed", [*range(15), 90])  # in the last, equalities decide some soft rows
def test_a_random_model(seed):
    check(seed, sparse=[None, True][seed % 2])
