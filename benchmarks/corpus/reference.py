"""What is true of a model: its status, and its solution or the strength of its certificate."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .cache import cached
from .case import Model, formulated
from .optimum import EPS, optimum
from .peers import INFEASIBLE, SOLVED, UNBOUNDED, with_clarabel
from .stacked import QP, linear, stack

UNKNOWN = "UNKNOWN"
REFERENCE_SOURCES = ("reference.py", "optimum.py", "kkt.py", "peers.py", "stacked.py")


class Reference(NamedTuple):
    status: str
    x: np.ndarray = np.zeros(0)  # in long double, as is w
    w: np.ndarray = np.zeros(0)
    margin: float = 0.0  # the relative change of the data that would void a certificate


@lru_cache(maxsize=4)
def reference(model: Model) -> Reference:
    """Of the emitted formulation, in float64."""

    def make() -> Reference:
        return find_reference(stack(formulated(model, "emitted").parts))

    return cached(Reference, f"{model.label}-reference", model.sources + REFERENCE_SOURCES, make)


def find_reference(qp: QP) -> Reference:
    # A peer's status only chooses what to try first.
    hopeful = with_clarabel(qp).status not in (INFEASIBLE, UNBOUNDED)
    if hopeful and (found := optimum(qp)):
        return Reference(SOLVED, *found)
    if (gap := conflict(qp)) > 4 * EPS:
        return Reference(INFEASIBLE, margin=gap)
    if gap >= 0 and (slope := descent(qp)) > 4 * EPS:
        return Reference(UNBOUNDED, margin=slope)
    if not hopeful and (found := optimum(qp)):
        return Reference(SOLVED, *found)
    return Reference(UNKNOWN)


def conflict(qp: QP) -> float:
    """The least total violation over the terms of the rows behind it, or NaN if not confirmed."""
    (m, n), eye = qp.C.shape, sp.eye_array(len(qp.lower))
    C = sp.block_array([[qp.C, eye, -eye], [None, eye, None], [None, None, eye]], format="csr")
    lower, upper = np.r_[qp.lower, np.zeros(2 * m)], np.r_[qp.upper, np.full(2 * m, np.inf)]
    found = optimum(linear(np.r_[np.zeros(n), np.ones(2 * m)], C, lower, upper))
    if not found:
        return np.nan
    x, w = found[0][:n], found[1][:m]
    limits = np.select([w > 0, w < 0], [qp.upper, qp.lower])
    terms = abs(w) @ (abs(qp.C) @ abs(x) + abs(limits))
    violation = qp.violation(x)
    return float(violation[violation > EPS * abs(qp.C) @ abs(x)].sum() / terms) if terms else 0.0


def descent(qp: QP) -> float:
    """The steepest fall of q'x along a ray, over its terms, or NaN if not confirmed."""
    n, curved = len(qp.q), qp.P[np.diff(qp.P.indptr) > 0]
    flat = np.zeros(curved.shape[0])
    lower = np.r_[np.where(np.isfinite(qp.lower), 0, -np.inf), flat, -np.ones(n)]
    upper = np.r_[np.where(np.isfinite(qp.upper), 0, np.inf), flat, np.ones(n)]
    found = optimum(linear(qp.q, sp.vstack([qp.C, curved, sp.eye_array(n)], "csr"), lower, upper))
    if not found:
        return np.nan
    ray, w = found[0], found[1][: len(qp.lower)]
    terms = (abs(qp.q) + abs(qp.C).T @ abs(w)) @ abs(ray)
    # A ray that falls at all goes as far as the box.
    return float(-qp.q @ ray / terms) if terms and abs(ray).max() > 0.5 else 0.0
