"""Newton's equations at an iterate, reduced to one equation for each variable and each row.

Eliminating ds leaves  ±C dx - (s/z) dz = miss  for each side. A row's two sides then combine, like
resistors in parallel, into one equation for dw = dz_upper - dz_lower.
"""

from typing import NamedTuple

from qpx.algebra import krylov
from qpx.algebra.qp import Point
from qpx.methods.interior_point.pairs import Iterate, Pairs
from qpx_backends import Array


class Newton(NamedTuple):
    pairs: Pairs
    system: krylov.System
    ratio: Array  # (..., pairs), s / z
    shares: Array  # (..., 2 rows), of dw that each side takes
    coupling: Array  # (..., rows), 1 over the sum of the two ratios; 0 unless both sides exist

    def primal_side(self, miss: Array) -> Array:
        """The rows' right-hand side, from that of the sides."""
        return self.pairs.fold(self.shares * miss, -1)

    def expanded(self, move: Point, miss: Array, aim: Array) -> Iterate:
        """The whole step, with ds + (s/z) dz = aim."""
        pairs = self.pairs
        both = self.coupling * pairs.fold(miss, 1)
        dz = self.shares * pairs.spread(move.w) - pairs.qp.backend.join([both, both])
        dz = pairs.with_v(dz)
        return Iterate(move.x, aim - self.ratio * dz, dz)


def newton_at(pairs: Pairs, ratio: Array, shift: Array, delta: Array, margin: Array) -> Newton:
    """Factor the equations. The last three arguments are those of `krylov.factored`."""
    qp, xp, rows = pairs.qp, pairs.qp.xp, pairs.qp.rows.count
    sides = pairs.merge(ratio, 1)
    upper, lower = sides[..., :rows], sides[..., rows:]
    has_upper, has_lower = pairs.present[..., :rows], pairs.present[..., rows:]
    both = has_upper & has_lower
    coupling = xp.where(both, 1 / (upper + lower), 0.0)
    of_upper = xp.where(both, lower * coupling, xp.astype(has_upper, ratio.dtype))
    of_lower = xp.where(both, upper * coupling, xp.astype(has_lower, ratio.dtype))
    diagonal = xp.where(has_upper, of_upper * upper, lower)
    system = krylov.factored(qp, shift, diagonal, has_upper | has_lower, delta, margin)
    return Newton(pairs, system, ratio, qp.backend.join([of_upper, of_lower]), coupling)
