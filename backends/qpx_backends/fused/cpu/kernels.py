"""Whether to fuse on the CPU, and the compiled kernel of each stage."""

import ctypes
import os
import warnings
from functools import cache
from numbers import Integral

from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cpu.source import cpu_source
from qpx_backends.fused.source import Signature, header
from qpx_backends.program import Mode

SMALLEST_BATCH = 64  # below this a compiler's seconds cannot pay, unless calls repeat
MOST_ENTRIES = 2**16  # of one member's inputs; past this lanes leave the cache and BLAS wins
MOST_ENTRIES_ALONE = 2**14  # the same for a single member, which fills only one lane
MOST_ENTRIES_ON_REQUEST = 2**21
_MOST_THREADS = 1024

_threads: int | None = None
_warned = False


def set_threads(count: int | None) -> None:
    """Set the number of threads of the fused CPU path, for calls from now on.

    None restores the default: QPX_NUM_THREADS, or else the CPUs that the process may use.
    """
    global _threads
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise ValueError(f"count must be a positive integer or None, got {count!r}.")
    _threads = count
    if _pool.cache_info().currsize:
        _tell_threads(_pool())


def _tell_threads(pool: ctypes.CDLL) -> None:
    text = os.environ.get("QPX_NUM_THREADS") or "0"
    if not text.isdecimal():
        raise ValueError(f"QPX_NUM_THREADS must be a positive integer, got {text!r}.")
    ctypes.c_int.in_dll(pool, "qpx_threads").value = min(_threads or int(text), _MOST_THREADS)


@cache
def _pool() -> ctypes.CDLL:
    pool = compiler.load(header("cpu/pool.c"))
    _tell_threads(pool)
    return pool


@cache
def library(signature: Signature, stage: int, xla_headers: str | None = None) -> ctypes.CDLL:
    """One stage's kernel. With the folder of XLA's headers, it is a custom call too."""
    source = cpu_source(signature, stage, compiler.vector_bytes(), xla=xla_headers is not None)
    loaded = compiler.load(source, ["-I", xla_headers] if xla_headers else [])
    loaded.qpx_run.argtypes = [ctypes.c_char_p, *[ctypes.c_int64] * 3]
    for name in ("qpx_thread_count", "qpx_spread"):
        function = ctypes.cast(getattr(_pool(), name), ctypes.c_void_p)
        ctypes.c_void_p.in_dll(loaded, name).value = function.value
    return loaded


@cache
def libraries(signature: Signature, xla_headers: str | None = None) -> list[ctypes.CDLL]:
    """The kernels of all stages, compiled side by side."""
    from concurrent.futures import ThreadPoolExecutor  # slow to import

    _pool()
    stages = range(len(signature.program.stages))
    extra = () if xla_headers is None else (xla_headers,)  # `cache` tells the two spellings apart
    with ThreadPoolExecutor() as executor:
        return list(executor.map(lambda stage: library(signature, stage, *extra), stages))


def should_fuse(signature: Signature, count: int, mode: Mode) -> bool:
    """Decided by shapes and the kind of call alone. ValueError if `fuse=True` cannot be met."""
    program, entries = signature.program, signature.entries
    if mode.fuse is None:
        worth_compiling = mode.repeated or count >= SMALLEST_BATCH
        fits = entries <= (MOST_ENTRIES_ALONE if signature.single else MOST_ENTRIES)
        return count > 0 and program.fusable and not program.observed and worth_compiling and fits
    if mode.fuse:
        signature.require_kernel(MOST_ENTRIES_ON_REQUEST)
    return mode.fuse and count > 0


def excuse(error: CompilerError, mode: Mode) -> None:
    """Raise if the caller asked for a kernel. Otherwise say, once, that there will be none."""
    global _warned
    if mode.fuse:
        raise CompilerError(f"fuse=True needs a working C compiler. {error}") from None
    if not _warned:
        _warned = True
        message = f"qpx is using its slower array path. {error} Pass fuse=False to silence this."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
