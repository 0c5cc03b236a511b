"""What an iteration of the array path costs on a device: launches, and waits for the host."""

import numpy as np
import pytest

import qpx
from benchmarks import launches
from qpx_backends.tree import tree_map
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
