"""Sparse batches on a CUDA device, or on the stand-in for one."""

import numpy as np
import pytest

import qpx
from benchmarks.sparse_peers import piqp_loop
from benchmarks.sparse_workloads import batch_of, masses
from tests.paths import to_numpy


@pytest.mark.slow
@pytest.mark.parametrize(("fuse", "bodies"), [(False, 2), (True, 7)])
def test_a_batch_of_controllers(cupy, fuse, bodies):
    """With seven bodies the factor has tall panels."""
    members = masses(3, bodies, 4)
    solution = to_numpy(qpx.solve(batch_of(members), backend="cupy", sparse=True, fuse=fuse))
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, piqp_loop(members, 1e-12)(), atol=1e-6)
