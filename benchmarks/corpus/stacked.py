"""One form for every formulation: lower ≤ Cx ≤ upper, with C = [A; G; I]."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .formulations import Parts


class QP(NamedTuple):
    P: sp.csr_array
    q: np.ndarray
    C: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    @property
    def equal(self) -> np.ndarray:
        return self.lower == self.upper

    def slack(self, x: np.ndarray) -> np.ndarray:
        rows = self.C @ x
        return np.minimum(rows - self.lower, self.upper - rows)

    def violation(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(-self.slack(x), 0)

    def forces(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The size of the terms of Px + q + C'w."""
        return abs(self.P) @ abs(x) + abs(self.q) + abs(self.C).T @ abs(w)


def linear(q: np.ndarray, C: sp.csr_array, lower: np.ndarray, upper: np.ndarray) -> QP:
    return QP(sp.csr_array((len(q), len(q))), q, C, lower, upper)


def stack(parts: Parts) -> QP:
    """In float64, whatever the parts' dtype and storage."""
    n = len(parts["q"])
    blocks = [(sp.csr_array((0, n)), np.zeros(0), np.zeros(0))]
    if "A" in parts:
        blocks.append((parts["A"], parts["b"], parts["b"]))
    if "G" in parts:
        blocks.append((parts["G"], np.full(len(parts["h"]), -np.inf), parts["h"]))
    if "lb" in parts:
        blocks.append((sp.eye_array(n), parts["lb"], parts["ub"]))
    matrices, lower, upper = zip(*blocks, strict=True)
    C = sp.vstack([sp.csr_array(matrix) for matrix in matrices], "csr", dtype=float)
    P = sp.csr_array((n, n) if parts["P"] is None else parts["P"], dtype=float)
    return QP(P, parts["q"].astype(float), C, np.concatenate(lower), np.concatenate(upper))
