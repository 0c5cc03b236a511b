"""What the pictures show."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import qpx
from tests.problems import planted

TRIANGLE = qpx.Problem([[2, 0], [0, 2]], [-2, -5], G=[[1, 1]], h=[1], lb=0)


@pytest.fixture
def ax():
    return Figure().subplots()


def _corners(ax):
    (patch,) = ax.patches
    return sorted(set(map(tuple, (patch.get_xy().round(6) + 0).tolist())))


def test_iterates_show_the_feasible_set_the_contours_and_the_path(ax):
    _, history = qpx.record(TRIANGLE)
    qpx.plot.iterates(TRIANGLE, {"mine": history}, ax=ax)
    assert _corners(ax) == [(0, 0), (0, 1), (1, 0)]
    path = ax.lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [[1, 2.5], [0, 1]], atol=1e-9)
    assert ax.get_ylim()[0] < 0 and ax.get_ylim()[1] > 2.5
    for contour in ax.collections[0].get_paths():  # circles around the free minimiser
        assert np.ptp(np.hypot(*(contour.vertices - [1, 2.5]).T)) < 1e-3


def test_an_equality_leaves_a_segment_and_a_conflict_nothing(ax):
    qpx.plot.iterates(TRIANGLE.replace(A=[[1, -1]], b=[0]), ax=ax)
    assert _corners(ax) == [(0, 0), (0.5, 0.5)]
    ax.clear()
    qpx.plot.iterates(TRIANGLE.replace(h=[-1]), ax=ax)
    assert not ax.patches and len(ax.lines) == 3


def test_a_problem_with_no_constraints_fills_the_window(ax):
    qpx.plot.iterates(qpx.Problem(np.zeros((2, 2)), [0, 0]), window=(0, 1, 2, 3), ax=ax)
    assert _corners(ax) == [(0, 2), (0, 3), (1, 2), (1, 3)]


def test_convergence_draws_the_worst_member_of_a_batch(ax):
    _, history = qpx.record(planted(0, batch=(3,))[0], method="interior-point")
    qpx.plot.convergence(history, ax=ax)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert list(lines) == ["primal residual", "dual residual", "duality gap"]
    assert lines["dual residual"][0] == history["dual_residual"][0].max()
    assert ax.get_yscale() == "log" and np.isfinite(list(lines.values())).all()


def test_labels_are_not_taken_for_formulas(ax):
    _, history = qpx.record(TRIANGLE)
    qpx.plot.convergence({r"$\nonsense$": history, "other": history}, ax=ax)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"$\nonsense$", "other"]


def test_wrong_arguments_are_named(ax):
    with pytest.raises(ValueError, match="two variables"):
        qpx.plot.iterates(planted(0)[0], ax=ax)
    with pytest.raises(TypeError, match="second result"):
        qpx.plot.convergence(qpx.record(TRIANGLE), ax=ax)
