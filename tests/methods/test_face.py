"""The clean-up that the papers' methods share."""

import numpy as np
import pytest

import qpx
from qpx.algebra.qp import Point, from_data
from qpx.engine.options import Options
from qpx.methods.face import solve_face
from qpx.solving import locate, prepare


def cleaned(problem, x, w, corrections=0):
    options = Options(fuse=False)
    where = locate(problem, options)
    data = prepare(problem.replace(q=problem.q[None]), options, where)[1].data
    with np.errstate(all="ignore"):
        guess = Point(np.array([x], float), np.array([w], float))
        x, w = solve_face(from_data(where.backend, data), guess, corrections).point
    return Point(x[0], w[0])


@pytest.mark.parametrize("curvature", [1e-8, 1e-10, 1e-11])
def test_directions_with_hardly_any_curvature(curvature):
    P = np.diag([1.0, curvature, 3 * curvature])
    point = cleaned(qpx.Problem(P, -P @ [2, 1, -1], ub=[1, 5, 5]), [1, 0, 0], [1, 0, 0])
    np.testing.assert_allclose(point.x, [1, 1, -1], rtol=1e-9)


def test_a_held_row_meets_a_tiny_limit():
    problem = qpx.Problem([[1.0, 0.3], [0.3, 0.7]], [-0.9, -1.1], [[1.0, 0]], [1e-14])
    assert cleaned(problem, [0, 0], [1]).x[0] == pytest.approx(1e-14, rel=1e-15, abs=0)


def test_a_wrong_guess_is_corrected_as_often_as_allowed():
    """The nearest point to (2, 3, 0) below 1. The guess holds the one row that is not active."""
    problem = qpx.Problem(np.eye(3), [-2.0, -3, 0], np.eye(3), np.ones(3))
    found = [cleaned(problem, [0, 0, 1], [0, 0, 1], corrections) for corrections in (0, 1, 2, 9)]
    expected = [[2, 3, 1], [2, 1, 0], [1, 1, 0], [1, 1, 0]]
    np.testing.assert_allclose([point.x for point in found], expected, atol=1e-12)
    np.testing.assert_allclose(found[-1].w, [1, 2, 0], atol=1e-12)


def test_a_small_multiplier_survives_the_huge_ones_of_a_wrong_guess():
    problem = qpx.Problem([[1.0]], [-1 - 1e-6], [[1.0], [1.0]], [1.0, 2.0])
    point = cleaned(problem, [1], [1, 1], corrections=1)
    np.testing.assert_allclose([*point.x, *point.w], [1, 1e-6, 0], rtol=1e-8)
