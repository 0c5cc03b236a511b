"""The linearised optimality conditions, solved as a program.

    P dx + C' dw = dual
    C dx - compliance * dw = primal

A row of compliance 0 is held exactly, and one of compliance inf is left out: its dw is 0.
A regularised system is factored, and refinement removes the regularisation again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

from qpx.algebra import kkt
from qpx.algebra.matrix import Matrix, as_matrix
from qpx.algebra.qp import QP, Point, from_data, largest
from qpx.algebra.rows import Rows, rows_of
from qpx.derivatives.activity import classify, stiffness
from qpx.inputs.data import Data
from qpx_backends import Array, Backend, Mode, Output
from qpx_backends.base import Operations

_UNSHIFTED_TRIES, _MOST_TRIES = 3, 8
_MOST_NOISE = 0.02  # the share of a solve that the factor's rounding may spoil
_MOST_ROUNDS = 40
_STALLED = 0.9  # a correction this large, relative to the one before, is not converging


class Conditions(NamedTuple):
    """What defines the system."""

    data: Data
    point: Point
    solved: Array  # (...), 1.0 or 0.0; the result is 0 for a member that is not solved
    compliance: Array | None  # (..., rows); if None, 0 for the rows that `point` holds, else inf


class Units(NamedTuple):
    """Typical sizes, by which regularisation and progress do not depend on the caller's units."""

    curvature: Array  # (..., n), P's diagonal, kept away from 0
    mobility: Array  # (..., rows), how far a unit multiplier moves its row at that curvature


class _Try(NamedTuple):
    factored: kkt.Factor
    count: Array
    strength: Array  # of the next try's held rows, relative to the curvature
    shift: Array  # of the next try, likewise


class _Refinement(NamedTuple):
    total: Point
    change: Point  # the last correction
    rounds: Array
    running: Array
    drifting: Array  # whether the last two corrections were the same


@dataclass(frozen=True)
class LinearSystem:
    """The `SymmetricSystem` on vectors [dx; dw], and the `Program` that solves it."""

    backend: Backend
    mode: Mode

    def times(self, conditions: Conditions, vector: Array) -> Array:
        # Rows that are left out need no mask: `solve` neither reads nor fills their entries.
        backend, xp, (data, _, _, compliance) = self.backend, self.backend.xp, conditions
        rows, P = finite_rows(backend, data), as_matrix(data.P, backend).finite()
        dx, dw = vector[..., : P.size[0]], vector[..., P.size[0] :]
        dual = P.symmetrised().times(dx) + rows.transposed_times(dw)
        primal = rows.times(dx)
        if compliance is not None:
            primal = primal - xp.where(compliance < math.inf, compliance, 0.0) * dw
        return backend.join([dual, primal])

    def solve(self, conditions: Conditions, vector: Array) -> Array:
        inputs = (conditions, vector)
        return self.backend.run(_Solve(), inputs, conditions.data.rank, self.mode)[0]


class _Solve(NamedTuple):
    observed: bool = False
    fusable: bool = True

    @property
    def stages(self) -> tuple[Callable[..., tuple[Array]]]:
        return (_solve,)

    def layout(self, inputs: tuple[Conditions, Array]) -> tuple[Output]:
        return (Output((inputs[1].shape[-1],)),)


def finite_rows(backend: Operations, data: Data) -> Rows:
    """C with 0 for NaN and inf. Masking by member would copy a shared block for each."""
    return rows_of(backend, data).map(Matrix.finite)


def units_at(qp: QP, x: Array) -> Units:
    """Jacobi's scaling, with a floor for the variables that have little or no curvature."""
    xp = qp.xp
    curvature = xp.maximum(abs(qp.hessian.diagonal()), qp.eps**0.25 * stiffness(qp, x))
    inverse = 1 / curvature
    mobility = qp.rows.by_row(lambda M: M.squared().times(inverse), inverse)
    return Units(curvature, mobility)


def _solve(backend: Operations, inputs: tuple[Conditions, Array], _: None) -> tuple[Array]:
    xp, ((data, point, solved, compliance), vector) = backend.xp, inputs
    qp = from_data(backend, data)
    units = units_at(qp, point.x)
    if compliance is None:
        compliance = xp.where(classify(qp, point).held, qp.each(0.0)[..., None], math.inf)
    counts = (compliance < math.inf) & (units.mobility > 0)
    factored = factor(qp, units, xp.where(counts, compliance, math.inf), solved > 0)
    usable = (solved > 0) & factored.exists
    side = Point(vector[..., : qp.n], xp.where(counts, vector[..., qp.n :], 0.0))
    result = _refine(qp, units, factored, xp.where(counts, compliance, 0.0), side, usable)
    return (xp.where(usable[..., None], backend.join(result), 0.0),)


