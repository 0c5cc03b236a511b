"""A cache for work that takes seconds, so that threads which ask at once do not all do it."""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Result = TypeVar("Result")


def once(function: Callable[..., Result]) -> Callable[..., Result]:
    """`functools.cache` for positional arguments, but a second caller waits for the first."""
    results: dict[Any, Result] = {}
    locks: dict[Any, threading.Lock] = {}
    if hasattr(os, "register_at_fork"):  # a child has none of the threads that hold them
        os.register_at_fork(after_in_child=locks.clear)

    @wraps(function)
    def cached(*arguments: Any) -> Result:
        if arguments not in results:
            with locks.setdefault(arguments, threading.Lock()):
                if arguments not in results:
                    results[arguments] = function(*arguments)
        return results[arguments]

    cached.cache_clear = results.clear  # type: ignore[attr-defined]
    return cached
