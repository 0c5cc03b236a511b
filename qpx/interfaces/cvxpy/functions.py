"""The named functions that a layer applies to blocks of sources, in array code for any backend.

A member whose operands or result are not finite passes no derivative. Otherwise it would send
0 × NaN back to the parameters that it shares with the others.
"""

import math
from collections.abc import Sequence

from qpx.algebra.tolerances import tolerances
from qpx_backends import Backend, Native

# Entry by entry, under their names in the Array API.
SMOOTH = (
    *("multiply", "divide", "pow", "exp", "log", "log1p", "logaddexp"),
    *("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh"),
)
PIECEWISE_LINEAR = ("abs", "maximum", "minimum", "ceil", "floor")


def evaluate(backend: Backend, name: str, operands: Sequence[Native], rank: int) -> Native:
    """The function of that name. A member's operands have `rank` axes, after those of the batch."""
    xp, first = backend.xp, operands[0]
    if name in PIECEWISE_LINEAR:
        return getattr(xp, name)(*operands)
    if name in ("max", "sort", "cumulative_sum"):
        return getattr(xp, name)(first, axis=-1)
    if name in SMOOTH:
        return _smooth(backend, name, operands)
    if name in ("root", "reciprocal_root"):
        return _root(backend, name, *operands)
    finite = [abs(operand) < math.inf for operand in operands]
    safe = [xp.where(mask, operand, 0.0) for mask, operand in zip(finite, operands, strict=True)]
    valid = xp.all(finite[0], axis=tuple(range(-rank, 0)))
    if name == "matmul":
        result = backend.matmul(*safe)
        valid = valid & xp.all(finite[1], axis=tuple(range(-rank, 0)))
    elif name == "inverse":
        result, definite = _inverse(backend, safe[0])
        valid = valid & definite
    elif name == "eigenvalues":
        result = backend.eigenvalues(safe[0])
    else:
        assert name == "cumulative_prod"
        result = xp.cumulative_prod(safe[0], axis=-1)
    return xp.where(valid[(..., *[None] * (result.ndim - valid.ndim))], result, math.nan)


def _smooth(backend: Backend, name: str, operands: Sequence[Native]) -> Native:
    xp, function = backend.xp, getattr(backend.xp, name)
    value = function(*map(backend.stop_gradient, operands))
    regular = abs(value) < math.inf
    for operand in operands:
        regular = regular & (abs(operand) < math.inf)
    if name == "pow":  # a root has no finite slope at 0
        regular = regular & ((operands[0] != 0) | (operands[1] >= 1))
    inside = [xp.where(regular, operand, 0.5) for operand in operands]  # of every domain
    return xp.where(regular, function(*inside), value)


def _root(backend: Backend, name: str, square: Native, scale: Native | None = None) -> Native:
    """√square or its reciprocal. Both are 0 if the square is not above the rounding of `scale`."""
    xp = backend.xp
    noise = 0.0 if scale is None else tolerances(xp.finfo(square.dtype).eps).tight ** 2 * scale
    vanishes = square <= noise
    base = xp.where(vanishes, 1.0, square)
    exponent = backend.full(base, 0.5 if name == "root" else -0.5, ())
    return xp.where(vanishes, 0.0, _smooth(backend, "pow", [base, exponent]))


def _inverse(backend: Backend, matrix: Native) -> tuple[Native, Native]:
    """The inverse of a symmetric matrix, and whether that is positive definite."""
    xp, n = backend.xp, matrix.shape[-1]
    matrices = (
        matrix if matrix.ndim < 4 else xp.reshape(matrix, (math.prod(matrix.shape[:-2]), n, n))
    )
    _, definite = backend.cholesky(backend.stop_gradient(matrices))
    identity = backend.diagonal_matrix(backend.full(matrices, 1.0, (n,)))
    lower, _ = backend.cholesky(xp.where(definite[..., None, None], matrices, identity))
    root = backend.invert_triangular(lower)
    inverse = backend.matmul(root.mT, root)
    return xp.reshape(inverse, matrix.shape), xp.reshape(definite, matrix.shape[:-2])
