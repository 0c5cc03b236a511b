"""What a method supplies. The driver owns the loop, and the checks own the verdict."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple

from qpx.algebra.qp import QP, Point
from qpx.inputs.data import Data
from qpx.optimality.curvature import InverseRoot
from qpx.optimality.residuals import Tolerance
from qpx_backends import Array


class Task(NamedTuple):
    """What a method is asked to solve."""

    qp: QP
    tolerance: Tolerance
    start: Point | None  # a warm start: finite, but perhaps wrong, and with w = 0 for a bare x
    root: InverseRoot | None  # given to methods that need a definite P


class Rays(NamedTuple):
    """Directions that may prove a problem has no solution. The checks decide if they do."""

    x: Array | None = None  # (..., n), for unboundedness
    w: Array | None = None  # (..., rows), for infeasibility


class Method(ABC):
    """Subclass this as a frozen dataclass whose fields are the method's parameters.

    A *model* holds what stays fixed during a solve and a *state* what changes. Both are named
    tuples whose arrays have the batch axes. A state has a boolean field `halted`, true once
    further steps cannot help.
    """

    name: ClassVar[str]
    curvature: ClassVar[Literal["definite", "convex", "any"]] = "convex"
    takes_soft_rows: ClassVar[bool] = False
    fusable: ClassVar[bool] = True
    starts_cold_again: ClassVar[bool] = False  # by itself, if a warm start leads nowhere
    asks_for_checks: ClassVar[bool] = False  # through `wants_check`, not at fixed intervals

    @property
    def steps_between_checks(self) -> int | None:
        """None for a method that runs until it halts and is checked once."""
        return 1

    @abstractmethod
    def iteration_limit(self, n: int, rows: int) -> int:
        """The default `max_iter`."""

    def validate(self, data: Data) -> None:  # noqa: B027
        """Raise ValueError if shapes alone put the problem outside the method's class."""

    def refusal(self, model: Any) -> Array | None:
        """For each member a `Cause`, not NONE, if its values put it outside that class."""
        return None

    @abstractmethod
    def init(self, task: Task) -> tuple[Any, Any]:
        """The model and the first state."""

    @abstractmethod
    def step(self, model: Any, state: Any) -> Any:
        """One iteration."""

    def wants_check(self, model: Any, state: Any) -> Array:
        """Whether a check must come before the next step. `review` has to end the wish in time."""
        raise NotImplementedError(f"{type(self).__name__} must define wants_check")

    def review(self, model: Any, state: Any) -> Any:
        """Work that is done once before each check, such as a restart."""
        return state

    @abstractmethod
    def point(self, model: Any, state: Any) -> Point:
        """The current iterate in the caller's terms."""

    def clean_up(self, model: Any, state: Any) -> Point | None:
        """A second candidate for each check, such as the solution on the guessed active set."""
        return None

    def rays(self, model: Any, state: Any) -> Rays:
        """The current candidates for a certificate, in the caller's terms."""
        return Rays()

    def has_rays(self, model: Any, state: Any) -> Array | None:
        """The members whose `rays` are worth a check; None for all."""
        return None

    def wants_polish(self, model: Any, state: Any, passed: Array) -> Array | None:
        """The members that `polish` is for, given those that passed; None if there is none."""
        return None

    def polish(self, model: Any, state: Any, best: Point) -> Point:
        """A last candidate, computed once after the loop. It is kept if it checks better."""
        return best

    def lower_bound(self, model: Any, state: Any) -> Array:
        """At most the global minimum. Asked only of methods that take any curvature."""
        raise NotImplementedError(f"{type(self).__name__} must define lower_bound")

    def quantities(self, model: Any, state: Any) -> dict[str, Array]:
        """The method's own figures, for `verbose` and `qpx.record`."""
        return {}


def require(
    method: object,
    name: str,
    wanted: str,
    holds: Callable[[float], bool],
    *,
    optional: bool = False,
) -> None:
    """Raise unless the parameter is a finite number for which `holds` is true."""
    value = getattr(method, name)
    if value is None and optional:
        return
    message = f"{type(method).__name__}: {name} must be {wanted}; got {value!r}."
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(message)
    if not (math.isfinite(value) and holds(float(value))):
        raise ValueError(message)
    object.__setattr__(method, name, float(value))  # a NumPy scalar would widen float32 arrays
