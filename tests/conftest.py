import os
from importlib.metadata import version
from pathlib import Path
from shutil import which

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


def pytest_collection_modifyitems(items):
    """A process keeps the kernels that it has loaded, so the optimised ones must come first."""
    for item in items:
        if "jax-eager" in item.name or "jax-jit" in item.name:  # plain XLA compiles for seconds
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.get_closest_marker("optimised") is None)


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch):
    """The C optimiser, too, would take most of the time. Set CC to keep it on for every test."""
    if "CC" not in os.environ and which("cc") and not request.node.get_closest_marker("optimised"):
        monkeypatch.setenv("CC", "cc -O0")
