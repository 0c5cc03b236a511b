"""Made-up measurements and networks that several fields use."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator


def minimise(cost: cp.Expression, *constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(cost), list(constraints))


def maximise(gain: cp.Expression, *constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Maximize(gain), list(constraints))


def few(size: int) -> int:
    """A second dimension that grows slowly: 3, 7 and 17 at sizes 10, 100 and 1,000."""
    return isqrt(size) // 2 + 2


def features(rng: Generator, rows: int, columns: int) -> np.ndarray:
    """Positive, correlated columns, each in its own unit."""
    logs = 0.4 * rng.standard_normal((rows, 1)) + 0.2 * rng.standard_normal((rows, columns))
    return np.exp(logs) * 10 ** rng.uniform(-1, 3, columns)


def response(rng: Generator, X: np.ndarray, noise: float = 0.3) -> np.ndarray:
    """Linear in about half of the columns."""
    rows, columns = X.shape
    effects = rng.standard_normal(columns) * (np.arange(columns) % 2 == 0)
    return 20 + X @ (effects / X.std(axis=0)) + noise * rng.standard_normal(rows)


def walk(rng: Generator, n: int, step: float = 1.0) -> np.ndarray:
    return np.cumsum(step * rng.standard_normal(n))


def daily(hours: int, peak: float = 18) -> np.ndarray:
    """A cycle between -1 and 1, by the hour."""
    return np.cos(2 * np.pi * (np.arange(hours) - peak) / 24)


def incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> sp.csr_array:
    """Nodes by arcs: 1 where an arc enters and -1 where it leaves."""
    eye = sp.eye_array(nodes, format="csr")
    return sp.csr_array((eye[heads] - eye[tails]).T)


def grid(side: int) -> sp.csr_array:
    """The incidence matrix of a square grid, with arcs to the right and downwards."""
    at = np.arange(side * side).reshape(side, side)
    tails, heads = np.r_[at[:, :-1].flat, at[:-1].flat], np.r_[at[:, 1:].flat, at[1:].flat]
    return incidence(tails, heads, side * side)


def ring_with_chords(rng: Generator, nodes: int) -> sp.csr_array:
    """The incidence matrix of a directed ring, followed by a short chord from every node."""
    at = np.arange(nodes)
    heads = np.r_[at + 1, at + rng.integers(2, min(nodes, 9), nodes)] % nodes
    return incidence(np.r_[at, at], heads, nodes)
