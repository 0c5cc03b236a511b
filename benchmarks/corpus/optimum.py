"""An optimum that owes nothing to qpx: a peer's guess, corrected and confirmed in long double."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .kkt import Pair, System, equilibrate
from .peers import with_clarabel, with_piqp, with_simplex
from .stacked import QP

EPS = np.finfo(float).eps
REGULARISATIONS = ((1e-9, 1e-9), (1e-13, 1e-13), (1e-9, 1e-19), (1e-15, 1e-11))


def optimum(qp: QP) -> Pair | None:
    """x and w that meet the KKT conditions within one rounding of the data, if any are found."""
    tried = []
    for guess in _guesses(qp):
        tried.append(guess)
        if found := _correct(qp, *guess, steps=15, one_at_a_time=False):
            return found
    for guess in sorted(tried, key=lambda guess: miss(qp, guess[0], guess[1] * abs(guess[2])))[:2]:
        if found := _correct(qp, *guess, steps=300, one_at_a_time=True):
            return found
    return None


def miss(qp: QP, x: np.ndarray, w: np.ndarray, borrowed: float = 1e-3) -> float:
    """The largest residual of the KKT conditions, in roundings of its terms."""
    x, w = x.astype(np.longdouble), w.astype(np.longdouble)
    row_rounding, force_rounding = _roundings(qp, x, w, borrowed)
    rows = qp.C @ x
    apart = np.where(w > 0, qp.upper - rows, np.where(w < 0, rows - qp.lower, 0))
    primal = np.maximum(qp.violation(x), apart) / row_rounding
    return np.r_[primal, abs(qp.P @ x + qp.q + qp.C.T @ w) / force_rounding].max()


def _roundings(qp: QP, x: np.ndarray, w: np.ndarray, borrowed: float = 1e-3) -> Pair:
    """Every entry borrows a share of the largest, or terms that should be 0 would have no size."""
    x, w = abs(x) + borrowed * (abs(x).max() + 1e-3), abs(w) + 1e-3 * abs(w).max(initial=0)
    forces = qp.forces(x, w)
    return EPS * (abs(qp.C) @ x) + 1e-300, EPS * (forces + 1e-6 * forces.max()) + 1e-300


def _guesses(qp: QP) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """x, w and each row's side: 1 at its upper limit, -1 at its lower, and otherwise 0.

    Interior-point methods come first, since their multipliers mark every row that must be active.
    """
    columns, rows = equilibrate(qp.P, qp.C)
    D, E = sp.diags_array(columns), sp.diags_array(rows)
    P, C = D @ qp.P @ D, E @ qp.C @ D
    for peer in (with_clarabel, with_piqp, with_simplex)[: 2 if P.nnz else 3]:
        x = np.zeros(len(qp.q), np.longdouble)
        # A second solve starts from the first as its origin, and so loses no digits to a level.
        for _ in range(2):
            at = qp.C @ x
            q = (columns * (qp.P @ x + qp.q)).astype(float)
            lower, upper = ((rows * (side - at)).astype(float) for side in (qp.lower, qp.upper))
            length, force = _typical(np.r_[lower, upper]), _typical(q)
            if P.nnz:
                length = force = max(length, force) if min(length, force) > 1 else 1.0
            scaled = QP(P * (length / force), q / force, C, lower / length, upper / length)
            found = peer(scaled, 1e-12)
            if "INFEASIBLE" in found.status or not np.isfinite(np.r_[found.x, found.w]).all():
                break
            x = x + columns * length * found.x
            slack = np.where(found.w > 0, scaled.upper - C @ found.x, C @ found.x - scaled.lower)
            side = np.sign(found.w) * (abs(found.w) > slack)
            yield x, rows * force * found.w, np.where(qp.equal, 1, side)


def _typical(values: np.ndarray) -> float:
    sizes = abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-9 * sizes.max(initial=0)]
    return float(np.median(sizes)) if len(sizes) else 1.0


def _correct(
    qp: QP, x: np.ndarray, w: np.ndarray, side: np.ndarray, steps: int, one_at_a_time: bool
) -> Pair | None:
    """Newton's method on the active set, which changes wherever a step would leave its limits.

    Changing every such row at once is quick but may cycle. Stopping at the first is the parametric
    active-set method: `rows` stay within their limits while the residuals shrink to zero.
    """
    w, rows = (w * abs(side)).astype(np.longdouble), qp.C @ x
    level, system, confirmed, before, best = 0, None, None, np.inf, np.inf
    for _ in range(10 * steps):
        if system is None:
            if (steps := steps - 1) < 0:
                break
            system, before = System(qp, side != 0, *REGULARISATIONS[level % 4]), np.inf
        rows = np.select([side > 0, side < 0], [qp.upper, qp.lower], rows.clip(qp.lower, qp.upper))
        dx, dw = system.solve(-(qp.P @ x + qp.q + qp.C.T @ w), rows - qp.C @ x)
        ahead, rounding = qp.C @ (x + dx), _roundings(qp, x, w)[0]
        enters = (side == 0) & (qp.violation(x + dx) > rounding / 2)
        leaves = ~qp.equal & (side * (w + dw) < 0)
        share = 1.0
        if one_at_a_time and (enters | leaves).any():
            reach = np.full(len(w), np.inf)
            reach[enters] = (ahead.clip(qp.lower, qp.upper) - rows)[enters] / (ahead - rows)[enters]
            reach[leaves] = -w[leaves] / dw[leaves]
            share = reach.min()
            enters = leaves = np.arange(len(w)) == reach.argmin()
            enters, leaves = enters & (side == 0), leaves & (side != 0)
        side = np.select([enters, leaves], [np.sign(ahead - rows), 0], side)
        x, w, rows = x + share * dx, (w + share * dw) * abs(side), rows + share * (ahead - rows)
        if (enters | leaves).any():
            if confirmed:
                break
            system = None
            continue
        now = miss(qp, x, w)
        # Dependent rows disagree by the rounding of the largest, and share that evenly.
        if now < best / 2 and miss(qp, x, w, borrowed=1) <= 1:
            confirmed, best = (x, w), now
        stalled = now > before / 2
        if now < 0.01 or (confirmed and stalled and level > 0):
            break
        if stalled:
            level, system = level + 1, None
        before = now
    return confirmed
