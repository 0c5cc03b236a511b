"""qpx as a solver for other libraries. Each module needs its library, and loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qpx.interfaces import cvxpy, qpsolvers

__all__ = ["cvxpy", "qpsolvers"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
