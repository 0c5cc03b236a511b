"""The bound on ‖x - x*‖ as array code, for `error_bound` and for the option `x_tol`.

For a feasible z, slacks s and multipliers u ≥ 0, let r = Pz + q + C'u and ρ = ‖Mr‖, where M'M is
the inverse of P on the null space of the equalities. Then x* lies in the ball

    ‖z - ½M'Mr - x*‖ ≤ √λm √(u's + ρ²/4).

Two points z are tried. One is that of Charnes and Semple, on the way from x to an interior
point. The other lies on the face that x is near, where u's = 0 and the bound is linear in r.
How they are found does not matter to the bound: `_certify` checks all that it rests on.
"""

import math
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.bounds.curvature import Curvature, curvature
from qpx.bounds.interior import interior_point
from qpx.bounds.polyhedron import (
    Face,
    Polyhedron,
    defect,
    distance_to_face,
    equalities,
    extent,
    hold,
    polyhedron,
    project,
    slack_error,
    slacks,
)
from qpx.bounds.rounding import gamma, norm, soft_gaps, tiny
from qpx.optimality.residuals import admissible
from qpx_backends import Array


class Geometry(NamedTuple):
    """What the bound needs that does not depend on the point."""

    exists: Array  # (...), whether P is definite on the null space of the equalities
    rows: Polyhedron  # the inequalities
    equal: Face  # the equalities, with a root in the metric of P
    origin: Array  # (..., n), the least-norm point on that face
    defect: Array  # (...), of that face
    curvature: Curvature
    interior: Array  # (..., n), x̂
    margins: Array  # (..., 2 rows), its slacks beyond what rounding needs


def geometry(qp: QP) -> Geometry:
    """Computed once for each solve."""
    xp = qp.xp
    euclidean, origin, rows, consistent = equalities(qp, polyhedron(qp))
    of_P, error = curvature(qp, euclidean), defect(qp, euclidean)
    equal = euclidean._replace(root=qp.backend.matmul(of_P.M, euclidean.root))
    size, unconstrained = extent(qp, rows), largest(xp, _minimise(qp, equal, origin, qp.q))
    scale = xp.where(size > 0, xp.minimum(size, unconstrained), unconstrained)
    exists = consistent & (of_P.M_norm < math.inf) & (error < math.inf)
    interior = qp.backend.cond(
        exists, lambda: interior_point(qp, rows, euclidean, origin, scale), origin
    )
    margins = _margins(qp, rows, equal, error, interior)
    return Geometry(exists, rows, equal, origin, error, of_P, interior, margins)


def distance_bound(qp: QP, geometry: Geometry, point: Point) -> Array:
    """At least ‖x - x*‖₂, or inf."""
    return qp.backend.cond(
        geometry.exists, lambda: _least_bound(qp, geometry, point), qp.each(math.inf)
    )


def _least_bound(qp: QP, geometry: Geometry, point: Point) -> Array:
    backend, xp, x, w = qp.backend, qp.xp, point.x, admissible(qp, point.w)
    soft = xp.zeros_like(w) if qp.penalty is None else xp.where(qp.penalty < math.inf, w, 0.0)
    face, z = _nearby_face(qp, geometry, x, qp.q + qp.rows.transposed_times(soft))
    on_face, held = _certify(qp, geometry, face, x, Point(z, soft))

    # The face's own point and multipliers stand in for a bare x.
    by_row = xp.where(face.slot >= 0, backend.take(held, xp.maximum(face.slot, 0)), 0.0)
    bare = xp.all(w == 0, axis=-1) & xp.isfinite(largest(xp, held) + largest(xp, z))
    z, w = backend.select(bare, (z, by_row / geometry.rows.scale), (x, w))
    inside, _ = _certify(qp, geometry, geometry.equal, x, Point(_moved_inside(qp, geometry, z), w))
    return xp.minimum(on_face, inside)


