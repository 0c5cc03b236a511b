"""The options of a solve, checked and given their defaults."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from qpx import methods
from qpx.inputs.hints import optional_bool, refuse_unknown
from qpx.methods import CLASS_NAMES, Method

_REALS = ("eps_abs", "eps_rel", "smoothing", "derivative_tol", "x_tol", "time_limit")
# The type and the least value of each option that is a number.
_NUMBERS = dict.fromkeys(_REALS, (float, 0)) | {
    "max_iter": (int, 0),
    "starts": (int, 1),
    "seed": (int, 0),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `qpx.solve`."""

    method: str | Method = "auto"
    backend: str | None = None
    device: Any = None
    dtype: Any = None
    fuse: bool | None = None
    eps_abs: float | None = None
    eps_rel: float | None = None
    max_iter: int | None = None
    warm_start: Any = None
    starts: int | None = None
    seed: int = 0
    soft: Any = None
    smoothing: float = 0.0
    derivative_tol: float | None = None
    x_tol: float | None = None
    verbose: bool = False
    time_limit: float | None = None
    sparse: bool | None = None

    def __post_init__(self) -> None:
        names = ["auto", *CLASS_NAMES]
        if not isinstance(self.method, str | Method):
            raise TypeError(f"method must be a method object or in {names}, got {self.method!r}.")
        if isinstance(self.method, str) and self.method not in names:
            raise ValueError(f"method={self.method!r} is unknown; choose one of {names}.")
        # As plain Python values, so that options which are equal also act alike.
        for name in ("fuse", "sparse"):
            vars(self)[name] = optional_bool(name, getattr(self, name))
        for name, (kind, least) in _NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = _number(name, value, kind, least)
        if self.x_tol == 0:
            raise ValueError("x_tol must be above 0, got 0.")
        if self.eps_abs == 0 and self.eps_rel == 0:
            raise ValueError("eps_abs and eps_rel are both 0; at least one must be above 0.")


_NAMES = [field.name for field in fields(Options)]


def _number(name: str, value: Any, kind: type, least: int) -> Any:
    wanted = f"{'an integer' if kind is int else 'a finite number'}, {least} or more"
    if not isinstance(value, Integral if kind is int else Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be {wanted}, and static under jit; got {value!r}.")
    if not least <= value < math.inf:  # type: ignore[operator]
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
    return kind(value)


def parse(keywords: dict[str, Any]) -> Options:
    """`Options`, with a suggestion for a misspelt name."""
    refuse_unknown(keywords, _NAMES, "option")
    return Options(**keywords)


def method_of(method: str | Method) -> Method:
    return getattr(methods, CLASS_NAMES[method])() if isinstance(method, str) else method


def sparse_choice(options: Options) -> bool | None:
    """The option `sparse`, unless the method's mathematics is dense."""
    return options.sparse if options.method == "auto" or method_of(options.method).sparse else False
