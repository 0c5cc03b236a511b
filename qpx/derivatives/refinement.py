"""The linearised optimality conditions, and their solution by iterative refinement.

    P dx + C' dw = dual
    C dx - compliance * dw = primal

A row of compliance 0 is held exactly, and one of compliance inf is left out: its dw is 0. What
is factored is a regularised system, which needs no pivoting. Refinement removes the difference.
"""

import math
from typing import NamedTuple

from qpx.algebra import kkt
from qpx.algebra.qp import QP, Point
from qpx.derivatives.units import Units, inverse
from qpx_backends import Array

_MOST_ROUNDS = 12
_SLOW = 0.3  # a correction this large, relative to the one before, is not worth another round
_NOISE = 0.05  # of the total; a drift's share is larger, being one over the rounds
_SAME = 0.1  # corrections that differ by less than this share are a drift


class System(NamedTuple):
    """The matrix above."""

    qp: QP
    units: Units
    counts: Array  # (..., rows), whether a row takes part
    compliance: Array  # (..., rows), 0 where it does not
    reach: Array  # (...), at most 1: the scaled move that a unit force is expected to cause

    def masked(self, side: Point) -> Point:
        """A right-hand side, with 0 for the rows that are left out."""
        return Point(side.x, self.qp.xp.where(self.counts, side.w, 0.0))

    def dual(self, move: Point) -> Array:
        """The first block of the product."""
        return self.qp.P_times(move.x) + self.qp.rows.transposed_times(move.w)

    def primal(self, move: Point) -> Array:
        """The second."""
        values = self.qp.rows.times(move.x) - self.compliance * move.w
        return self.qp.xp.where(self.counts, values, 0.0)

    def length(self, move: Point, side: Point) -> Array:
        """The scaled size of dx, or of what is negligible if rows hold it at 0."""
        qp, units = self.qp, self.units
        return qp.xp.maximum(units.of_move(qp, move).x, self.reach * units.of_side(qp, side))

    def factor(self, shift: Array | float, give: Array | float) -> kkt.Factor:
        """With `shift` added to P and at least `give` in each row, both relative to the units."""
        qp, (curvature, mobility, *_) = self.qp, self.units
        weights = inverse(qp, qp.xp.maximum(self.compliance, give * mobility))
        return kkt.factor(qp, shift * curvature, qp.xp.where(self.counts, weights, 0.0))


def system_of(qp: QP, units: Units, compliance: Array, point: Point) -> System:
    """A row of zeros is left out too."""
    counts = (compliance < math.inf) & (units.mobility > 0)
    # Where P is a mere trace, as in a regularised LP, it would take huge moves for rounding.
    x, w = units.of_move(qp, point)
    reach = qp.xp.maximum(qp.xp.where(x < w, x / w, 1.0), qp.eps)
    return System(qp, units, counts, qp.xp.where(counts, compliance, 0.0), reach)


class Refined(NamedTuple):
    """A solution, and how far refinement got."""

    move: Point
    settled: Array  # (...), whether the residual is within the goal
    steady: Array  # (...), whether dx has come to rest, even if dw has not
    drift: Point  # what each round adds in the end, if that is always the same; otherwise 0


class _Round(NamedTuple):
    total: Point
    change: Point  # the last correction
    miss: Array  # (..., rows), the primal residual
    rounds: Array
    running: Array
    settled: Array
    steady: Array
    drifting: Array  # whether the last two corrections were the same


