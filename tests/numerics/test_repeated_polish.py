"""The rounds of polish that the papers' methods and the sparse error bound share."""

import numpy as np
import pytest

import qpx
from qpx.algebra.qp import Point
from qpx.numerics import repeated_polish
from tests.problems import stacked

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def quiet():
    with np.errstate(all="ignore"):
        yield


def polished(problem, x, w, rounds=2):
    qp = stacked(*problem[:8])
    guess = repeated_polish.guess_at(qp, Point(np.array([x], float), np.array([w], float)))
    return qp, repeated_polish.solution(qp, guess, rounds)


def cleaned(*arguments, **keywords):
    x, w = polished(*arguments, **keywords)[1].cleaned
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
    found = [cleaned(problem, [0, 0, 1], [0, 0, 1], rounds) for rounds in (2, 4, 10)]
    expected = [[2, 1, 0], [1, 1, 0], [1, 1, 0]]
    np.testing.assert_allclose([point.x for point in found], expected, atol=1e-12)
    np.testing.assert_allclose(found[-1].w, [1, 2, 0], atol=1e-12)


def test_a_small_multiplier_survives_the_huge_ones_of_a_wrong_guess():
    problem = qpx.Problem([[1.0]], [-1 - 1e-6], [[1.0], [1.0]], [1.0, 2.0])
    point = cleaned(problem, [1], [1, 1], rounds=2)
    np.testing.assert_allclose([*point.x, *point.w], [1, 1e-6, 0], rtol=1e-8)


def test_rounds_end_once_the_rows_and_x_stay_the_same():
    problem = qpx.Problem(np.eye(2), [-2.0, 0], ub=[1, 1])
    qp, candidate = polished(problem, [0, 0], [1, 0], rounds=20)
    assert candidate.rounds == 2
    assert not repeated_polish.has_diverged(qp, candidate)


def test_rows_that_conflict_give_a_farkas_certificate():
    problem = qpx.Problem(np.eye(2), [1.0, 1], [[1.0, 1], [-0.5, -0.5], [1, 0]], [0.0, -1, 9])
    qp, candidate = polished(problem, [0, 0], [1, 1, 0])
    assert repeated_polish.has_diverged(qp, candidate)
    w = repeated_polish.certificate(qp, candidate).w[0]
    assert w[0] > 0
    np.testing.assert_allclose(w / w[0], [1, 2, 0], rtol=1e-12)


def test_an_unbounded_face_gives_a_direction_of_descent():
    problem = qpx.Problem(np.diag([0.0, 0, 1]), [-1.0, -1, 1], [[1.0, -2, 0]], [1.0])
    qp, candidate = polished(problem, [0, 0, 0], [1])
    assert repeated_polish.has_diverged(qp, candidate)
    x = repeated_polish.certificate(qp, candidate).x[0]
    assert x[1] > 0 and x[0] <= (2 + 1e-12) * x[1] and x[0] + x[1] > 0 and x[2] == 0
