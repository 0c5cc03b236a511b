"""What the methods that only approach a solution offer the check after a polish."""

from collections.abc import Iterator

from qpx.algebra.qp import QP, Point, onto_bounds
from qpx.methods.base import Fallback, Rays
from qpx.numerics import repeated_polish
from qpx.numerics.equilibration import Scaling
from qpx.numerics.polish import Candidate


def offers_of(qp: QP, scaling: Scaling, polished: Candidate) -> Iterator[Point | Fallback]:
    """The point with 0 for noise; then with that noise, which may be real; then a certificate."""
    yield scaling.unscale(polished.cleaned)
    raw = onto_bounds(qp, polished.point)
    zeroed = qp.xp.any((polished.cleaned.x == 0) & (raw.x != 0), axis=-1)
    yield Fallback(lambda: scaling.unscale(raw), zeroed)
    diverged = repeated_polish.has_diverged(qp, polished)
    yield Fallback(
        lambda: Rays(*scaling.unscale(repeated_polish.certificate(qp, polished))), diverged
    )
