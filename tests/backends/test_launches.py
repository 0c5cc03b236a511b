"""What an iteration of the array path costs on a device: launches, and waits for the host."""

import operator

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qpx
from benchmarks import launches
from qpx_backends.tree import leaves, tree_map
from tests.backends.cupy.conftest import cupy, watch  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", [qpx.methods.ActiveSet, qpx.methods.InteriorPoint])
@pytest.mark.parametrize("library", ["torch", "cupy"])
def test_more_members_cost_no_more_launches_or_waits(library, method, request):
    """That is what makes a batch worth a GPU."""
    if library == "cupy":
        request.getfixturevalue("watch")
    pytest.importorskip(library)
    repeated = tree_map(lambda part: np.concatenate([part] * 8), launches.PROBLEM)
    few, many = launches.count(library, method), launches.count(library, method, repeated)
    assert few["launches an iteration"] > 0 and few["waits a solve"] > 0
    for name in ("launches an iteration", "waits an iteration", "waits a solve"):
        assert many[name] == few[name], name


@pytest.mark.parametrize("method", ["active-set", "interior-point"])
def test_fusing_changes_no_bit(method, cupy, monkeypatch):  # noqa: F811
    problem = tree_map(cupy.asarray, launches.PROBLEM)
    fused = qpx.solve(problem, method=method)
    monkeypatch.setattr("qpx_backends.cupy.backend.Fusing", lambda plain: super(type(plain), plain))
    for found, expected in zip(
        leaves(fused), leaves(qpx.solve(problem, method=method)), strict=True
    ):
        assert_array_equal(found.get(), expected.get())


@pytest.fixture
def queue(cupy):  # noqa: F811
    queue = pytest.importorskip("qpx_backends.cupy.deferred").Queue()
    queue.open = True
    return queue


def test_formulas_agree_with_numpy_on_awkward_values(queue, cupy, watch):  # noqa: F811
    def results(where, maximum, minimum, a, b, k):
        tests = [test(a, b) for test in (operator.lt, operator.ge, operator.eq, operator.ne)]
        sums = [a / b, 2 - a * b, abs(-b) + k, maximum(a, b), minimum(b, a), maximum(k * b, 0.1)]
        return [*tests, *sums, ~tests[0] | (tests[1] & tests[2]), where(tests[0], k, -1)]

    values = np.array([np.nan, -np.inf, -1.5, 0, 0.1, np.inf], "float32")
    arrays = values[:, None], values, np.arange(6, dtype="int32")
    with np.errstate(all="ignore"):
        expected = results(np.where, np.maximum, np.minimum, *arrays)
    xp = pytest.importorskip("qpx_backends.cupy.fusing").Namespace(queue, cupy)
    given = queue.wrapped([cupy.asarray(array) for array in arrays])
    with watch() as log:
        found = [array.get() for array in results(xp.where, xp.maximum, xp.minimum, *given)]
    assert len(log.launches) == 2  # one for each shape
    for array, other in zip(found, expected, strict=True):
        assert_array_equal(array, other, strict=True)


def test_a_long_formula_is_cut_to_fit_a_kernels_arguments(queue, cupy, watch):  # noqa: F811
    terms = queue.wrapped([cupy.asarray([float(k)]) for k in range(100)])
    with watch() as log:
        assert sum(terms).get() == [4950]
    assert 2 < len(log.launches) < 12
