"""Squares and norms that CVXPY does not recognise as parts of a QP."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import nonneg_wrap, nsd_wrap, psd_wrap, symmetric_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.utilities import special_index_canon

from qpx.interfaces.cvxpy.formulas import broadcast

_REARRANGEMENTS = (Hstack, Vstack, Promote, cp.broadcast_to, cp.reshape, index, special_index)


def without_disguise(atom: Any) -> Any:
    """An equal expression for an atom that only seems to need a cone, or not to be convex."""
    inner = atom.args[0]
    if _is_power(atom, 0):
        return cp.Constant(np.ones(atom.shape))
    if isinstance(atom, MulExpression) and all(each.variables() for each in atom.args):
        return _as_quadratic(atom)
    if isinstance(atom, Pnorm) and atom.p > 1 and atom.size == inner.size:
        return cp.reshape(cp.abs(inner), atom.shape, order="F")
    if isinstance(atom, cp.sigma_max) and 1 in inner.shape:
        return cp.pnorm(cp.vec(inner, order="F"), 2)
    if _is_power(atom, 2) and _holds_root(inner):
        return square(inner)
    if isinstance(atom, cp.quad_over_lin) and _holds_root(inner) and not atom.args[1].variables():
        return cp.sum(square(inner), atom.axis, atom.keepdims) / atom.args[1]
    if isinstance(atom, special_index) and inner.has_quadratic_term():
        return special_index_canon(atom, atom.args)[0]  # CVXPY sees no square through the atom
    return None


def _is_power(expression: Any, p: float) -> bool:
    return isinstance(expression, Power) and expression.p_used == p


def is_root(expression: Any) -> bool:
    if _is_power(expression, 0.5):
        return bool(expression.args[0].is_nonneg())
    return isinstance(expression, Pnorm) and expression.p == 2


def _holds_root(expression: Any) -> bool:
    """Whether some of its entries are multiples of roots."""
    if isinstance(expression, (*_REARRANGEMENTS, cp.multiply, DivExpression, NegExpression)):
        return any(map(_holds_root, expression.args))
    return is_root(expression) and bool(expression.variables())


def square(expression: Any) -> Any:
    """The squares of its entries, with no root in them."""
    if not _holds_root(expression):
        return cp.square(expression)
    if isinstance(expression, Pnorm):
        squares = cp.sum_squares(expression.args[0], expression.axis, expression.keepdims)
        return broadcast(squares, expression.shape)
    if isinstance(expression, Power):
        return expression.args[0]
    squares = [square(each) for each in expression.args]
    return squares[0] if isinstance(expression, NegExpression) else expression.copy(squares)


def as_square(expression: Any) -> tuple[Any, Any] | None:
    """(k, e) if it is k e², entry by entry, for a scalar k that has no variables."""
    if _is_power(expression, 2):
        return 1.0, expression.args[0]
    if not isinstance(expression, cp.quad_over_lin | QuadForm):
        return None
    base, other = expression.args
    if base.size != expression.size or other.variables():
        return None
    k = cp.sum(other)
    if isinstance(expression, QuadForm):
        return nonneg_wrap(k) if other.is_psd() else k, broadcast(base, ())
    return 1 / k, broadcast(base, expression.shape)


def peel(expression: Any) -> tuple[Any, Any, Any]:
    """(a, core, b), for which it is a × core + b. Only the core has variables."""
    inner = [each for each in expression.args if each.variables()]
    others = [each for each in expression.args if not each.variables()]
    if len(inner) == 1 and isinstance(expression, AffAtom):
        a, core, b = peel(inner[0])
        if isinstance(expression, AddExpression):
            return a, core, sum(others, b)
        if isinstance(expression, NegExpression):
            return -a, core, -b
        if isinstance(expression, cp.multiply):
            return cp.multiply(others[0], a), core, cp.multiply(others[0], b)
        if isinstance(expression, DivExpression) and inner[0] is expression.args[0]:
            return a / others[0], core, b / others[0]
        if isinstance(expression, Promote | cp.broadcast_to):
            return a, core, b
        if isinstance(expression, Sum | cp.reshape | index) and inner[0].size == 1:
            return a, core, b
    return cp.Constant(1.0), expression, cp.Constant(0.0)


def _as_quadratic(product: Any) -> Any:
    """r * r, r'r or r'Mr, with any weights, as a square. None for another product."""
    (left_weight, left), (right_weight, right) = map(_without_weight, product.args)
    weight = left_weight * right_weight
    if isinstance(product, cp.multiply):
        return weight * broadcast(cp.square(left), product.shape) if _same(left, right) else None
    if product.size != 1:
        return None
    left, right = _untransposed(left), _untransposed(right)
    if _same(left, right):
        return broadcast(weight * cp.sum_squares(left), product.shape)
    for r, other in [(left, right), (right, left)]:
        if type(other) is MulExpression:
            for vector, matrix in (other.args, other.args[::-1]):
                factor, vector = _without_weight(vector)
                is_square = matrix.shape == (r.size, r.size) and not matrix.variables()
                if is_square and _same(_untransposed(vector), r):
                    form = quadratic_form(cp.vec(r, order="F"), matrix, matrix)
                    return broadcast(weight * factor * form, product.shape)
    return None


def _without_weight(expression: Any) -> tuple[Any, Any]:
    """(k, e), for which it is k e with a scalar k that has no variables."""
    if isinstance(expression, NegExpression):
        weight, rest = _without_weight(expression.args[0])
        return -weight, rest
    if isinstance(expression, cp.multiply):
        for factor, other in (expression.args, expression.args[::-1]):
            scalar = factor.args[0] if isinstance(factor, Promote) else factor
            if scalar.size == 1 and not scalar.variables():
                weight, rest = _without_weight(other)
                return cp.sum(scalar) * weight, rest
    return cp.Constant(1.0), expression


def _untransposed(vector: Any) -> Any:
    return vector.args[0] if isinstance(vector, cp.transpose) else vector


def _same(one: Any, other: Any) -> bool:
    """Whether they are written alike, as two spellings of `A @ x - b` are."""
    if one is other or type(one) is not type(other) or one.shape != other.shape:
        return one is other
    if isinstance(one, cp.Constant):
        differs = one.value != other.value
        return not (differs.nnz if scipy.sparse.issparse(differs) else np.any(differs))
    if not isinstance(one, AffAtom) or len(one.args) != len(other.args):
        return False
    if isinstance(one, special_index):
        places = np.arange(one.args[0].size).reshape(one.args[0].shape)
        return _same(one.args[0], other.args[0]) and (places[one.key] == places[other.key]).all()
    return one.get_data() == other.get_data() and all(map(_same, one.args, other.args))


def quadratic_form(vector: Any, matrix: Any, written: Any) -> Any:
    """With the curvature that follows from how the matrix was `written`."""
    wraps = {1: psd_wrap, -1: nsd_wrap, 0: symmetric_wrap}
    return QuadForm(vector, wraps[_definiteness(written)](matrix))


def _definiteness(matrix: Any) -> int:
    """1 or -1 if it is semidefinite, otherwise 0. CVXPY does not see that a multiple of one is."""
    if isinstance(matrix, AddExpression):
        signs = set(map(_definiteness, matrix.args))
        return signs.pop() if len(signs) == 1 else 0
    weight, rest = _without_weight(matrix)
    if rest is not matrix:
        return (1 if weight.is_nonneg() else -int(weight.is_nonpos())) * _definiteness(rest)
    return 1 if matrix.is_psd() else -int(matrix.is_nsd())
