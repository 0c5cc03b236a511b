"""Later calls of a form skip the checks, and must still behave as the first did."""

from dataclasses import dataclass
from decimal import Decimal

import jax
import numpy as np
import pytest

import qpx
from qpx.engine.shortcuts import Shortcuts
from tests.problems import planted
from tests.test_architecture import ProjectedGradient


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


SMALL = np.array([[2.0, 0], [0, 2]]), np.array([-2.0, -6])


@pytest.mark.parametrize(
    ("name", "good", "equal"),
    [
        ("max_iter", 50, 50.0),
        ("max_iter", 1, True),
        ("max_iter", np.int64(50), np.float64(50)),
        ("seed", 0, False),
        ("eps_abs", 1.0, True),
        ("eps_abs", 0.5, 0.5 + 0j),
        ("time_limit", 2.0, Decimal(2)),
    ],
)
@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_a_bad_option_stays_bad_after_an_equal_good_one(name, good, equal, convert):
    P, q = map(convert, SMALL)
    assert good == equal and qpx.solve(P, q, **{name: good}).solved
    with pytest.raises(TypeError, match=f"{name} must be"):
        qpx.solve(P, q, **{name: equal})


@pytest.mark.parametrize("false", [0, np.False_])
def test_whatever_equals_false_acts_as_false(false, monkeypatch):
    monkeypatch.setattr("qpx_backends.lending.lend", None)
    torch = pytest.importorskip("torch")
    assert qpx.solve(*map(torch.asarray, SMALL), fuse=false, sparse=false).solved


@dataclass(frozen=True)
class Repeated(ProjectedGradient):
    times: tuple = (1,)

    def step(self, qp, state):
        for _ in range(self.times[0]):
            state = super().step(qp, state)
        return state

    def validate(self, data):
        if data.q.shape[-1] > 2:
            raise ValueError("too many variables")


def test_equal_methods_share_no_kernel_and_validate_every_shape():
    box = {"lb": np.zeros(2), "ub": np.full(2, 2.0)}
    assert qpx.solve(*SMALL, **box, method=Repeated(times=(2,))).solved
    with pytest.raises(TypeError, match="'float' object cannot be interpreted as an integer"):
        qpx.solve(*SMALL, **box, method=Repeated(times=(2.0,)))
    with pytest.raises(ValueError, match="too many variables"):
        qpx.solve(np.eye(3), np.ones(3), lb=np.zeros(3), ub=np.ones(3), method=Repeated(times=(2,)))


def test_multipliers_count_after_a_warm_start_that_had_none(monkeypatch):
    monkeypatch.setattr("qpx.solving._shortcuts", Shortcuts())
    rows = np.array([[1.0, 1], [1, -1]]), np.array([1.0, 5])
    start = qpx.solve(*SMALL, *rows)._replace(x=np.zeros(2))  # only z shows the active row
    assert qpx.solve(*SMALL, *rows, warm_start=start._replace(z=np.zeros(0))).iterations == 1
    assert qpx.solve(*SMALL, *rows, warm_start=start).iterations == 0
