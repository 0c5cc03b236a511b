"""Which entries of x are unique, and how far a change in the data moves them."""

import numpy as np
import scipy.sparse as sp

from .kkt import Pair, System
from .stacked import QP, linear

SAMPLES = 4
# A regularisation hides what is smaller than itself, so each side takes a turn at being tiny.
REGULARISATIONS = ((1e-9, 1e-17), (1e-15, 1e-11))


def unique_entries(qp: QP, held: np.ndarray) -> np.ndarray:
    """Every solution has the same Px, and is at the limit of each row that has a multiplier.

    So an entry is unique if no null vector of P and the `held` rows moves it. A random vector
    becomes such a null vector once all that those rows can see of it is taken away.
    """
    B = sp.vstack([qp.P[np.diff(qp.P.indptr) > 0], qp.C[held]], "csr")
    zeros = np.zeros(B.shape[0])
    system = System(linear(qp.q, B, zeros, zeros), zeros == 0)
    scale = system.scale[: system.n]
    null = (scale * np.random.default_rng(0).standard_normal(system.n)).astype(np.longdouble)
    for _ in range(10):
        null -= system.solve(np.zeros(system.n), B @ null)[0]
    return abs(null) < 1e-12 * scale


def movement(qp: QP, active: np.ndarray, forces: np.ndarray, moves: np.ndarray) -> Pair:
    """How far x and w move, to first order, if q and the limits change by these amounts.

    Each column is one such question. Its answer is the most over a few patterns of signs: all
    alike, which bends a long chain furthest, and random.
    """
    rng = np.random.default_rng(0)

    def signed(sizes: np.ndarray) -> np.ndarray:
        signs = np.c_[np.ones(len(sizes)), rng.choice([-1, 1], (len(sizes), SAMPLES - 1))]
        return np.hstack([sizes * column[:, None] for column in signs.T])

    found = []
    for regularisation in REGULARISATIONS:
        system = System(qp, active, *regularisation)
        found.append(np.vstack(system.solve(signed(forces), signed(moves), projections=4)))
    far = abs(np.hstack(found)).reshape(len(forces) + len(moves), -1, forces.shape[1]).max(axis=1)
    return far[: len(forces)].astype(float), far[len(forces) :].astype(float)
