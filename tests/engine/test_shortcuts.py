"""Later calls of a form skip the checks, and must still behave as the first did."""

import numpy as np
import pytest

import qpx
from tests.problems import planted


def parts(seed, n):
    problem, expected = planted(seed, (), n=n)
    return {k: np.array(v) for k, v in problem._asdict().items() if v is not None}, expected["x"]


def test_a_new_shape_takes_the_short_way(monkeypatch):
    qpx.solve(**parts(0, 5)[0])
    cases = [parts(n, n) for n in (4, 9, 23)]
    monkeypatch.setattr("qpx.solving.prepare", None)
    for given, x in cases:
        np.testing.assert_allclose(qpx.solve(**given).x, x, atol=1e-8)


def test_a_batch_with_shared_parts_and_a_number_takes_it_too(monkeypatch):
    qpx.solve(np.eye(2), np.ones((3, 2)), lb=0)
    monkeypatch.setattr("qpx.solving.prepare", None)
    x = qpx.solve(2 * np.eye(2), np.array([[-8.0, 0]] * 3), lb=1).x
    np.testing.assert_allclose(x, [[4, 1]] * 3)


def test_what_needs_the_long_way_still_gets_it():
    P, q, ub = np.array([[2.0, 0], [0, 2]]), np.array([-2.0, -6]), np.array([2.0, 2])
    for _ in range(2):
        np.testing.assert_allclose(qpx.solve(P, q, ub=ub).x, [1, 2])
    for other in (q.astype(int), q[:, None], q.astype(">f8"), np.repeat(q, 2)[::2]):
        np.testing.assert_allclose(qpx.solve(P, other, ub=ub).x, [1, 2])
    assert qpx.solve(P, q, ub=ub, max_iter=0).status_name == "MAX_ITERATIONS"
    assert qpx.solve(P, np.ma.masked_less(q, -3), ub=ub).status_name == "INVALID_DATA"
    with pytest.raises(ValueError, match="ub must have shape"):
        qpx.solve(P, q, ub=np.ones(3))
    with pytest.warns(UserWarning, match="triangular"):
        qpx.solve(np.triu(P + 1), q, ub=ub)
    with pytest.raises(TypeError, match="method"):
        qpx.solve(P, q, ub=ub, method=["auto"])
