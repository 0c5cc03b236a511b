"""Expressions of parameters alone, in terms of new parameters that a layer computes in each call.

CVXPY reads whatever is affine in parameters. Every other atom is spelt here with affine atoms and
the few `functions`.
"""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from qpx.interfaces.cvxpy import functions
from qpx_backends import registry

_SMALLEST = float(np.finfo(np.float32).tiny)  # stands for 0 in x log x


class Computed(NamedTuple):
    """`parameter` is the function `name` of `operands`, which are affine in earlier parameters."""

    parameter: Any
    name: str
    operands: tuple[Any, ...]


class Formulas:
    """The computed parameters of one model, each after those that it needs."""

    def __init__(self) -> None:
        self.computed: list[Computed] = []

    def apply(self, name: str, *operands: Any, shape: tuple[int, ...] | None = None) -> Any:
        """A function of affine operands. With no `shape` it goes entry by entry."""
        operands = tuple(map(cp.Expression.cast_to_const, operands))
        if shape is None:
            shape = np.broadcast_shapes(*(operand.shape for operand in operands))
            operands = tuple(broadcast(operand, shape) for operand in operands)
        if any(operand.parameters() for operand in operands):
            self.computed.append(Computed(cp.Parameter(shape), name, operands))
            return self.computed[-1].parameter
        numpy, values = registry.get("numpy"), [_dense(operand.value) for operand in operands]
        with numpy.computing(values[0]):
            return cp.Constant(functions.evaluate(numpy, name, values, operands[0].ndim))

    def spell(self, atom: Any) -> Any:
        """An equal expression that is nearer to affine, or None if there is none.

        The atom's arguments are affine already. The result may hold further atoms to spell.
        """
        name, a, apply = type(atom).__name__, atom.args[0], self.apply
        if not a.size:  # a sum of nothing
            return cp.Constant(np.zeros(atom.shape))
        if name in functions.SMOOTH or name in functions.PIECEWISE_LINEAR:
            result = apply(name, *atom.args[:2])
            for further in atom.args[2:]:
                result = apply(name, result, further)
            return result
        if isinstance(atom, MulExpression):
            return self._matmul(a, atom.args[1], atom.shape)
        if isinstance(atom, Power):
            return apply("pow", a, atom.p)
        if isinstance(atom, cp.huber):
            inner = cp.minimum(cp.abs(a), atom.M)
            return cp.multiply(inner, 2 * cp.abs(a) - inner)
        if name == "logistic":
            return apply("logaddexp", a, 0.0)
        if name == "xexp":
            return cp.multiply(a, cp.exp(a))
        if name in ("entr", "rel_entr", "kl_div"):
            x_log_x = cp.multiply(a, cp.log(cp.maximum(a, _SMALLEST)))
            if name == "entr":
                return -x_log_x
            relative = x_log_x - cp.multiply(a, cp.log(cp.maximum(atom.args[1], _SMALLEST)))
            return relative if name == "rel_entr" else relative - a + atom.args[1]
        if name == "QuadForm":
            return cp.sum(cp.multiply(a, atom.args[1] @ a))
        if name == "dotsort":
            values, weights = (cp.vec(each, order="C") for each in atom.args)
            weights = scipy.sparse.eye_array(values.size, weights.size) @ weights
            return self._sorted(values) @ self._sorted(weights)
        result = self._of_spectrum(atom) if a.ndim == 2 else None
        if result is None and isinstance(atom, AxisAtom):
            result = self._along_axis(atom)
        return None if result is None else cp.reshape(result, atom.shape, order="C")

    def _matmul(self, left: Any, right: Any, shape: tuple[int, ...]) -> Any:
        rank = max(left.ndim, right.ndim, 2)
        if right.ndim == 1:
            right = cp.reshape(right, (right.size, 1), order="C")
        left, right = (
            cp.reshape(each, (1,) * (rank - each.ndim) + each.shape, order="C")
            for each in (left, right)
        )
        return self.apply("matmul", left, right, shape=shape)

    def _sorted(self, values: Any) -> Any:
        return self.apply("sort", values, shape=values.shape)

    def _of_spectrum(self, atom: Any) -> Any:
        name, matrix = type(atom).__name__, atom.args[0]
        if name in ("sigma_max", "normNuc"):
            wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
            gram = self._matmul(wide, wide.T, wide.shape[:1] * 2)
            values = self.apply("root", self.apply("eigenvalues", gram, shape=gram.shape[:1]))
            return values[-1] if name == "sigma_max" else cp.sum(values)
        if name not in ("lambda_max", "lambda_sum_largest", "log_det", "tr_inv"):
            return None
        values = self.apply("eigenvalues", (matrix + matrix.T) / 2, shape=matrix.shape[:1])
        if name == "log_det":
            return cp.sum(cp.log(values))
        if name == "tr_inv":
            return cp.sum(1 / values)
        return values @ _largest(getattr(atom, "k", 1), values.size)

    def _along_axis(self, atom: Any) -> Any:
        """The entries of the result, row by row."""
        name, a = type(atom).__name__, atom.args[0]
        axes = np.arange(a.ndim) if atom.axis is None else np.atleast_1d(atom.axis) % a.ndim
        places = np.moveaxis(np.arange(a.size).reshape(a.shape), axes, range(-len(axes), 0))
        places = places.reshape(-1, math.prod(a.shape[axis] for axis in axes))
        (count, length), flat = places.shape, cp.vec(a, order="C")
        rows, back = flat[places], np.argsort(places, axis=None)
        if name == "max":
            return self.apply("max", rows, shape=(count,))
        if name == "min":
            return -cp.max(-rows, axis=1)
        if name == "norm1":
            return cp.sum(cp.abs(rows), axis=1)
        if name == "norm_inf":
            return cp.max(cp.abs(rows), axis=1)
        if isinstance(atom, Pnorm):
            p = float(atom.original_p)
            return self.apply(
                "pow", cp.sum(self.apply("pow", self.apply("abs", rows), p), 1), 1 / p
            )
        if name == "quad_over_lin":
            return cp.sum(cp.square(rows), axis=1) / atom.args[1]
        if name == "log_sum_exp":
            top = cp.max(rows, axis=1, keepdims=True)
            return top + cp.log(cp.sum(cp.exp(rows - top), axis=1, keepdims=True))
        if name == "sum_largest":
            return self._sorted(rows) @ _largest(atom.k, length)
        if name == "cummax":
            so_far = places[:, np.minimum.outer(*[np.arange(length)] * 2)]
            return cp.max(flat[so_far.reshape(-1, length)[back]], axis=1)
        if name in ("cumsum", "cumprod", "Prod"):
            function = "cumulative_sum" if name == "cumsum" else "cumulative_prod"
            running = self.apply(function, rows, shape=rows.shape)
            return running[:, -1] if name == "Prod" else cp.vec(running, order="C")[back]
        return None


def broadcast(expression: Any, shape: tuple[int, ...]) -> Any:
    if expression.shape == shape:
        return expression
    if expression.size == math.prod(shape):
        return cp.reshape(expression, shape, order="F")
    if expression.size == 1:
        return cp.promote(expression, shape)
    return cp.broadcast_to(expression, shape)


def with_sign_of(known: Any, expression: Any) -> Any:
    """`expression`, with the sign that CVXPY knows for another."""
    if known.is_nonneg() and not expression.is_nonneg():
        return nonneg_wrap(expression)
    if known.is_nonpos() and not expression.is_nonpos():
        return nonpos_wrap(expression)
    return expression


def _largest(k: float, length: int) -> np.ndarray:
    """Weights that add up the k largest of some ascending values."""
    return np.clip(k - np.arange(length)[::-1], 0.0, 1.0)


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, float)
