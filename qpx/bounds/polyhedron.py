"""The constraints in the form that the bound needs: parallel rows merged, and faces of the set."""

import math
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, largest
from qpx.bounds.rounding import gamma, tiny
from qpx_backends import Array


class Polyhedron(NamedTuple):
    """lower ≤ Cx ≤ upper. A row that no longer counts has infinite limits."""

    C: Array  # (..., rows, n), each row divided by its largest entry
    scale: Array  # (..., rows), that entry's size
    lower: Array  # (..., rows), the tightest among the rows parallel to this one
    upper: Array  # (..., rows)
    group: Array  # (..., rows), the first row that is parallel to this one


class Face(NamedTuple):
    """Independent rows held at given values, one a slot. Unused slots are zero."""

    normals: Array  # (..., n, n)
    inverse: Array  # (..., n, n), each row moves its own slot's value by 1, and no other
    root: Array  # (..., n, n), N whose rows span the face; N'N is the inverse metric on it
    values: Array  # (..., n)
    widths: Array  # (..., n), how far from `values` the row may be at x*
    side: Array  # (..., n), 1 at an upper limit, -1 at a lower one, 0 for an equality
    slot: Array  # (..., rows), each row's slot, or -1
    filled: Array  # (...), the slots in use


def polyhedron(qp: QP) -> Polyhedron:
    """The hard rows of a problem."""
    backend, xp = qp.backend, qp.xp
    identity = backend.diagonal_matrix(qp.each(0.0)[..., None] + backend.full(qp.P_norms, 1.0))
    C = qp.rows.by_row(lambda block: block.dense().mT, identity).mT
    scale = largest(xp, C)
    scale = xp.where(scale > 0, scale, 1.0)
    C, lower, upper = C / scale[..., None], qp.lower / scale, qp.upper / scale
    if qp.penalty is not None:
        hard = qp.penalty == math.inf
        lower, upper = xp.where(hard, lower, -math.inf), xp.where(hard, upper, math.inf)
    return Polyhedron(C, scale, *_merge_parallel(qp, C, lower, upper))


