"""The cache on disk, which only its user can write and which processes and machines may share.

An entry is its content followed by the SHA-256 of that, so one that is damaged is seen. A sound
entry is never replaced or removed: on NFS that would crash whoever has loaded it.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32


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
    with suppress(OSError):
        return _sound_content(entry) if is_private(entry.parent) else None
    return None


def save(content: bytes, entry: Path) -> None:
    """Add an entry, unless another process was first. A cache that fails only costs time."""
    with suppress(OSError):
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(entry.parent):
            with suppress(FileNotFoundError):
                _clear_if_damaged(entry)
            _add(content + hashlib.sha256(content).digest(), entry)


def cached(identity: object, make: Callable[[], bytes]) -> bytes:
    """What `make` returns, which must depend on `identity` alone."""
    entry = entry_for(identity, ".bin")
    if (made := read(entry)) is None:
        save(made := make(), entry)
    return made


def is_private(path: Path) -> bool:
    """Whether only this user can write it. On Windows that is taken to hold within the profile."""
    if sys.platform == "win32":
        profile = filter(None, map(os.environ.get, ("LOCALAPPDATA", "USERPROFILE")))
        return any(path.resolve().is_relative_to(Path(own).resolve()) for own in profile)
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _sound_content(file: Path) -> bytes | None:
    stored = file.read_bytes() if is_private(file) else b""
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


def _add(stored: bytes, entry: Path) -> None:
    descriptor, partial = tempfile.mkstemp(dir=entry.parent, suffix=".partial")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(stored)
        try:
            os.link(partial, entry)
        except OSError:  # with no hard links, write in place; the digest rejects a partial entry
            with open(entry, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(stored)
    finally:
        os.unlink(partial)
