import os
from importlib.metadata import version
from pathlib import Path

# Test workers share the cores, and threaded BLAS would have them wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("QPX_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "kernels"))
# XLA's optimiser would take most of the suite's time. Run with XLA_FLAGS="" to keep it on.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.paths import PATHS

jax.config.update("jax_enable_x64", True)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=list(PATHS))
def path(request):
    """Each way to run a solve: a function of a NumPy problem that returns a NumPy solution."""
    return PATHS[request.param]
