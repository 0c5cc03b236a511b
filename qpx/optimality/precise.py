"""Residuals with about half as many digits again as the dtype has.

Near a solution the terms of a residual cancel, and what is left of a plain sum is its rounding.
Here the leading bits of each product are summed without error, as in Rump, Ogita and Oishi,
"Accurate Floating-Point Summation". Only powers of two multiply what is then added, so a
compiler that fuses a product with a sum changes nothing.
"""

import math
from functools import reduce
from typing import NamedTuple

from qpx.algebra.qp import QP, Point
from qpx_backends import Array


class Wide(NamedTuple):
    """The number head + tail."""

    head: Array
    tail: Array


def dot(qp: QP, a: Array, b: Array) -> Wide:
    """The sum of ab over the last axis."""
    xp, splitter = qp.xp, 2.0 ** (math.ceil(-math.log2(qp.eps) / 2) + 2)
    a_head, b_head = _rounded(a, splitter * a), _rounded(b, splitter * b)
    products = a_head * b_head  # exact, since each factor has under half the bits
    aligned = _rounded(products, 4 * xp.sum(abs(products), axis=-1)[..., None])
    rest = (products - aligned) + (a_head * (b - b_head) + (a - a_head) * b)
    return Wide(xp.sum(aligned, axis=-1), xp.sum(rest, axis=-1))


def _rounded(value: Array, large: Array) -> Array:
    """`value` without the bits that lie below the last one of `large`."""
    return (value + large) - large


def _add(a: Wide, b: Wide) -> Wide:
    """Knuth's two-sum."""
    head = a.head + b.head
    share = head - a.head
    return Wide(head, (a.head - (head - share)) + (b.head - share) + (a.tail + b.tail))


def dual_residual(qp: QP, point: Point) -> Array:
    """Px + q + C'w."""
    terms = qp.rows.by_block(
        point.w,
        lambda block, part: dot(qp, block.mT, part[..., None, :]),
        lambda part: Wide(part, 0.0),
    )
    total = reduce(_add, [dot(qp, qp.P, point.x[..., None, :]), *terms])
    return (total.head + qp.q) + total.tail


def row_values(qp: QP, x: Array) -> Wide:
    """Cx."""
    blocks = (block for block in (qp.rows.A, qp.rows.G) if block is not None)
    parts = [dot(qp, block, x[..., None, :]) for block in blocks]
    if qp.rows.bounds:
        parts.append(Wide(x, qp.backend.full(x, 0.0)))
    return Wide(*(qp.backend.join(halves) for halves in zip(*parts, strict=True)))
