"""The linear system of an active set: P dx + C' dw = forces, and C dx = moves on its rows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .stacked import QP

Pair = tuple[np.ndarray, np.ndarray]


def equilibrate(P: sp.csr_array, C: sp.csr_array) -> Pair:
    """Ruiz's scales of the variables and the rows, as powers of two."""
    K = abs(sp.block_array([[P, C.T], [C, None]], format="coo"))
    scale = np.ones(K.shape[0])
    for _ in range(8):
        norms = np.zeros_like(scale)
        np.maximum.at(norms, K.row, K.data * scale[K.row] * scale[K.col])
        scale /= np.sqrt(np.where(norms > 0, norms, 1))
    scale = 2 ** np.round(np.log2(scale))
    return scale[: P.shape[0]], scale[P.shape[0] :]


class System:
    """Factored in float64 with pivoting, and regularised, since it is often singular."""

    def __init__(
        self, qp: QP, active: np.ndarray, primal: float = 1e-13, dual: float = 1e-13
    ) -> None:
        self.n, self.active = len(qp.q), active
        C = qp.C[active]
        columns, rows = equilibrate(qp.P, C)
        # Scaling the cost makes the two regularisations equal, so that pivoting loses neither.
        balance = 2 ** np.round(np.log2(dual / primal) / 4)
        self.scale = np.r_[columns * balance, rows / balance]
        D = sp.diags_array(self.scale)
        K = D @ sp.block_array([[qp.P, C.T], [C, None]], format="csr") @ D
        self.shift = np.sqrt(primal * dual) * np.r_[np.ones(self.n), -np.ones(len(rows))]
        self.factor = splu((K + sp.diags_array(self.shift)).tocsc())

    def solve(self, forces: np.ndarray, moves: np.ndarray, projections: int = 0) -> Pair:
        """dx, and dw with zeros on the inactive rows, for vectors or for columns of them.

        What dependent rows or flat directions cannot follow is taken up by the regularisation,
        through a huge step. Each projection first takes most of that out of the right side.
        """
        target = (self.scale * np.concatenate([forces, moves[self.active]]).T).T.astype(float)
        for _ in range(projections):
            target -= (self.shift * self.factor.solve(target).T).T
        step = (self.scale * self.factor.solve(target).T).T.astype(np.longdouble)
        dw = np.zeros(moves.shape, np.longdouble)
        dw[self.active] = step[self.n :]
        return step[: self.n], dw