def factor(qp: QP, units: Units, compliance: Array, needed: Array) -> kkt.Factor:
    """Factor the system with held rows as stiff as rounding allows.

    Stiff rows make refinement fast, but their rounding drowns P's small eigenvalues. So each
    failed try takes the square root of their stiffness. If that does not help, P is singular
    where no row holds x, and it gets a shift.
    """
    backend, xp, eps = qp.backend, qp.xp, qp.eps
    singular = _MOST_NOISE if qp.is_double else 2.0  # everyday problems use up all of float32
    least_shift = max(eps**0.375, 40 * eps**0.5)  # along a null vector the error is eps / shift²

    def fails(constants: tuple[QP, Units, Array, Array], last: _Try) -> Array:
        return constants[-1] & ~last.factored.exists & (last.count < _MOST_TRIES)

    def retry(constants: tuple[QP, Units, Array, Array], last: _Try) -> _Try:
        (qp, units, compliance, _), count = constants, last.count + 1
        weights = 1 / xp.maximum(compliance, units.mobility * (1 / last.strength[..., None]))
        factored = kkt.factor(qp, last.shift[..., None] * units.curvature, weights)
        most = xp.where(count == _UNSHIFTED_TRIES, singular, qp.each(_MOST_NOISE))
        shifts = count >= _UNSHIFTED_TRIES
        return _Try(
            factored._replace(exists=factored.exists & (eps * factored.inverse.noise() < most)),
            count,
            xp.where(shifts, eps**-0.25, xp.sqrt(last.strength)),
            xp.where(shifts, xp.maximum(30 * last.shift, least_shift), 0.0),
        )

    constants, untried = (qp, units, compliance, needed), cast(kkt.Factor, None)
    first = retry(constants, _Try(untried, qp.each(0), qp.each(eps**-0.5), qp.each(0.0)))
    return backend.while_loop(fails, retry, constants, first).factored


def _refine(
    qp: QP, units: Units, factored: kkt.Factor, compliance: Array, side: Point, needed: Array
) -> Point:
    """Iterative refinement, to a least-squares solution if there is no exact one.

    With dependent rows or a singular P, part of the right-hand side may be out of the system's
    range. Every round then adds the same null vector, and their sum is taken out at the end.
    """
    xp = qp.xp

    def correct(constants: tuple, last: _Refinement) -> _Refinement:
        qp, scale, factored, compliance, give, dual = constants

        def size(dx: Array, dw: Array) -> Array:
            return xp.maximum(largest(xp, scale.x * dx), largest(xp, scale.w * dw))

        # The last solve left each row short of its limit by a known amount, and C'dw joins the
        # product with C' that a solve makes anyway. So the residual needs no product with C.
        (dx, dw), before = last.total, last.change
        miss = (compliance - give) * before.w
        moved, dw_new = kkt.solve(qp, factored, dual - qp.P_times(dx), miss - give * dw)
        total, change = Point(dx + moved, dw_new), Point(moved, dw_new - dw)
        rounds, step = last.rounds + 1, size(*change)
        # The error that is left is about the square of this share.
        large = step > qp.eps**0.4 * size(*total)
        shrinks = (rounds < 4) | (step < _STALLED * size(*before))
        repeats = size(change.x - before.x, change.w - before.w) < (1 - _STALLED) * step
        running = large & shrinks & (rounds < _MOST_ROUNDS)
        return _Refinement(total, change, rounds, running, large & repeats)

    scale = Point(xp.sqrt(units.curvature), xp.sqrt(units.mobility))
    give = xp.where(factored.weights > 0, 1 / factored.weights, 0.0)  # the factor's compliance
    first = kkt.solve(qp, factored, *side)
    total, change, rounds, _, drifting = qp.backend.while_loop(
        lambda _, last: last.running,
        correct,
        (qp, scale, factored, compliance, give, side.x),
        _Refinement(first, first, qp.each(1.0), needed, qp.each(False)),
    )
    drift = xp.where(drifting, rounds, 0.0)[..., None]
    return Point(total.x - drift * change.x, total.w - drift * change.w)
