"""`Layer.export_c`, against CVXPY with Clarabel."""

import shutil

import numpy as np
import pytest

from qpx import Status
from tests.export.programs import PLAIN, SANITIZED, solutions

cp = pytest.importorskip("cvxpy")
from qpx.interfaces.cvxpy import Layer  # noqa: E402

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="GCC is not installed")


def controller():
    """With a matrix, a scalar and a formula among its parameters, and a matrix of variables."""
    x, u = cp.Variable((4, 2)), cp.Variable(3)
    start, A, weight = cp.Parameter(2, name="start"), cp.Parameter((2, 2)), cp.Parameter(pos=True)
    rows = [x[0] == start, x[1:] == x[:-1] @ A.T + cp.outer(u, [0, 1]), u <= 0.3, x[1, 0] <= 9]
    cost = cp.sum_squares(x - 1) + cp.exp(weight) * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), rows), [start, A, weight], [x, u]


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_parameters_in_and_variables_out(tmp_path, sparse):
    problem, parameters, variables = controller()
    values = [np.array([0.2, -0.5]), np.array([[1, 0.3], [-0.1, 0.9]]), np.array(0.4)]
    options = {"sparse": sparse, "method": "auto" if sparse else "active-set"}
    exported = Layer(problem, parameters, variables).export_c(tmp_path, **options)
    inputs = [values, values, [values[0] + 50, *values[1:]], [*values[:2], np.nan]]
    target = PLAIN if sparse else SANITIZED
    found, warm, infeasible, invalid = solutions(exported, inputs, target, warm={1})
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(solver="CLARABEL", ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    for own in (found, warm):
        np.testing.assert_allclose(own.variable0, variables[0].value.ravel(), atol=1e-6)
        np.testing.assert_allclose(own.variable1, variables[1].value, atol=1e-6)
        np.testing.assert_allclose(own.dual2, problem.constraints[2].dual_value, atol=1e-6)
        np.testing.assert_allclose(own.objective, problem.value, atol=1e-6)
    assert found.dual2.any() and warm.iterations < found.iterations
    assert (infeasible.status, infeasible.objective) == (Status.PRIMAL_INFEASIBLE, np.inf)
    assert invalid.status == Status.INVALID_DATA and np.isnan(invalid.variable1).all()


def test_names_from_the_model_never_become_code(tmp_path):
    x, y = cp.Variable(2, name="evil_x"), cp.Parameter(2, name="*/ evil(); /*")
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0]), [y], [x])
    exported = layer.export_c(tmp_path, method="active-set")
    assert not any("evil" in path.read_text() for path in exported.files)


def test_the_same_model_gives_the_same_files(tmp_path):
    def texts():
        x, y, limit = cp.Variable(2), cp.Parameter(2), cp.Parameter(name="limit")
        layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= limit]), [y, limit], [x])
        return [path.read_text() for path in layer.export_c(tmp_path, method="active-set").files]

    assert (first := texts()) == texts()
    assert "*parameter1;  /* limit */" in first[0]


def test_a_formula_that_c_lacks_is_named(tmp_path):
    x, y = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= cp.sum_largest(y, 2)])
    with pytest.raises(ValueError, match="cannot be exported: exported C has no function sort"):
        Layer(problem, [y], [x]).export_c(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_formula_may_invert_a_parameter(tmp_path):
    x, S = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.matrix_frac(x, S)), [cp.sum(x) == 1]), [S], [x])
    value = np.array([[2.0, 1], [1, 4]])
    (found,) = solutions(layer.export_c(tmp_path, method="active-set"), [[value]], PLAIN)
    np.testing.assert_allclose(found.variable0, value.sum(axis=1) / value.sum(), atol=1e-9)
