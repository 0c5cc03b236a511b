"""Rows of Gx ≤ h with one entry, as bounds; and the multipliers of one form in the other."""

from typing import Any

import numpy as np
import scipy.sparse

from qpx.algebra.qp import INFINITE
from qpx.optimality.statuses import Cause
from qpx.solution import Solution, Status

_ROUNDING = 4 * np.finfo(float).eps  # by which dividing can make two equal limits cross


class Singletons:
    """`G`, `h`, `lb` and `ub` state the same constraints as those that were given."""

    def __init__(self, G: Any, h: np.ndarray, lb: np.ndarray | None, ub: np.ndarray | None) -> None:
        self.given, self._had_bounds = (G, h, lb, ub), lb is not None
        G = scipy.sparse.csr_array(G)
        entries = G.copy()
        entries.eliminate_zeros()
        rows = np.flatnonzero(np.diff(entries.indptr) == 1)
        first = entries.indptr[rows]
        with np.errstate(all="ignore"):
            limits = h[rows] / entries.data[first]
        finite = (abs(limits) < INFINITE) & (abs(h[rows]) < INFINITE)
        finite &= np.isfinite(entries.data[first])
        self._rows, first, limits = rows[finite], first[finite], limits[finite]
        self._columns, self._entries = entries.indices[first], entries.data[first]
        self._kept = np.ones(len(h), bool)
        self._kept[self._rows] = False
        self.G, self.h = G[self._kept], h[self._kept]

        # The lower bounds, negated, and then the upper ones. Rows that tie share a multiplier.
        self._n = n = G.shape[1]
        self._sides, limits = (
            self._columns + n * (self._entries > 0),
            limits * np.sign(self._entries),
        )
        tightest = np.full(2 * n, np.inf) if lb is None or ub is None else np.concatenate([-lb, ub])
        np.minimum.at(tightest, self._sides, limits)
        binds = limits == tightest[self._sides]
        ties = np.bincount(self._sides, binds, 2 * n)
        self._shares = binds / ties[self._sides].clip(1) / abs(self._entries)
        self._unshared = ties == 0  # here the multiplier stays with the bound that was given

        lb, ub = 0 - tightest[:n], tightest[n:]
        lb = np.where((lb > ub) & (lb - ub <= _ROUNDING * abs(ub)), ub, lb)
        self._crossing = lb - ub
        self.lb, self.ub = (lb, ub) if len(self._rows) else self.given[2:]

    def to_bounds(self, start: Solution) -> Solution:
        """A warm start for the form with bounds."""
        z = np.asarray(start.z)
        z_box = np.bincount(self._columns, self._entries * z[self._rows], self._n)
        if self._had_bounds:
            z_box = z_box + np.asarray(start.z_box)
        return start._replace(z=z[self._kept], z_box=z[:0] if self.lb is None else z_box)

    def to_rows(self, solution: Solution) -> Solution:
        """A solution, or a certificate of infeasibility, for the form that was given."""
        if not len(self._rows):
            return solution
        multipliers = np.concatenate([-solution.z_box, solution.z_box]).clip(0)
        if solution.cause == Cause.CROSSED_LIMITS and self._crossing.max() > 0:
            multipliers[self._crossing.argmax() :: self._n] = 1  # two rows can state that proof
        y, z = solution.y, np.zeros(len(self._kept), solution.z.dtype)
        z[self._kept], z[self._rows] = solution.z, self._shares * multipliers[self._sides]
        below, above = np.split(np.where(self._unshared, multipliers, 0), 2)
        z_box = above - below if self._had_bounds else z[:0]
        if solution.status == Status.PRIMAL_INFEASIBLE and z.any():
            largest = abs(np.concatenate([y, z, z_box])).max()
            y, z, z_box = y / largest, z / largest, z_box / largest
        return solution._replace(y=y, z=z, z_box=z_box)
