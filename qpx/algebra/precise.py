"""Residuals with about half as many digits again as the dtype has.

Near a solution the terms of a residual cancel, and what is left of a plain sum is its rounding.
Here the leading bits of each product are summed without error, as in Rump, Ogita and Oishi,
"Accurate Floating-Point Summation". Only powers of two multiply what is then added, so a
compiler that fuses a product with a sum changes nothing.
"""

import math
from functools import partial
from typing import NamedTuple

from qpx.algebra.matrix import Matrix
from qpx.algebra.qp import QP, Point
from qpx_backends import Array


class Wide(NamedTuple):
    """The number head + tail."""

    head: Array
    tail: Array


def product(qp: QP, matrix: Matrix, vector: Array) -> Wide:
    """Mv."""

    def sums(values: Array) -> Array:
        return matrix.with_values(values).row_sums()

    splitter = 2.0 ** (math.ceil(-math.log2(qp.eps) / 2) + 2)
    a, b = matrix.values, matrix.at_columns(vector)
    a_head, b_head = _rounded(a, splitter * a), _rounded(b, splitter * b)
    products = a_head * b_head  # exact, since each factor has under half the bits
    aligned = _rounded(products, matrix.at_rows(4 * sums(abs(products))))
    rest = (products - aligned) + (a_head * (b - b_head) + (a - a_head) * b)
    return Wide(sums(aligned), sums(rest))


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
    pairs, z_box = qp.rows.with_parts(point.w)
    total = product(qp, qp.hessian, point.x)

    def plus_block(block: Matrix, w: Array, total: Wide) -> Wide:
        return _add(total, product(qp, block.transposed(), w))

    def plus_bounds(total: Wide, z_box: Array) -> Wide:
        return _add(total, Wide(z_box, qp.each(0.0)[..., None]))

    for block, part in pairs:
        total = qp.backend.unless_empty(block.size[0], partial(plus_block, block, part), total)
    total = qp.rows.if_bounds(plus_bounds, total, qp.n, z_box)
    return (total.head + qp.q) + total.tail


def row_values(qp: QP, x: Array) -> Wide:
    """Cx."""
    parts = [product(qp, block, x) for block in qp.rows.blocks]
    if qp.rows.bounds:
        x = qp.backend.with_length(x, qp.rows.bounds)
        parts.append(Wide(x, qp.backend.full(x, 0.0)))
    return Wide(*(qp.backend.join(halves) for halves in zip(*parts, strict=True)))
