"""The options of a solve, checked and given their defaults."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from qpx import methods
from qpx.engine.log import Entry, print_row
from qpx.engine.stages import SolveProgram, Stage
from qpx.inputs.data import Data
from qpx.inputs.hints import refuse_unknown
from qpx.methods import CLASS_NAMES, Method
from qpx.optimality.residuals import Tolerance
from qpx.optimality.verdict import DistanceBound, Limits
from qpx_backends import Setting
from qpx_backends.placement import Placement

DEFAULT_TOLERANCE = {"float64": Tolerance(1e-9, 1e-9), "float32": Tolerance(1e-5, 1e-5)}
# Past this many variables, a dozen factorisations beat one pivot for each active row.
ACTIVE_SET_UP_TO = 128
ACTIVE_SET_IN_KERNELS_UP_TO = 400  # on a CPU, where a pivot costs no launches
_MOST_ITERATIONS = 2**30  # counters are int32, and the limit passes through float32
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
            if (choice := getattr(self, name)) not in (None, True, False):
                raise TypeError(f"{name} must be True, False or None, got {choice!r}.")
            vars(self)[name] = None if choice is None else bool(choice)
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


def _methods(method: str | Method, data: Data, in_kernel: Callable[[], bool]) -> list[Method]:
    if method != "auto":
        return [method_of(method)]
    n = data.q.shape[-1]
    few = n <= ACTIVE_SET_UP_TO or (n <= ACTIVE_SET_IN_KERNELS_UP_TO and in_kernel())
    pivots_pay = few and not data.is_sparse
    return [*map(method_of, ["active-set"] * pivots_pay + ["interior-point"])]


def plan(
    options: Options,
    data: Data,
    where: Placement,
    *,
    warm: bool,
    x_bound: DistanceBound | None = None,
    listener: Callable[[Entry], None] | None = None,
) -> SolveProgram:
    """The stages that will solve problems of this shape."""

    def in_kernel() -> bool:
        device = where.backend.devices()[0] if where.device is None else where.device
        return options.fuse is not False and "cpu" in str(device).lower()

    chosen = _methods(options.method, data, in_kernel)
    first = chosen[0]
    first.validate(data)
    if data.soft is not None and not first.takes_soft_rows:
        raise ValueError(
            f"soft does not work with method={first.name!r}; use 'auto', 'active-set' or "
            "'interior-point'."
        )
    if options.starts is not None and first.curvature != "any":
        raise ValueError(
            f"starts is for method='potential-reduction', not {options.method!r}: a convex "
            "problem needs only one start."
        )
    if warm and len(chosen) == 1 and options.starts is None and not first.starts_cold_again:
        chosen.append(first)  # a warm start that fails is followed by a cold one
    listener = listener or (print_row if options.verbose else None)
    earlier = (Stage(method, x_bound, listener, followed=True) for method in chosen[:-1])
    spelled = "" if isinstance(options.method, str) else repr(options.method)
    return SolveProgram((*earlier, Stage(chosen[-1], x_bound, listener)), spelled)


def limits_of(options: Options, precision: str) -> Limits:
    """When to stop, with the defaults filled in."""

    def given(value: float | None, default: float) -> Setting:
        return Setting(default if value is None else value)

    absolute, relative, *_ = DEFAULT_TOLERANCE[precision]
    chosen = Setting(options.eps_abs is not None or options.eps_rel is not None)
    return Limits(
        Tolerance(
            given(options.eps_abs, absolute), given(options.eps_rel, relative), chosen, Setting(0.0)
        ),
        Setting(-1 if options.max_iter is None else min(options.max_iter, _MOST_ITERATIONS)),
        given(options.time_limit, math.inf),
        None if options.x_tol is None else Setting(options.x_tol),
    )
