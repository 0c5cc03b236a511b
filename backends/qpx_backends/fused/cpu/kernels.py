"""Which kernel a call on the CPU takes, and the compiled library of each stage."""

import ctypes
import os
import sys
import threading
import warnings
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

from qpx_backends import threads
from qpx_backends.fused.cpu import cache as disk
from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cpu.once import once
from qpx_backends.fused.cpu.source_cache import cached_source
from qpx_backends.fused.headers import header
from qpx_backends.fused.signature import NotSymbolic, Recipe, Signature, lengths
from qpx_backends.program import Mode

# Limits on the entries of one member's inputs. Past the first, a tile of members outgrows the L1
# cache, and past the second the L2. Between them, SIMD runs within a member if little is padding.
MOST_ENTRIES_ACROSS = 2500, 8192
_LITTLE_PADDING = 1.1  # of rows, to whole cache lines
# Past this a solve takes seconds, and BLAS can use every core for it.
MOST_ENTRIES = 2**23
# For a program that needs fixed sizes. A smaller batch does not repay the time to compile.
SMALLEST_BATCH = 64
_QUIET_SECONDS = 0.3  # a kernel comes from the cache in less
_PARTS = 3  # of a kernel's source, which compile side by side

_warned = _announced = False
_broken: dict[tuple[str | None, ...], CompilerError] = {}


class Runtime(NamedTuple):
    """What all kernels share."""

    pool: ctypes.CDLL
    bridge: ctypes.CDLL  # from Python


@cache
def runtime() -> Runtime:
    """It also shows whether the compiler works, before anything is recorded for it."""
    chosen = os.environ.get("CC"), os.environ.get("PATH")
    if chosen in _broken:
        raise CompilerError(*_broken[chosen].args)
    try:
        texts = header("cpu/pool.c"), header("cpu/call.h") + header("cpu/python.c")
        loaded = Runtime(*map(compiler.load, texts))
    except CompilerError as error:
        _broken[chosen] = error
        raise
    threads.attach(loaded.pool)
    return loaded


def address(function: Any) -> int:
    """Of a function of a library."""
    return ctypes.c_void_p.from_buffer(function).value or 0


@contextmanager
def _notice_if_slow() -> Iterator[None]:
    """Tell a terminal, once, why a call is taking long."""

    def announce() -> None:
        global _announced
        if not _announced:
            _announced = True
            folder = disk.directory()
            print(f"qpx: compiling a kernel, to be kept in {folder}", file=sys.stderr, flush=True)

    timer = threading.Timer(_QUIET_SECONDS, announce)
    if not _announced and sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@once
def library(recipe: Recipe, stage: int) -> ctypes.CDLL:
    """One stage's kernel."""
    arguments = recipe, stage, compiler.vector_bytes(within=recipe.within)

    def generate() -> str:
        from qpx_backends.fused.render.cpu import cpu_source  # a warm cache needs no generator

        return cpu_source(*arguments)

    with _notice_if_slow():
        pool, flags = runtime().pool, ["-I", recipe.xla_headers] if recipe.xla_headers else []
        loaded = compiler.load(cached_source(arguments, generate), flags, _PARTS)
    for name in ("qpx_thread_count", "qpx_run_on_threads"):
        ctypes.c_void_p.in_dll(loaded, name).value = address(getattr(pool, name))
    return loaded


@cache
def all_stages(recipe: Recipe) -> list[ctypes.CDLL]:
    """The kernels of all stages, compiled side by side."""
    from concurrent.futures import ThreadPoolExecutor  # slow to import

    runtime()
    with ThreadPoolExecutor() as executor:
        return list(executor.map(partial(library, recipe), range(len(recipe.program.stages))))


def is_within(signature: Signature) -> bool:
    """Whether a thread takes one member at a time, with SIMD within it."""
    entries, (always, at_most) = signature.entries, MOST_ENTRIES_ACROSS
    if signature.tables:  # their routines have no SIMD within a member
        return signature.single or entries > MOST_ENTRIES // 8
    if signature.single or not always < entries <= at_most:
        return signature.single or entries > at_most
    matrices = [shape for shape in signature.shapes if len(shape) == 2]
    padding = sum(rows * (-columns % 8) for rows, columns in matrices)
    return entries + padding <= _LITTLE_PADDING * entries


def most_entries(signature: Signature) -> int:
    """BLAS is no help to a program with tables, so only their 32 bits limit it."""
    return 2**31 - 1 if signature.tables else MOST_ENTRIES


def should_fuse(signature: Signature, count: int, mode: Mode) -> bool:
    """Decided by shapes alone. ValueError if `fuse=True` cannot be met."""
    program, limit = signature.program, most_entries(signature)
    if mode.fuse is None:
        return count > 0 and program.fusable and not program.observed and signature.entries <= limit
    if mode.fuse:
        signature.require_kernel(limit)
    return mode.fuse and count > 0


def choose(signature: Signature, count: int, mode: Mode) -> Recipe | None:
    """The kernel for a call from NumPy, with its first stage compiled; None for the array path."""
    if not should_fuse(signature, count, mode):
        return None
    within, fixed_sizes = is_within(signature), mode.fuse or mode.repeated
    try:
        recipe = signature.recipe(any_shape=not fixed_sizes, within=within)
        if not _accepts(recipe, signature):
            if signature.tables and mode.fuse:
                raise ValueError("fuse=True: this method needs fixed sizes. Leave fuse at None.")
            if signature.tables or count < SMALLEST_BATCH:
                return None
            library(recipe := signature.recipe(within=within), 0)
        if mode.repeated:  # a control loop must not stall when it first needs a later stage
            all_stages(recipe)
    except CompilerError as error:
        warn_or_raise(error, mode)
        return None
    return recipe


@cache
def _first_stage(recipe: Recipe) -> ctypes.CDLL | None:
    try:
        return library(recipe, 0)
    except NotSymbolic:
        return None


def _accepts(recipe: Recipe, signature: Signature) -> bool:
    """Whether the recipe has a kernel, and all that its recording assumed holds for these sizes."""
    if (first := _first_stage(recipe)) is None:
        return False
    sizes = array("i", lengths(signature.shapes, signature.tables)).tobytes()
    return bool(first.qpx_shapes(sizes, None))


def warn_or_raise(error: CompilerError, mode: Mode) -> None:
    """Raise if the caller asked for a kernel. Otherwise say, once, that there will be none."""
    global _warned
    if mode.fuse:
        raise CompilerError(f"fuse=True needs a working C compiler. {error}") from None
    if not _warned:
        _warned = True
        message = f"qpx is using its slower array path. {error} Pass fuse=False to silence this."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
