"""Sparse batches on a CUDA device, or on the stand-in for one."""

from importlib.util import find_spec

import numpy as np
import pytest

import qpx
from benchmarks.sparse_peers import piqp_loop
from benchmarks.sparse_workloads import batch_of, masses
from tests import processes
from tests.paths import to_numpy


@pytest.mark.slow
@pytest.mark.parametrize(("fuse", "bodies"), [(False, 2), (True, 7)])
def test_a_batch_of_controllers(cupy, fuse, bodies):
    """With seven bodies the factor has tall panels."""
    members = masses(3, bodies, 4)
    solution = to_numpy(qpx.solve(batch_of(members), backend="cupy", sparse=True, fuse=fuse))
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, piqp_loop(members, 1e-12)(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("nvidia"), reason="NVRTC is not installed")
def test_nvidias_own_compiler_takes_the_sparse_kernel():
    script = """
        import jax, qpx
        from benchmarks.sparse_workloads import batch_of, masses
        from qpx_backends.fused.cuda import driver
        from qpx_backends.jax import cuda

        sources, target = [], cuda._target
        cuda._target = lambda plan: (sources.extend(plan.sources), target(plan))[1]
        solve = jax.jit(lambda problem: qpx.solve(problem, sparse=True, fuse=True))
        solve.trace(batch_of(masses(3, 2, 4))).lower(lowering_platforms=("cuda",))
        print([("sparse_factor" in s, b".target" in driver.binary(s, 999)) for s in sources])
    """
    assert processes.run(script) == "[(True, True)]\n"