def _certify(qp: QP, geometry: Geometry, face: Face, x: Array, at: Point) -> tuple[Array, Array]:
    """The bound for x that z = at.x gives, and the multipliers chosen for the rows of the face.

    It is proved for a point that lies exactly on the face, within η of z.
    """
    backend, xp, rows, z = qp.backend, qp.xp, geometry.rows, at.x
    eta = distance_to_face(qp, face, defect(qp, face), z)
    delta = slack_error(qp, rows.C, z, eta)
    values, w = backend.matvec(rows.C, z), at.w * rows.scale
    slack = xp.where(w > 0, rows.upper - values, values - rows.lower)
    inside = xp.minimum(rows.upper - values, values - rows.lower) >= delta
    feasible = xp.all(inside | (backend.take(face.slot, rows.group) >= 0), axis=-1)
    counts = slack < math.inf
    gaps = xp.where(counts, abs(w) * (slack + delta + qp.eps * slack), 0.0)
    if qp.penalty is not None:
        soft = qp.penalty < math.inf
        gaps = xp.where(soft, soft_gaps(qp, at, delta * rows.scale), gaps)
        counts = counts | soft
    w = xp.where(counts, w, 0.0)

    slope = qp.P_times(z) + qp.q + backend.vecmat(w, rows.C)
    held = -backend.matvec(face.inverse, slope)
    held = held - backend.matvec(face.inverse, slope + backend.vecmat(held, face.normals))
    held = xp.where(face.side * held < 0, 0.0, held)
    r = slope + backend.vecmat(held, face.normals)
    g, (M, M_norm) = gamma(qp, qp.rows.count), geometry.curvature
    dual_terms = backend.vecmat(abs(w), abs(rows.C)) + backend.vecmat(abs(held), abs(face.normals))
    r_error = qp.hessian.absolute().times(g * abs(z) + eta) + g * (abs(qp.q) + dual_terms + abs(r))
    Mr, Mr_error = backend.matvec(M, r), norm(qp, backend.matvec(abs(M), r_error + tiny(qp)))
    rho = (1 + qp.n * g) * norm(qp, Mr) + Mr_error
    radius = M_norm * (Mr_error / 2 + xp.sqrt(xp.sum(gaps, axis=-1) + rho**2 / 4))
    to_centre = norm(qp, abs(x - z + backend.vecmat(Mr, M) / 2) + qp.eps * abs(x - z) + eta)
    bound = (1 + 4 * g) * (to_centre + radius)
    return xp.where(feasible & (bound >= 0), bound, math.inf), held


def _margins(qp: QP, rows: Polyhedron, face: Face, defect: Array, x: Array) -> Array:
    """The slacks less three times their error."""
    delta = slack_error(qp, rows.C, x, distance_to_face(qp, face, defect, x))
    return slacks(qp, rows, x) - 3 * qp.backend.join([delta, delta])


def _moved_inside(qp: QP, geometry: Geometry, x: Array) -> Array:
    """θx + (1 - θ)x̂, with θ from (11). θ and 1 - θ are computed apart, as either can be tiny."""
    xp, x = qp.xp, project(qp, geometry.equal, x)
    margins = _margins(qp, geometry.rows, geometry.equal, geometry.defect, x)
    span, short = geometry.margins - margins, margins < 0
    theta = xp.min(xp.where(short, geometry.margins / span, 1.0), axis=-1)
    rest = xp.max(xp.where(short, -margins / span, 0.0), axis=-1)
    return theta[..., None] * x + rest[..., None] * geometry.interior


def _minimise(qp: QP, face: Face, x: Array, q: Array) -> Array:
    """Newton's step from a point on the face to the minimiser on it."""
    backend, slope = qp.backend, qp.P_times(x) + q
    slope = slope - backend.vecmat(backend.matvec(face.inverse, slope), face.normals)
    return x - backend.vecmat(backend.matvec(face.root, slope), face.root)


def _nearby_face(qp: QP, geometry: Geometry, x: Array, q: Array) -> tuple[Face, Array]:
    """Hold the first row met on the way from x to the minimiser on the face, until there is none.

    Near x* that row is always active at x*, so the active rows are found with no threshold.
    """
    backend, xp, count = qp.backend, qp.xp, qp.rows.count

    def step_lengths(constants: tuple, face: Face, z: Array) -> Array:
        """The ratio test: for each limit, a measure of the step that meets it; inf if none does."""
        qp, rows, at_x = constants
        margins = _margins(qp, rows, face, qp.each(0.0), z)
        free = (rows.group == backend.arange(count, z)) & (face.slot < 0)
        return xp.where((margins < 0) & backend.join([free, free]), at_x / -margins, math.inf)

    def hold_first(constants: tuple, carry: tuple[Face, Array, Array]) -> tuple[Face, Array, Array]:
        (qp, rows, _), (face, z, lengths) = constants, carry
        first = xp.argmin(lengths, axis=-1)
        limit = backend.pick(backend.join([rows.upper, rows.lower]), first)
        side = 2 * xp.astype(first < count, z.dtype) - 1
        face = hold(qp, face, rows.C, first % count, (limit, qp.each(0.0), side))
        z = project(qp, face, z)
        return face, z, step_lengths(constants, face, z)

    def unfinished(constants: tuple, carry: tuple[Face, Array, Array]) -> Array:
        return (xp.min(carry[2], axis=-1) < math.inf) & (carry[0].filled < qp.n)

    constants = qp, geometry.rows, slacks(qp, geometry.rows, x)
    z = _minimise(qp, geometry.equal, geometry.origin, q)
    start = geometry.equal, z, step_lengths(constants, geometry.equal, z)
    face, z, _ = backend.while_loop(unfinished, hold_first, constants, start)
    return face, project(qp, face, _minimise(qp, face, z, q))
