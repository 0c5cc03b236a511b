"""Compile C into a loaded library, through a cache on disk that only its user can write.

An entry is the library followed by its SHA-256, so one that is damaged is seen and rebuilt.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

REMEDY = (
    "Install GCC or Clang (or name one in the environment variable CC), or get one from PyPI "
    "with pip install 'qpx-solver[compiler]'."
)
_FLAGS = shlex.split(
    "-std=gnu11 -O2 -fPIC -shared -pthread -w -g0 "
    "-fno-math-errno -fno-strict-aliasing -ffp-contract=fast -fwrapv"
)
_DIGEST_BYTES = 32


class CompilerError(RuntimeError):
    """There is no C compiler, or it does not work."""


def find_compiler() -> tuple[str, ...]:
    """The command for the C compiler: CC if it is set, else the first that is installed."""
    if os.name != "posix":
        raise CompilerError("Kernels need POSIX threads, so on Windows they run only under WSL.")
    if named := shlex.split(os.environ.get("CC", "")):
        if path := shutil.which(named[0]):
            return (path, *named[1:])
        raise CompilerError(f"The C compiler CC={named[0]!r} was not found. {REMEDY}")
    for name in ("cc", "gcc", "clang"):
        if path := shutil.which(name):
            return (path,)
    if zig := find_spec("ziglang"):
        return (str(Path(zig.origin or "").with_name("zig")), "cc")
    raise CompilerError(f"No C compiler was found. {REMEDY}")


@cache
def cpu_features() -> tuple[str, ...]:
    """The instruction sets of this CPU."""
    from numpy._core._multiarray_umath import __cpu_features__

    features = [name for name, present in __cpu_features__.items() if present]
    with suppress(OSError), open("/proc/cpuinfo") as info:  # -march=native sees more than NumPy
        features += next(
            (line for line in info if line.startswith(("flags", "Features"))), ""
        ).split()
    return (platform.machine(), *features)


def vector_bytes() -> int:
    """The width of the vectors to use. NEON's and SSE's are 16 bytes."""
    features = cpu_features()
    # AMD's Zen 4 runs 64 bytes as two halves, so they would only double the pressure on the cache.
    if "AVX512_SKX" in features and "sse4a" not in features:
        return 64
    return 32 if "AVX2" in features else 16


def cache_directory() -> Path:
    """QPX_CACHE_DIR, or qpx under the user's cache directory."""
    if chosen := os.environ.get("QPX_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "qpx"


def load(source: str, extra_flags: Sequence[str] = ()) -> ctypes.CDLL:
    """The library that `source` compiles to."""
    compiler, *own_flags = find_compiler()
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    target = ("-march=native", "-mprefer-vector-width=512") if on_x86 else ()
    subcommand = [word for word in own_flags[:1] if not word.startswith("-")]
    command = [compiler, *subcommand, *_FLAGS, *target, *own_flags[len(subcommand) :], *extra_flags]
    program = os.stat(compiler)
    identity = (source, command, program.st_size, program.st_mtime_ns, cpu_features(), sys.platform)
    entry = cache_directory() / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.so"
    if _is_sound(entry):
        with suppress(OSError):
            return ctypes.CDLL(str(entry))
    with tempfile.TemporaryDirectory(prefix="qpx-") as scratch:
        built = Path(scratch, entry.name)
        _compile(command, source, built)
        with suppress(OSError):  # a cache that cannot be written only costs time
            _save(built.read_bytes(), entry)
        for path in [entry, built] if _is_sound(entry) else [built]:
            with suppress(OSError):  # either may be on a file system that forbids execution
                return ctypes.CDLL(str(path))
    raise CompilerError(f"The library that {compiler} built could not be loaded. {REMEDY}")


def cached(identity: object, make: Callable[[], bytes]) -> bytes:
    """What another compiler makes, kept in the same cache."""
    entry = cache_directory() / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.bin"
    with suppress(OSError):
        if _is_sound(entry):
            return entry.read_bytes()[:-_DIGEST_BYTES]
    made = make()
    with suppress(OSError):
        _save(made, entry)
    return made


def _compile(command: list[str], source: str, library: Path) -> None:
    file = library.with_suffix(".c")
    file.write_text(source, encoding="utf-8")
    try:
        done = subprocess.run(
            [*command, str(file), "-o", str(library), "-lm"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise CompilerError(f"The C compiler could not be started: {error}. {REMEDY}") from None
    if done.returncode or not library.exists():
        said = done.stderr.strip()[:600]
        raise CompilerError(f"The C compiler {command[0]} failed: {said!r}. {REMEDY}")


def _is_private(path: Path) -> bool:
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _is_sound(entry: Path) -> bool:
    """Loading runs its code, so an entry that someone else could have written is never used."""
    try:
        content = entry.read_bytes() if _is_private(entry.parent) and _is_private(entry) else b""
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def _save(library: bytes, entry: Path) -> None:
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(entry.parent):
        return
    descriptor, partial = tempfile.mkstemp(dir=entry.parent, suffix=".partial")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(library + hashlib.sha256(library).digest())
        os.replace(partial, entry)
    finally:
        Path(partial).unlink(missing_ok=True)
