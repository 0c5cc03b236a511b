"""With no compiler every library takes the array path, says so once, and prints no C."""

import pytest

from tests import processes

SCRIPT = """
    import sys, warnings
    import numpy as np
    from tests.problems import planted
    import qpx
    from qpx_backends.tree import tree_map

    sys.modules["ziglang"] = None
    convert = np.asarray
    if sys.argv[1] == "jax":
        import jax
        jax.config.update("jax_enable_x64", True)
        convert = jax.numpy.asarray
    if sys.argv[1] == "torch":
        from torch import asarray as convert

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in [(3,)] * 2 if sys.argv[1] == "jax" else [(), (70,)] * 2:
            problem, expected = planted(0, batch)
            problem = tree_map(lambda part: convert(np.array(part)), problem)
            for sparse in (False, True):
                solution = qpx.solve(problem, sparse=sparse, method="interior-point")
                assert type(solution.x) is type(problem.q) and solution.solved.all()
                np.testing.assert_allclose(np.asarray(solution.x), expected["x"], atol=1e-6)
    (warning,) = caught
    assert "No C compiler was found" in str(warning.message)
    assert "qpx_backends.fused.render.cpu" not in sys.modules  # the printer of C
"""


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "jax", "torch"])
def test_the_answers_are_right_with_one_warning(library, tmp_path):
    pytest.importorskip(library)
    processes.run(SCRIPT, library, CC="", PATH=tmp_path, QPX_CACHE_DIR=tmp_path)
