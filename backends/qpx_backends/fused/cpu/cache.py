"""The cache on disk, which only its user can write and which processes and machines may share.

An entry is its content followed by the SHA-256 of that, so one that is damaged is seen. A sound
entry is never replaced. Those that have gone longest without use are removed to keep to a size.
"""

import ctypes
import hashlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_DIGEST_BYTES = 32
_USUAL_MEGABYTES = 512
_OUR_NAMES = re.compile(r"[0-9a-f]{32}\.(bin|so|dll|\w+\.(old|partial))")  # it may hold other files
# Other machines cannot remove a file from these, and removing it here harms nobody who has it open.
_LOCAL_FILE_SYSTEMS = ("btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs")
_ELSEWHERE = "set QPX_CACHE_DIR to another folder"

_warned: set[Path] = set()


class CacheError(OSError):
    """The folder cannot be used. The message has the remedy."""


def directory() -> Path:
    """QPX_CACHE_DIR, or qpx under the user's cache directory."""
    if chosen := os.environ.get("QPX_CACHE_DIR"):
        return Path(chosen).absolute()  # a loader would search for a bare name
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(usual or os.path.expanduser("~/.cache"), "qpx").absolute()


def entry_for(identity: object, suffix: str) -> Path:
    """Where what depends on `identity` is kept."""
    return directory() / (hashlib.sha256(repr(identity).encode()).hexdigest()[:32] + suffix)


def read(entry: Path) -> bytes | None:
    """None if it is missing or damaged, or if someone else could have written it."""
    try:
        _require_private(entry.parent)
        content = _sound_content(entry)
    except CacheError as error:
        _warn_once(entry.parent, error)
        return None
    except OSError:
        return None
    with suppress(OSError):
        os.utime(entry)  # its last use
    return content


def load(entry: Path) -> ctypes.CDLL | None:
    """The library that an entry holds. None as for `read`, or if it cannot be loaded."""
    if (content := read(entry)) is None:
        return None
    if forbids_execution(entry.parent):
        _warn_once(entry.parent, _refusal(entry.parent, "it is mounted noexec", _ELSEWHERE))
    elif _is_local(entry.parent):
        with suppress(OSError):
            return ctypes.CDLL(str(entry))
    # On NFS, a process crashes if another machine removes a file that it has loaded.
    with suppress(OSError), tempfile.TemporaryDirectory(prefix="qpx-") as scratch:
        (copy := Path(scratch, entry.name)).write_bytes(content)
        return ctypes.CDLL(str(copy))
    with suppress(OSError):
        return ctypes.CDLL(str(entry))
    return None


def save(content: bytes, entry: Path) -> None:
    """`add`, with a warning in place of an error: a cache that fails only costs time."""
    try:
        add(content, entry)
    except CacheError as error:
        _warn_once(entry.parent, error)


def add(content: bytes, entry: Path, *, public: bool = False) -> None:
    """Add an entry, unless another process was first. If `public`, any user may read it."""
    most_bytes = _most_bytes()
    prepare(entry.parent, public=public)
    try:
        with suppress(FileNotFoundError):
            _clear_if_damaged(entry)
        with suppress(FileExistsError):
            _write(content + hashlib.sha256(content).digest(), entry, 0o644 if public else 0o600)
    except OSError as error:
        raise _unwritable(entry.parent, error) from None
    with suppress(OSError):
        _trim(entry, most_bytes)


