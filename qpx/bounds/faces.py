"""Good points for the sparse bound, and the equalities that it can do without.

The points need not be right: `sparse` verifies all that the bound rests on.
"""

import math
from typing import Any, NamedTuple

from qpx.algebra import kkt
from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point, largest
from qpx_backends import Array

_MOST_FACES = 8
_LEAST_CENTRING, _LONG, _TO_BOUNDARY = 0.05, 0.9, 0.99
_MOST_DEPENDENT = 16  # equalities; each costs a factorisation
_ROUNDS = 4  # of refinement on one face
_SPANNED = 16  # a combination of unit rows that is this many eps long is zero


class Metric(NamedTuple):
    """Scales in which P has a diagonal of at most 1, and the rows have unit length."""

    curvature: Array  # (..., n), D
    mobility: Array  # (..., rows), the diagonal of C D⁻¹ C'; 1 for a row of zeros

    def factor(self, qp: QP, held: Array) -> kkt.Factor:
        """Of the conditions on the face of the `held` rows, regularised as little as is stable."""
        slight = qp.eps**0.4
        weights = qp.xp.where(held, 1 / (slight * self.mobility), 0.0)
        return kkt.factor(qp, slight * self.curvature, weights)


def independent(qp: QP, metric: Metric, equal: Array) -> tuple[Array, Array]:
    """`equal` less the rows within rounding of the others' span, and whether their limits agree."""
    backend, xp = qp.backend, qp.xp

    def drop_one(constants: tuple[QP, Metric], last: Any) -> Any:
        (qp, metric), (kept, agree, count) = constants, last
        factored, roots = metric.factor(qp, kept), xp.sqrt(metric.mobility)
        index = backend.arange(qp.rows.count, roots)
        # Projecting any vector on the null space of C' leaves a combination that gives zero.
        v = xp.where(kept, (xp.sqrt(xp.astype(index % 997, roots.dtype) + 2) - 9) / roots, 0.0)
        for _ in range(2 * _ROUNDS):
            v = v + kkt.solve(qp, factored, -qp.rows.transposed_times(v), 0 * v).w
        rest = largest(xp, qp.rows.transposed_times(v) / xp.sqrt(metric.curvature))
        size = largest(xp, v * roots)
        found = (rest <= _SPANNED * qp.eps * size) & (size > qp.eps)
        goes = found[..., None] & (index == xp.argmax(abs(v * roots), axis=-1)[..., None])
        limits = xp.where(kept, qp.upper, 0.0)
        clash = abs(xp.vecdot(v, limits)) > qp.tol.tight * size * largest(xp, limits / roots)
        return kept & ~goes, agree & ~(found & clash), xp.where(found, count + 1, _MOST_DEPENDENT)

    start = equal, qp.each(True), xp.where(xp.any(equal, axis=-1), qp.each(0), _MOST_DEPENDENT)
    constants = qp._replace(hessian=qp.hessian.with_values(0 * qp.hessian.values)), metric
    return backend.while_loop(lambda _, s: s[2] < _MOST_DEPENDENT, drop_one, constants, start)[:2]


class OnFace(NamedTuple):
    """The minimiser on a face. Each multiplier off it is 0, or a soft row's penalty."""

    point: Point
    side: Array  # (..., rows), 1 if held at the upper limit or an equality, -1 at the lower, or 0
    tried: Array  # (...), faces; the most once the face stays the same


def nearby(qp: QP, metric: Metric, equal: Array, start: Point) -> OnFace:
    """The primal-dual active-set method of Hintermüller, Ito and Kunisch."""
    xp = qp.xp

    def choose(qp: QP, metric: Metric, equal: Array, point: Point) -> tuple[Array, Array]:
        pushed = qp.rows.times(point.x) + metric.mobility * point.w
        w = (pushed - xp.minimum(xp.maximum(pushed, qp.lower), qp.upper)) / metric.mobility
        penalty = math.inf if qp.penalty is None else qp.penalty
        side = xp.astype(w > 0, w.dtype) - xp.astype(w < 0, w.dtype)
        held = xp.where(abs(w) < penalty, side, 0.0)
        spent = xp.where(abs(w) < penalty, 0.0, side * penalty)
        return xp.where(equal, 1.0, held), xp.where(equal | (held != 0), point.w, spent)

    def step(constants: tuple[QP, Metric, Array], last: OnFace) -> OnFace:
        qp, metric, _ = constants
        side, w = choose(*constants, last.point)
        factored, point = metric.factor(qp, side != 0), Point(last.point.x, w)
        limits = xp.where(side > 0, qp.upper, xp.where(side < 0, qp.lower, 0.0))
        for _ in range(_ROUNDS):
            before, point = point, kkt.refine(qp, factored, -qp.q, limits, point)
        roots = xp.sqrt(metric.curvature)
        moves = largest(xp, (point.x - before.x) * roots) > 64 * qp.eps * largest(
            xp, point.x * roots
        )
        next_side, next_w = choose(*constants, point)
        goes_on = moves | xp.any((next_side != side) | (next_w != point.w), axis=-1)
        return OnFace(point, side, xp.where(goes_on, last.tried + 1, _MOST_FACES))

    first = OnFace(start, qp.backend.full(start.w, 0.0), qp.each(0))
    constants = qp, metric, equal
    return qp.backend.while_loop(lambda _, last: last.tried < _MOST_FACES, step, constants, first)