def _merge_parallel(qp: QP, C: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Each row's tightest limits and its group. Rows within four ulps of parallel count as such.

    Parallel rows have the same product with a fixed vector, so each is compared with one other.
    """
    backend, xp, count = qp.backend, qp.xp, qp.rows.count

    def join_group(constants: tuple[Array, Array], carry: Any) -> Any:
        (C, keys), (lower, upper, group, flipped, k) = constants, carry
        index, k = backend.arange(count, k), xp.minimum(k, count - 1)  # for a member that idles
        apart = abs(keys - backend.pick(keys, k)[..., None])
        heads = (group == index) & (index < k[..., None])
        head = xp.argmin(xp.where(heads, apart, math.inf), axis=-1)
        row, other = backend.pick_row(C, k), backend.pick_row(C, head)
        flips = (xp.vecdot(row, other) < 0)[..., None]
        close = abs(xp.where(flips, -row, row) - other) <= 4 * qp.eps * abs(other)
        parallel = xp.all(close, axis=-1)[..., None]
        joins, is_head = parallel & (index == k[..., None]), parallel & (index == head[..., None])
        low, high = backend.pick(lower, k)[..., None], backend.pick(upper, k)[..., None]
        return (
            xp.where(is_head, xp.maximum(lower, xp.where(flips, -high, low)), lower),
            xp.where(is_head, xp.minimum(upper, xp.where(flips, -low, high)), upper),
            xp.where(joins, head[..., None], group),
            flipped | (joins & flips),
            k + 1,
        )

    generic = xp.sqrt(xp.astype(backend.arange(qp.n, C), C.dtype) + math.pi)
    alone = qp.each(0)[..., None] + backend.arange(count, C)
    lower, upper, group, flipped, _ = backend.while_loop(
        lambda _, carry: carry[-1] < count,
        join_group,
        (C, abs(xp.sum(C * generic, axis=-1))),
        (lower, upper, alone, alone < 0, qp.each(1)),
    )
    low, high = backend.take(lower, group), backend.take(upper, group)
    return xp.where(flipped, -high, low), xp.where(flipped, -low, high), group


def equalities(qp: QP, rows: Polyhedron) -> tuple[Face, Array, Polyhedron, Array]:
    """The face of all feasible points, its least-norm point, the other rows, and if none conflict.

    A row whose limits are within rounding of each other is an equality. A row that is constant
    on the face, as a zero or a redundant one is, says nothing more and is dropped.
    """
    backend, xp = qp.backend, qp.xp
    dependent = 2 * (1 + qp.n**0.5) * qp.eps

    def sines(C: Array, rest: Array) -> Array:
        """The sine of each row's angle to the held ones, from its part that is normal to them."""
        return xp.sqrt(xp.vecdot(rest, rest) / xp.maximum(xp.vecdot(C, C), 1.0))

    def hold_next(constants: tuple, carry: tuple[Face, Array, Array]) -> tuple[Face, Array, Array]:
        (qp, rows, equal), (face, rest, sine) = constants, carry
        row = xp.argmax(xp.where(equal, sine, 0.0), axis=-1)
        lower, upper = backend.pick(rows.lower, row), backend.pick(rows.upper, row)
        face = hold(qp, face, rows.C, row, (upper, abs(upper - lower), qp.each(0.0)))
        new = backend.pick_row(rest, row)
        overlap = backend.matvec(rest, new) / xp.vecdot(new, new)[..., None]
        rest = rest - overlap[..., None] * new[..., None, :]
        return face, rest, sines(rows.C, rest)

    def unfinished(constants: tuple, carry: tuple[Face, Array, Array]) -> Array:
        return xp.any(constants[2] & (carry[2] > dependent), axis=-1) & (carry[0].filled < qp.n)

    tolerance = qp.tol.tight
    width = rows.upper - rows.lower
    unit = xp.minimum(extent(qp, rows), 1.0)[..., None]
    equal = (width <= tolerance * (unit + abs(rows.upper))) & xp.isfinite(width)
    zero = qp.each(0.0)[..., None] + backend.full(qp.P_norms, 0.0)
    empty, identity = backend.diagonal_matrix(zero), backend.diagonal_matrix(zero + 1)
    face = Face(empty, empty, identity, zero, zero, zero, backend.full(rows.group, -1), qp.each(0))
    start = face, rows.C, sines(rows.C, rows.C)
    face, _, sine = backend.while_loop(unfinished, hold_next, (qp, rows, equal), start)

    constant = equal | (sine <= dependent)
    x = project(qp, face, zero)
    values = backend.matvec(rows.C, x)
    outside = xp.maximum(values - rows.upper, rows.lower - values)
    allowed = tolerance * (1 + backend.matvec(abs(rows.C), abs(x)))
    others = rows._replace(
        lower=xp.where(constant, -math.inf, rows.lower),
        upper=xp.where(constant, math.inf, rows.upper),
    )
    return face, x, others, xp.all(~constant | (outside <= allowed), axis=-1)


def extent(qp: QP, rows: Polyhedron) -> Array:
    """The size of the largest finite limit."""
    limits = abs(qp.backend.join([rows.lower, rows.upper]))
    return qp.xp.max(qp.xp.where(limits < math.inf, limits, 0.0), axis=-1)


def hold(qp: QP, face: Face, C: Array, row: Array, limit: tuple[Array, Array, Array]) -> Face:
    """One step of Gram-Schmidt: `row` takes the next slot, with its value, width and side."""
    backend, xp = qp.backend, qp.xp
    normal = backend.pick_row(C, row)
    rest = backend.matvec(face.root, normal)
    move = backend.vecmat(rest, face.root)
    move = (move / xp.vecdot(move, normal)[..., None])[..., None, :]
    here = backend.arange(qp.n, row) == face.filled[..., None]
    inverse = face.inverse - backend.matvec(face.inverse, normal)[..., None] * move
    values, widths, side = (
        xp.where(here, new[..., None], old)
        for new, old in zip(limit, (face.values, face.widths, face.side), strict=True)
    )
    is_row = backend.arange(qp.rows.count, row) == row[..., None]
    return Face(
        xp.where(here[..., None], normal[..., None, :], face.normals),
        xp.where(here[..., None], move, inverse),
        face.root - rest[..., None] * move,
        values,
        widths,
        side,
        xp.where(is_row, face.filled[..., None], face.slot),
        face.filled + 1,
    )


def project(qp: QP, face: Face, x: Array) -> Array:
    """x, moved onto the face."""
    for _ in range(2):
        x = x + qp.backend.vecmat(face.values - qp.backend.matvec(face.normals, x), face.inverse)
    return x


def defect(qp: QP, face: Face) -> Array:
    """How far `inverse` is from a right inverse, as a row sum; inf if too far to be of use."""
    backend, xp = qp.backend, qp.xp
    used = xp.astype(backend.arange(qp.n, face.filled) < face.filled[..., None], face.values.dtype)
    error = abs(backend.matmul(face.normals, face.inverse.mT) - backend.diagonal_matrix(used))
    rounding = gamma(qp) * backend.matvec(abs(face.normals), xp.sum(abs(face.inverse), axis=-2))
    worst = xp.max(xp.sum(error, axis=-1) + rounding, axis=-1)
    return xp.where(worst <= 0.5, worst, math.inf)


def distance_to_face(qp: QP, face: Face, defect: Array, x: Array) -> Array:
    """η, entry by entry: some point exactly on the face is within this of x."""
    backend, xp = qp.backend, qp.xp
    sizes = backend.matvec(abs(face.normals), abs(x)) + abs(face.values)
    miss = abs(backend.matvec(face.normals, x) - face.values) + gamma(qp) * sizes + face.widths
    miss = miss + (2 * defect * largest(xp, miss) + tiny(qp))[..., None]
    return (1 + gamma(qp)) * backend.vecmat(miss, abs(face.inverse))


def slack_error(qp: QP, C: Array, x: Array, eta: Array) -> Array:
    """δ: how far the computed Cx can be from its value at that point."""
    return qp.backend.matvec(abs(C), 2 * gamma(qp) * abs(x) + eta) + tiny(qp)


def slacks(qp: QP, rows: Polyhedron, x: Array) -> Array:
    """(..., 2 rows), upper limits first."""
    values = qp.backend.matvec(rows.C, x)
    return qp.backend.join([rows.upper - values, values - rows.lower])
