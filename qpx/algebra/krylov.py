"""Solve the KKT system itself, with a regularised factor as the preconditioner.

    (P + diag(shift)) dx + C' dw = dual
            C dx - diagonal * dw = primal

The factor is of this system with ρ added to P and with no entry of the diagonal below δ. It hides
every direction whose curvature is below ρ, and every combination of rows whose squared length is
below δ. Long chains of differences have such combinations, and plain refinement stalls on them.
They are few, so a Krylov method finds them in a few steps. This one is Vinsome's Orthomin(1). Its
norm divides by ρ and δ, which makes the preconditioned matrix nearly symmetric and semidefinite.

The problem must be equilibrated.
"""

from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point
from qpx_backends import Array

_MOST_STEPS = 20
_RHO_DELTA = 1e-6  # times eps: the product of the two regularisations
_ESTIMATE = 30.0  # how far a rough solution's residual may exceed regularisation times solution


class System(NamedTuple):
    """The matrix above, and its factor."""

    qp: QP
    shift: Array  # (..., n)
    diagonal: Array  # (..., rows), 0 for a row that is left out
    delta: Array  # (..., 1)
    rho: Array  # (..., 1), in effect: the margin on weights of 1/δ is more than what was added
    factor: kkt.Factor

    def solve_roughly(self, side: Point) -> Point:
        """With the regularisation."""
        return kkt.solve(self.qp, self.factor, *side)

    def times(self, move: Point) -> Point:
        """The left-hand sides."""
        qp, (dx, dw) = self.qp, move
        dual = qp.P_times(dx) + self.shift * dx + qp.rows.transposed_times(dw)
        return Point(dual, qp.rows.times(dx) - self.diagonal * dw)


def factored(
    qp: QP, shift: Array, diagonal: Array, counts: Array, delta: Array, margin: Array
) -> System:
    """The system over the rows that `counts` marks. `margin` is that of `kkt.factor`."""
    xp, rho = qp.xp, _RHO_DELTA * qp.eps / delta
    weights = xp.where(counts, 1 / xp.maximum(diagonal, delta), 0.0)
    factor = kkt.factor(qp, shift + rho, weights, margin)
    kept = qp.tol.medium  # this share of ρ and δ stays, so that no system is singular
    diagonal = xp.where(counts, xp.maximum(diagonal, kept * delta), 0.0)
    return System(qp, shift + kept * rho, diagonal, delta, margin / delta, factor)


class _Search(NamedTuple):
    """All but the count are (..., n + rows)."""

    total: Array
    residual: Array  # a row's is scaled by δ times its weight, so that one far inside counts little
    direction: Array  # the last one
    image: Array  # its product with the matrix, of length 1 in the norm
    steps: Array


def solve(system: System, side: Point, goal: Point) -> tuple[Point, Array]:
    """(dx, dw) whose residual is within `goal`, which broadcasts with `side`.

    The second result (..., 2) is the ratio to the goal of the rough solution's primal and dual
    residuals, or 0 if neither can reach it.
    """
    qp, backend, xp, n = system.qp, system.qp.backend, system.qp.xp, system.qp.n
    rough = system.solve_roughly(side)

    def halves(vector: Array) -> Point:
        return Point(vector[..., :n], vector[..., n:])

    def running(fixed: tuple[System, Array, Array, Array], last: _Search) -> Array:
        return xp.any(abs(last.residual) > fixed[-1], axis=-1) & (last.steps < _MOST_STEPS)

    def step(fixed: tuple[System, Array, Array, Array], last: _Search) -> _Search:
        system, scale, norm, _ = fixed
        move = system.solve_roughly(halves(xp.where(scale > 0, last.residual / scale, 0.0)))
        direction, image = backend.join(move), scale * backend.join(system.times(move))
        overlap = xp.vecdot(norm * image, last.image)[..., None]
        direction, image = direction - overlap * last.direction, image - overlap * last.image
        length = xp.sqrt(xp.vecdot(norm * image, image))[..., None]
        inverse = xp.where(length > 0, 1 / length, 0.0)
        direction, image = inverse * direction, inverse * image
        amount = xp.vecdot(norm * image, last.residual)[..., None]
        total, residual = last.total + amount * direction, last.residual - amount * image
        return _Search(total, residual, direction, image, last.steps + 1)

    def search() -> tuple[Point, Array]:
        of_dual, of_primal = backend.full(qp.q, 1.0), backend.full(qp.upper, 1.0)
        scale = backend.join([of_dual, system.delta * system.factor.weights])
        norm = backend.join([of_dual * (system.delta / system.rho), of_primal])
        enough = backend.join([of_dual * goal.x, of_primal * goal.w])
        residual = scale * (backend.join(side) - backend.join(system.times(rough)))
        dual, primal = (xp.max(v, axis=-1)[..., None] for v in halves(abs(residual) / enough))
        zeros = backend.full(norm, 0.0)
        first = _Search(backend.join(rough), residual, zeros, zeros, qp.each(0))
        last = backend.while_loop(running, step, (system, scale, norm, enough), first)
        return halves(last.total), backend.join([primal, dual])

    needed = xp.any(_ESTIMATE * system.rho * abs(rough.x) > goal.x, axis=-1)
    needed = needed | xp.any(_ESTIMATE * system.delta * abs(rough.w) > goal.w, axis=-1)
    none = backend.full(qp.q, 0.0, (*qp.each(0).shape, 2))
    return backend.cond(system.factor.exists & needed, search, (rough, none))
