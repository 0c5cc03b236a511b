"""Any finite box as the unit box: x = lower + width * u, with 0 ≤ u ≤ 1."""

from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx_backends import Array


class UnitBox(NamedTuple):
    """A problem whose only rows are its bounds. A fixed variable has width 0."""

    qp: QP
    width: Array  # (..., n)
    H: Array  # (..., n, n), the Hessian in u

    def to_unit(self, x: Array) -> Array:
        """u, which is ½ for a fixed variable."""
        return self.qp.xp.where(self.width > 0, (x - self.qp.lower) / self.width, 0.5)

    def from_unit(self, u: Array | float) -> Array:
        """x."""
        return self.qp.lower + self.width * u

    def clip(self, x: Array) -> Array:
        """The nearest x in the box."""
        return self.qp.xp.minimum(self.qp.xp.maximum(x, self.qp.lower), self.qp.upper)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objective, and its gradient in u. They come from x, as a wide box costs u digits."""
        slope = self.qp.P_times(x) + self.qp.q
        return 0.5 * self.qp.xp.vecdot(x, slope + self.qp.q), self.width * slope

    def dominant_diagonal(self) -> Array:
        """A positive D with -D ≤ H ≤ D: Gershgorin's, after Ruiz sweeps undo unequal widths."""
        backend, xp, entries = self.qp.backend, self.qp.xp, abs(self.H)
        least = float(xp.finfo(entries.dtype).smallest_normal) ** 0.5
        sizes = xp.maximum(xp.sum(entries, axis=-1), least)
        for _ in range(4):
            scale = xp.sqrt(sizes)
            sizes = xp.maximum(scale * backend.matvec(entries, 1 / scale), least)
        return sizes


def unit_box(qp: QP) -> UnitBox:
    """The problem in u."""
    width = qp.xp.maximum(qp.upper - qp.lower, 0.0)
    return UnitBox(qp, width, qp.hessian.dense() * (width[..., None] * width[..., None, :]))
