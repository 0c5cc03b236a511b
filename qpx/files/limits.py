"""From limits as files state them to the limits and rows of a problem."""

from typing import Any

import numpy as np

from qpx.files import matrices
from qpx.inputs import Sparse
from qpx.inputs.arrays import NO_LIMIT

# In MPS, LP and MATLAB files a limit of 1e20 stands for none, even if a sum has rounded it down.
FILE_INFINITY = 0.999999e20


def split_rows(rows: Sparse, lower: Any, upper: Any) -> tuple[dict[str, Any], Any]:
    """lower ≤ rows·x ≤ upper as the parts G, h, h_lower, A and b; and which rows went to A."""
    equal = (lower == upper) & np.isfinite(upper)
    equal = equal.all(axis=tuple(range(equal.ndim - 1)))  # in every member of a batch
    parts: dict[str, Any] = {}
    if equal.any():
        parts |= {"A": matrices.chosen_rows(rows, equal), "b": upper[..., equal]}
    if not equal.all():
        parts |= {"G": matrices.chosen_rows(rows, ~equal), "h": upper[..., ~equal]}
        parts |= finite_limits(h_lower=lower[..., ~equal])
    return parts, equal


def with_infinities(limits: Any) -> Any:
    """Limits in which a number of 1e20 or more stands for none."""
    limits = matrices.as_floats(limits)
    return np.where(abs(limits) >= FILE_INFINITY, np.copysign(np.inf, limits), limits)


def finite_limits(**limits: Any) -> dict[str, Any]:
    """Those of the named limits that restrict anything."""
    return {name: limit for name, limit in limits.items() if np.any(limit != NO_LIMIT[name])}
