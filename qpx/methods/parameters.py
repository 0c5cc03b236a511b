"""The check that method objects make of their numeric parameters."""

import math
from collections.abc import Callable
from numbers import Real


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
