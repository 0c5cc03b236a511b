"""Backends by name, and the backend that an array belongs to. Libraries load on first use."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat
import numpy as np

from qpx_backends.base import Backend
from qpx_backends.eager import EagerBackend

ENTRY_POINT_GROUP = "qpx.backends"
# Each with the extra of qpx-solver that installs its library.
_BUILT_IN = {"numpy": "", "jax": "jax", "cupy": "cuda13", "torch": "torch"}
_factories: dict[str, Callable[[], Backend]] = {}
_loaded: dict[str, Backend] = {}


@cache
def _advertised() -> dict[str, Callable[[], Backend]]:
    from importlib.metadata import entry_points  # slow to import, and rarely needed

    points = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: (lambda point=point: point.load()()) for point in points}  # type: ignore[misc]


def register(name: str, factory: Callable[[], Backend]) -> None:
    """Add a backend. `factory` is called once, when the backend is first needed.

    A package can do the same with an entry point in the group "qpx.backends".

    >>> register("mine", lambda: EagerBackend("mine", my_namespace))  # doctest: +SKIP
    """
    if name in _BUILT_IN:
        raise ValueError(f"name={name!r} is a built-in backend; choose another name.")
    _factories[name] = factory
    _loaded.pop(name, None)


def names() -> list[str]:
    """The name of every known backend, installed or not.

    >>> names()[:4]
    ['numpy', 'jax', 'cupy', 'torch']
    """
    return list({**_BUILT_IN, **_advertised(), **_factories})


def get(name: str) -> Backend:
    """The backend of that name. ImportError says what to install if its library is missing.

    >>> get("numpy").devices()
    ['cpu']
    """
    if not isinstance(name, str):
        raise TypeError(f"backend must be one of {names()}, got {name!r}.")
    if name not in _loaded:
        _loaded.setdefault(name, _load(name))
    return _loaded[name]


def _load(name: str) -> Backend:
    if name not in _BUILT_IN:
        factory = _factories.get(name) or _advertised().get(name)
        if factory is None:
            raise ValueError(f"backend={name!r} is unknown; choose one of {names()}.")
        return factory()
    try:
        import_module(name)
    except ImportError as error:
        raise ImportError(
            f"backend={name!r} needs the {name} library, which could not be imported ({error}). "
            f"Install qpx-solver with its extra: pip install 'qpx-solver[{_BUILT_IN[name]}]'"
        ) from error
    return getattr(import_module(f"qpx_backends.{name}.backend"), f"{name.title()}Backend")()


def owner(value: object) -> Backend | None:
    """The backend whose array `value` is, or None for numbers, lists and the like."""
    if not hasattr(value, "shape"):
        return None
    for name in _BUILT_IN:
        if sys.modules.get(name) is not None and get(name).owns(value):
            return get(name)
    if array_api_compat.is_numpy_array(value):  # a NumPy scalar
        return None
    for name in names()[len(_BUILT_IN) :]:
        if get(name).owns(value):
            return get(name)
    if hasattr(value, "__array_namespace__"):
        return _standard_backend(value.__array_namespace__())
    return None


def to_numpy(value: Any) -> Any:
    """Any backend's array, or a number or a list, as NumPy's."""
    backend = owner(value)
    return np.asarray(value) if backend is None else backend.to_numpy(value)


@cache
def _standard_backend(xp: object) -> Backend:
    return EagerBackend(getattr(xp, "__name__", "array-api"), xp)