class Inside(NamedTuple):
    """An iterate on the way to the central path. The sides are stacked: upper, and then lower."""

    x: Array
    y: Array  # (..., rows), the multipliers of the equalities
    s: Array  # (..., 2 rows), the slacks
    z: Array  # (..., 2 rows), their multipliers; 0 where there is no limit
    length: Array  # (..., 1), of the last step

    def point(self, qp: QP) -> Point:
        return Point(self.x, self.y + _net(qp, self.z))


def far_inside(qp: QP, metric: Metric, equal: Array) -> Inside:
    """Where `inwards` starts. The rows in `equal` have no sides."""
    backend, xp, (x, y) = qp.backend, qp.xp, qp.origin()
    gaps, reaches = _gaps(qp, equal, x), xp.sqrt(backend.join([metric.mobility] * 2))
    outside = xp.max(xp.maximum(-gaps, 0.0) / reaches, axis=-1)
    outside = xp.maximum(
        outside, largest(xp, xp.where(equal, qp.upper, 0.0) / xp.sqrt(metric.mobility))
    )
    size = xp.maximum(outside, largest(xp, qp.q / xp.sqrt(metric.curvature)))[..., None]
    size = xp.where(size > 0, size, 1.0)
    s = xp.maximum(xp.where(gaps < math.inf, gaps, 0.0), size * reaches)
    return Inside(x, y, s, xp.where(gaps < math.inf, size * size / s, 0.0), 0 * size)


def inwards(qp: QP, metric: Metric, equal: Array, last: Inside, waits: Array) -> Inside:
    """A primal-dual Newton step. While it `waits`, a long step leaves complementarity as it is."""
    backend, xp, (x, y, s, z, length), count = qp.backend, qp.xp, last, qp.rows.count
    present, slight = z > 0, qp.eps**0.4
    sides = xp.maximum(xp.sum(xp.astype(present, z.dtype), axis=-1), 1.0)
    centring = xp.maximum((1 - length) ** 2, _LEAST_CENTRING)
    centring = xp.where(waits[..., None] & (length > _LONG), 1.0, centring)
    target = centring * (xp.vecdot(s, z) / sides)[..., None]
    miss = xp.where(present, _gaps(qp, equal, x) - s, 0.0)
    stiffness = z / s
    pull = xp.where(present, stiffness * (target / z - s - miss), 0.0)
    weights, squares = stiffness[..., :count] + stiffness[..., count:], qp.rows.map(Matrix.squared)
    # An equality must stay stiffer than the limits that hold its variables.
    mobility = squares.times(1 / (metric.curvature + squares.transposed_times(weights)))
    weights = xp.where(equal, 1 / (slight * mobility), weights)
    off = xp.where(equal, qp.upper - qp.rows.times(x), 0.0)
    dual = -(qp.P_times(x) + qp.q + qp.rows.transposed_times(last.point(qp).w))
    factored = kkt.factor(qp, slight * metric.curvature, weights)
    dual, (dx, dy), moved = dual - qp.rows.transposed_times(_net(qp, pull)), qp.origin(), 0 * y
    for _ in range(_ROUNDS):
        left = (
            dual - qp.P_times(dx) - qp.rows.transposed_times(xp.where(equal, dy, weights * moved))
        )
        change = kkt.solve(qp, factored, left, xp.where(equal, off - moved, 0.0))
        dx, dy = dx + change.x, dy + xp.where(equal, change.w, 0.0)
        moved = qp.rows.times(dx)
    dz = pull + stiffness * backend.join([moved, -moved])
    ds = xp.where(present, (target - s * (z + dz)) / z, 0.0)
    fall = xp.max(xp.where(present, xp.maximum(-ds / s, -dz / z), 0.0), axis=-1)[..., None]
    length = _TO_BOUNDARY / xp.maximum(fall, _TO_BOUNDARY)
    return Inside(x + length * dx, y + length * dy, s + length * ds, z + length * dz, length)


def _gaps(qp: QP, equal: Array, x: Array) -> Array:
    """inf for a side that is absent, soft, or an equality's."""
    values, absent = (
        qp.rows.times(x),
        equal if qp.penalty is None else equal | (qp.penalty < math.inf),
    )
    sides = qp.upper - values, values - qp.lower
    return qp.backend.join([qp.xp.where(absent, math.inf, side) for side in sides])


def _net(qp: QP, sides: Array) -> Array:
    return sides[..., : qp.rows.count] - sides[..., qp.rows.count :]