def prepare(folder: Path, *, public: bool = False) -> None:
    """Make the folder if it is not there. CacheError if it cannot be trusted."""
    try:
        folder.mkdir(mode=0o755 if public else 0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    _require_private(folder)


def require_usable(folder: Path) -> None:
    """`prepare` for entries that must be found and loaded later."""
    prepare(folder, public=True)
    if forbids_execution(folder):
        raise _refusal(folder, "it is mounted noexec", _ELSEWHERE)


def cached(identity: object, make: Callable[[], bytes]) -> bytes:
    """What `make` returns, which must depend on `identity` alone."""
    entry = entry_for(identity, ".bin")
    if (made := read(entry)) is None:
        save(made := make(), entry)
    return made


def forbids_execution(folder: Path) -> bool:
    return hasattr(os, "ST_NOEXEC") and bool(os.statvfs(folder).f_flag & os.ST_NOEXEC)


def _distrust(path: Path) -> tuple[str, str] | None:
    """Why someone besides this user and root could write it, and the remedy.

    On Windows nobody is taken to, within the profile.
    """
    status = path.stat()
    if sys.platform == "win32":
        profile = filter(None, map(os.environ.get, ("LOCALAPPDATA", "USERPROFILE")))
        if any(path.resolve().is_relative_to(Path(own).resolve()) for own in profile):
            return None
        return "it is outside your profile", "set QPX_CACHE_DIR to a folder in %LOCALAPPDATA%"
    if status.st_uid not in (os.geteuid(), 0):
        return "another user owns it", "set QPX_CACHE_DIR to a folder of your own"
    if status.st_mode & 0o022:
        return "other users can write to it", f"run chmod go-w on it, or {_ELSEWHERE}"
    return None


def _require_private(folder: Path) -> None:
    if found := _distrust(folder):
        raise _refusal(folder, *found)


def _refusal(folder: Path, reason: str, remedy: str) -> CacheError:
    return CacheError(f"qpx cannot keep its kernels in {folder}: {reason}. To mend that, {remedy}.")


def _unwritable(folder: Path, error: OSError) -> CacheError:
    return _refusal(folder, f"it cannot be written ({error.strerror})", _ELSEWHERE)


def _warn_once(folder: Path, error: CacheError) -> None:
    if folder not in _warned:
        _warned.add(folder)
        warnings.warn(str(error), RuntimeWarning, stacklevel=2)


@cache
def _is_local(folder: Path) -> bool:
    """Only Linux is asked."""
    try:
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
    except (OSError, ValueError):
        return True
    above = [str(each) for each in (folder.resolve(), *folder.resolve().parents)]
    kinds = dict(mounts)  # type: ignore[arg-type]
    return next((kinds[each] for each in above if each in kinds), "") in _LOCAL_FILE_SYSTEMS


def _most_bytes() -> int:
    text = os.environ.get("QPX_CACHE_MB") or str(_USUAL_MEGABYTES)
    if not text.isdecimal() or not int(text):
        raise ValueError(f"QPX_CACHE_MB must be a positive integer, got {text!r}.")
    return int(text) * 2**20


def _trim(newest: Path, most_bytes: int) -> None:
    """Remove the entries that have gone longest without use."""
    entries = []
    for file in os.scandir(newest.parent):
        with suppress(OSError):  # another process may be at it too
            if _OUR_NAMES.fullmatch(file.name):
                entries.append((file.stat().st_mtime_ns, file.stat().st_size, file.name))
    total = sum(size for _, size, _ in entries)
    for _, size, name in sorted(entries):
        if total > most_bytes and name != newest.name:
            total -= size
            with suppress(OSError):  # Windows keeps a library that is loaded
                (newest.parent / name).unlink()


def _sound_content(file: Path) -> bytes | None:
    stored = b"" if _distrust(file) else file.read_bytes()
    content, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def _clear_if_damaged(entry: Path) -> None:
    """Another process may replace it at any moment, so it is judged again once it has been moved.

    Moving a file harms nobody who has loaded it, and Windows allows that for a DLL in use.
    """
    if _sound_content(entry) is None:
        aside = entry.rename(entry.with_suffix(f".{os.urandom(8).hex()}.old"))
        with suppress(OSError):
            if _sound_content(aside) is None:
                aside.unlink()


def _write(stored: bytes, entry: Path, mode: int) -> None:
    def create(path: Path) -> None:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(stored)

    partial = entry.with_suffix(f".{os.urandom(8).hex()}.partial")
    try:
        create(partial)
        try:
            os.link(partial, entry)
        except OSError:  # with no hard links, write in place; the digest rejects a partial entry
            create(entry)
    finally:
        partial.unlink(missing_ok=True)
