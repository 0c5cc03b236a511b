"""The projective transformation of Wu and Guo, with its null-space reduction.

A point is x = ξ / t, and v = (ξ, t) is scaled so that t and the homogeneous slacks
(limit·t - row·ξ) / D sum to their number n. That puts the feasible set, bounded or not, inside a
simplex, and so inside a known ball. For Ax = b, x ≥ 0 the slacks are the paper's variables.

Along a line that meets no limit there is no slack to measure with, so the objective is minimised
there beforehand. Ranks differ from member to member: a direction that is not needed is a zero row.
"""

from typing import NamedTuple

from qpx.algebra.qp import QP
from qpx.numerics.sides import Sides
from qpx_backends import Array
from qpx_backends.program import batch_shape


class Ball(NamedTuple):
    """The points `centre + c @ axes` with ‖c‖ ≤ 1. They all satisfy the equalities."""

    centre: Array  # (..., n + 1)
    axes: Array  # (..., n, n + 1)
    dimension: Array  # (...), the paper's n - m - 1


class Basis(NamedTuple):
    """Directions in x, and what some linear map makes of each."""

    directions: Array  # (..., n, n), one a row
    images: Array  # (..., n, k)
    free: Array  # (..., n), those in the null space of every map so far


def enclosing_ball(qp: QP, sides: Sides, D: Array) -> Ball:
    """The paper's first ellipsoid (2.7). D, over the sides, is the unit of each slack."""
    backend, xp = qp.backend, qp.xp
    identity = backend.diagonal_matrix(backend.full(qp.P_norms, 1.0))
    C = _columns(qp, identity)
    P = qp.hessian.dense()

    # The null space of the equalities, and a point on them.
    everything, equal = backend.full(qp.P_norms, True), qp.lower == qp.upper
    on_equalities = xp.where(equal[..., None, :], C, 0.0)
    basis = _orthonormalise(qp, identity, on_equalities, abs(on_equalities), everything)
    target = xp.where(equal, qp.upper, 0.0)
    x = _least_squares(qp, basis, ~basis.free, target)

    # In it, directions whose slacks are orthonormal, and the point with the smallest slacks.
    unit = xp.where(sides.paired, 1 / D, 0.0)
    signed_rows = sides.signed(C) * unit[..., None, :]
    slacks = _orthonormalise(qp, basis.directions, signed_rows, abs(signed_rows), basis.free)
    used = basis.free & ~slacks.free
    slack = unit * (sides.limits - sides.signed(qp.rows.times(x)))
    x = x + _least_squares(qp, slacks, used, slack)
    slack = unit * (sides.limits - sides.signed(qp.rows.times(x)))

    # Along the remaining lines, keep the gradient at 0. That changes no slack.
    lines = xp.where(slacks.free[..., None], slacks.directions, 0.0)
    terms = backend.matmul(abs(P), abs(lines.mT))
    stationary = _orthonormalise(
        qp, slacks.directions, backend.matmul(P, lines.mT), terms, slacks.free
    )
    gradient = backend.matvec(lines, qp.P_times(x) + qp.q)
    x = x - _least_squares(qp, stationary, slacks.free & ~stationary.free, gradient)

    # `frame` spans the possible v, orthonormally in (slacks, t); `sums` is e' of each.
    length = xp.sqrt(1 + xp.vecdot(slack, slack))[..., None]
    one = backend.full(length, 1.0)
    frame = xp.where(used[..., None], stationary.directions, 0.0)
    frame = xp.concat([frame, backend.full(frame[..., :1], 0.0)], axis=-1)
    last = backend.join([x, one]) / length
    sums = xp.where(used, -xp.sum(slacks.images, axis=-1), 0.0)
    last_sum = (1 + xp.sum(slack, axis=-1)[..., None]) / length

    # A Householder reflection gives Z: the part of the frame that keeps the sum.
    n = 1 + xp.sum(xp.astype(sides.paired, x.dtype), axis=-1)[..., None]
    norm = xp.sqrt(xp.maximum(xp.vecdot(sums, sums)[..., None] + last_sum**2, 1.0))
    normal = (backend.vecmat(sums, frame) + last_sum * last) / norm
    reflector = (normal + xp.where(last_sum < 0, -last, last)) / (norm + abs(last_sum))
    Z = frame - sums[..., None] * reflector[..., None, :]
    radius = n * xp.sqrt(1 - 1 / norm**2)
    return Ball(n * normal / norm, radius[..., None] * Z, xp.sum(xp.astype(used, x.dtype), axis=-1))


def _columns(qp: QP, identity: Array) -> Array:
    """C', as one matrix."""
    blocks = [block.dense().mT for block in qp.rows.blocks]
    blocks += [identity] if qp.rows.bounds else []
    batch = batch_shape(tuple(blocks), identity.ndim - 2)
    return qp.xp.concat([qp.backend.broadcast_batch(block, batch) for block in blocks], axis=-1)


def _least_squares(qp: QP, basis: Basis, used: Array, target: Array) -> Array:
    """The combination of the `used` directions whose image is nearest to `target`."""
    weights = qp.xp.where(used, qp.backend.matvec(basis.images, target), 0.0)
    return qp.backend.vecmat(weights, basis.directions)


def _orthonormalise(qp: QP, directions: Array, matrix: Array, terms: Array, free: Array) -> Basis:
    """Pivoted Gram-Schmidt on the `free` rows of `directions @ matrix`.

    The rows that stay free span the null space. Each pivot is taken out of all other rows.
    `terms` is the size of what went into each entry of `matrix`, and so of its rounding.
    """
    backend, xp = qp.backend, qp.xp
    terms = backend.matmul(abs(directions), terms)
    noise = qp.tol.extended * xp.where(free, xp.vecdot(terms, terms), 0.0)

    def sizes(noise: Array, basis: Basis) -> Array:
        squares = xp.vecdot(basis.images, basis.images)
        return xp.where(basis.free & (squares > noise), squares, 0.0)

    def eliminate(noise: Array, basis: Basis) -> Basis:
        squares = sizes(noise, basis)
        k = xp.argmax(squares, axis=-1)
        length = xp.sqrt(backend.pick(squares, k))[..., None]
        direction = backend.pick_row(basis.directions, k) / length
        image = backend.pick_row(basis.images, k) / length
        is_k = backend.arange(qp.n, k) == k[..., None]
        overlap = backend.matvec(basis.images, image)[..., None]

        def update(rows: Array, pivot: Array) -> Array:
            pivot = pivot[..., None, :]
            return xp.where(is_k[..., None], pivot, rows - overlap * pivot)

        return Basis(
            update(basis.directions, direction), update(basis.images, image), basis.free & ~is_k
        )

    return backend.while_loop(
        lambda noise, basis: xp.max(sizes(noise, basis), axis=-1) > 0,
        eliminate,
        xp.max(noise, axis=-1)[..., None],
        Basis(directions, backend.matmul(directions, matrix), free),
    )
