"""How many threads the kernels on a CPU may use."""

import ctypes
import math
import os
from contextlib import suppress
from functools import cache
from numbers import Integral

from qpx_backends import cgroups

_MOST_THREADS = 1024

_chosen: int | None = None
_pool: ctypes.CDLL | None = None


def set_threads(count: int | None) -> None:
    """Set the number of threads of the fused CPU path, for calls from now on.

    None restores the default: QPX_NUM_THREADS, or else the CPUs that the process may use, within
    OMP_NUM_THREADS and a container's CPU quota.
    """
    global _chosen
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise ValueError(f"count must be a positive integer or None, got {count!r}.")
    _chosen = count
    if _pool is not None:
        attach(_pool)


def thread_count() -> int:
    """The threads that a large batch would get now."""
    return _requested() or min(_allowed_cpus(), _limit())


def attach(pool: ctypes.CDLL) -> None:
    """Give pool.c the settings, now and when they change. It follows the affinity by itself."""
    global _pool
    ctypes.c_int.in_dll(pool, "qpx_threads").value = _requested()
    ctypes.c_int.in_dll(pool, "qpx_thread_limit").value = _limit()
    _pool = pool


def _requested() -> int:
    """The count that was asked of qpx itself, or 0."""
    text = os.environ.get("QPX_NUM_THREADS") or "0"
    if not text.isdecimal():
        raise ValueError(f"QPX_NUM_THREADS must be a positive integer, got {text!r}.")
    return min(_chosen or int(text), _MOST_THREADS)


def _limit() -> int:
    """What the process's surroundings allow. joblib and Dask set the variable for their workers."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    openmp = int(outermost) if outermost.isdecimal() else 0
    return math.ceil(min(openmp or math.inf, _cpu_quota(), _MOST_THREADS))


_cpu_quota = cache(cgroups.cpu_quota)


def _allowed_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _register_with_threadpoolctl() -> None:
    before = set(os.environ)
    import threadpoolctl

    for name in os.environ.keys() - before:  # it sets one for OpenMP, and `import qpx` must not
        del os.environ[name]

    class Controller(threadpoolctl.LibController):
        user_api = internal_api = "qpx"
        # A controller must name a library that is loaded. Ours is not until the first solve,
        # which may well come inside `threadpool_limits`, so NumPy's stands in for it.
        filename_prefixes = ("_multiarray_umath",)

        def get_num_threads(self) -> int:
            return thread_count()

        def set_num_threads(self, num_threads: int) -> None:
            set_threads(None)  # a limit ends by setting the old count, which may be the default
            if 0 < num_threads != thread_count():
                set_threads(num_threads)

        def get_version(self) -> None:
            return None

    threadpoolctl.register(Controller)


with suppress(ImportError, AttributeError):  # it is optional, and takes controllers from 3.2 on
    _register_with_threadpoolctl()
