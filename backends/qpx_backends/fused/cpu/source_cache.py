"""Keep the C of kernels on disk, so that a new process need not generate it again.

The key is the recipe and the content of our own source files. A recipe that holds a class from
elsewhere, such as a user's method, could mean other code tomorrow, so it is recorded each time.
"""

import hashlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import FunctionType
from typing import Any

from qpx_backends.fused.cpu.cache import cached

_OWN_PACKAGES = ("qpx", "qpx_backends")
_IMPORTED = time.time()


class _Uncacheable(Exception):
    """The key cannot cover this."""


def _describe(item: Any) -> Any:
    kind = item if isinstance(item, type) else type(item)
    if item is None or type(item) in (bool, int, float, str):
        return item
    if type(item) in (tuple, frozenset):
        return [*map(_describe, item)] if kind is tuple else sorted(item)
    named = item if kind is FunctionType else kind
    name = f"{named.__module__}.{named.__qualname__}"
    if name.partition(".")[0] not in _OWN_PACKAGES or "<" in name:  # a lambda, or a closure
        raise _Uncacheable
    if kind is FunctionType:
        return name
    if item is kind or isinstance(item, Enum):
        return name, repr(item)
    if is_dataclass(item):
        return name, [_describe(getattr(item, field.name)) for field in fields(item)]
    if isinstance(item, tuple):
        return name, [*map(_describe, item)]
    raise _Uncacheable


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256()
    for package in filter(None, map(sys.modules.get, _OWN_PACKAGES)):
        for folder, below, names in os.walk(next(iter(package.__path__))):
            below[:] = sorted(set(below) - {"__pycache__"})
            for name in sorted(name for name in names if name.endswith((".py", ".h"))):
                with open(os.path.join(folder, name), "rb") as file:
                    if os.fstat(file.fileno()).st_mtime > _IMPORTED:  # edited since the import
                        raise _Uncacheable
                    digest.update(name.encode() + file.read())
    if digest.digest() == hashlib.sha256().digest():  # packed into an archive
        raise _Uncacheable
    return digest.hexdigest()


def identity_of(key: Any) -> Any:
    """What stands for `key` and our source in any process. None if nothing can."""
    try:
        return _describe(key), _fingerprint()
    except (_Uncacheable, OSError):
        return None


def cached_source(key: Any, make: Callable[[], str]) -> str:
    """The text that `make` returns, which must depend on `key` and on our source alone."""
    if (identity := identity_of(key)) is None:
        return make()
    return cached(identity, lambda: make().encode()).decode()
