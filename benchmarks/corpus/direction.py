"""A change of q and of the limits along which the derivative of the solution is known.

The derivative is planted. x moves by a random dx, and each multiplier and each slack changes by a
random share of itself; the changes of the data follow from the KKT conditions. For steps between
-1 and 1 no sign changes, so x + step · dx is an exact solution. There is no kink on that line, and
dependent rows stay consistent.
"""

from typing import NamedTuple

import numpy as np

from .formulations import Parts
from .stacked import QP


class Direction(NamedTuple):
    x: np.ndarray
    w: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def plant(
    rng: np.random.Generator, qp: QP, x: np.ndarray, w: np.ndarray, scale: np.ndarray
) -> Direction:
    dx = (scale * rng.uniform(-1, 1, len(x))).astype(np.longdouble)
    dw = w * rng.uniform(-1, 1, len(w))

    def change(limit: np.ndarray, pressed: np.ndarray) -> np.ndarray:
        finite = np.isfinite(limit)
        slack = np.where(finite & ~pressed & ~qp.equal, limit - qp.C @ x, 0)
        return finite * (qp.C @ dx + slack * rng.uniform(-1, 1, len(w)))

    changes = dx, dw, -(qp.P @ dx + qp.C.T @ dw), change(qp.lower, w < 0), change(qp.upper, w > 0)
    return Direction(*(each.astype(float) for each in changes))


def tangents(parts: Parts, dq: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Parts:
    """The changes of q and the stacked limits, by the names of the parts and in their dtype."""
    p, m = len(parts.get("b", ())), len(parts.get("h", ()))
    named = {"q": dq, "b": upper[:p], "h": upper[p : p + m]}
    named |= {"lb": lower[p + m :], "ub": upper[p + m :]}
    return {name: named[name].astype(parts["q"].dtype) for name in named if name in parts}