def refine(
    system: System, factored: kkt.Factor, side: Point, goal: Array, give: Array, needed: Array
) -> Refined:
    """Refine until the scaled residual is below `goal` times the solution, or progress is slow.

    `give` is the factor's regularisation. With dependent rows or a singular P, part of the
    right-hand side may be out of the system's range. Every round then adds the same null vector.
    Without their sum, the total is a least-squares solution.
    """
    qp, xp = system.qp, system.qp.xp

    def correct(constants: tuple[System, kkt.Factor, Point, Array, Array], last: _Round) -> _Round:
        (system, factored, side, goal, give), before, count = (
            constants,
            last.change,
            last.rounds + 1,
        )
        qp, units = system.qp, system.units

        def size(dx: Array, dw: Array) -> Array:
            return xp.maximum(*units.of_move(qp, Point(dx, dw)))

        left = Point(side.x - system.dual(last.total), last.miss)
        change = kkt.solve(qp, factored, *left)
        total, step = Point(last.total.x + change.x, last.total.w + change.w), size(*change)
        # A correction leaves a residual of the give times itself. If P is ill-conditioned it never
        # gets that small, and the residual that it started from has to tell.
        allowed = goal * system.length(total, side)
        noise = (units.of_side(qp, left) <= allowed) & (step < _NOISE * size(*total))
        settled = (give * step <= allowed) | noise
        steady = settled | (give * units.of_move(qp, change).x <= allowed)
        repeats = size(change.x - before.x, change.w - before.w) < _SAME * step
        shrinks = (count < 4) | (step < _SLOW * size(*before))
        running = ~settled & shrinks & (count < _MOST_ROUNDS)
        miss = last.miss - system.primal(change)
        return _Round(total, change, miss, count, running, settled, steady, repeats & ~settled)

    first, no = kkt.solve(qp, factored, *side), qp.each(False)
    miss, usable = side.w - system.primal(first), needed & factored.exists
    start = _Round(first, first, miss, qp.each(1.0), usable, no, no, no)
    constants = system, factored, side, goal, give
    end = qp.backend.while_loop(lambda _, last: last.running, correct, constants, start)
    drift, count = (
        Point(*(xp.where(end.drifting[..., None], v, 0.0) for v in end.change)),
        end.rounds[..., None],
    )
    move = Point(end.total.x - count * drift.x, end.total.w - count * drift.w)
    return Refined(move, end.settled, end.steady, drift)


def is_null(system: System, factored: kkt.Factor, move: Point) -> Array:
    """Whether `move`, cleaned of the factor's rounding, is a null vector and no weak one."""
    qp, xp, units = system.qp, system.qp.xp, system.units

    def cleaned() -> Array:
        rest = kkt.solve(qp, factored, system.dual(move), system.primal(move))
        null = Point(move.x - rest.x, move.w - rest.w)
        image = units.of_side(qp, Point(system.dual(null), system.primal(null)))
        return image < 4 * qp.eps * xp.maximum(*units.of_move(qp, null))

    return qp.backend.cond(xp.maximum(*units.of_move(qp, move)) > 0, cleaned, qp.each(False))


class Residual(NamedTuple):
    """What a move leaves of the right-hand side."""

    left: Point
    terms: Point  # the sum of the sizes of each equation's terms
    error: Array  # (...), the largest ratio of the two; inf if it is not a number


def residual(system: System, side: Point, move: Point) -> Residual:
    """The componentwise backward error of Oettli and Prager, which has no units.

    All terms of an equation can vanish, as for a variable at its bound. So a small share of the
    solution's size is added to them, after Arioli, Demmel and Duff.
    """
    (qp, units, _, compliance, _), xp = system, system.qp.xp
    left = Point(side.x - system.dual(move), side.w - system.primal(move))
    dx, dw, rows, sizes = abs(move.x), abs(move.w), qp.rows.absolute(), units.of_move(qp, move)
    length = system.length(move, side)
    force, length = (qp.eps**0.5 * v[..., None] for v in (xp.maximum(length, sizes.w), length))
    dual = qp.hessian.absolute().times(dx) + rows.transposed_times(dw) + abs(side.x)
    primal = rows.times(dx) + compliance * dw + abs(side.w)
    terms = Point(dual + force * units.roots.x, primal + length * units.roots.w)
    ratios = (abs(part) * inverse(qp, size) for part, size in zip(left, terms, strict=True))
    error = xp.maximum(*(xp.max(ratio, axis=-1) for ratio in ratios))
    return Residual(left, terms, xp.where(error < math.inf, error, math.inf))
