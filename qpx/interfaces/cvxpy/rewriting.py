"""Identities that bring a model nearer to what CVXPY can reduce to a QP.

Expressions of parameters become parameters, and norms that are squares in disguise become squares.
None of this rests on convexity, so CVXPY's rules can be checked afterwards.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import nonneg_wrap, psd_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Inequality

from qpx.interfaces.cvxpy import squares
from qpx.interfaces.cvxpy.formulas import Computed, Formulas, broadcast, with_sign_of
from qpx.interfaces.cvxpy.refusals import Refusal, cannot_evaluate


class Rewritten(NamedTuple):
    cost: Any  # to be minimised
    constraints: list[Any]  # one for each of the model's, with its id; then some bounds
    computed: list[Computed]
    norm: tuple[Any, Any] | None  # (a, b) if the model's objective is a √cost + b
    dual_factors: dict[int, Any]  # by id: the model's dual over that of the rewritten constraint


class Rewriter:
    """Rewrites one model."""

    def __init__(self) -> None:
        self.originals: dict[int, Any] = {}  # what the model has, by the id() of its replacement
        self._done: dict[int, tuple[Any, Any]] = {}  # a node is kept, so that its id() stays taken
        self._formulas = Formulas()
        self._bounds: list[Any] = []
        self._dual_factors: dict[int, Any] = {}

    def rewrite(self, problem: Any) -> Rewritten:
        objective, norm = self._node(problem.objective.expr), None
        maximises = isinstance(problem.objective, cp.Maximize)
        cost = -objective if maximises else objective
        scale, core, shift = squares.peel(objective)
        if (scale.is_nonpos() if maximises else scale.is_nonneg()) and squares.is_root(core):
            cost = self._in_place_of(core, squares.square(core))
            norm = self._node(scale), self._node(shift)
        constraints = [self._constraint(each) for each in problem.constraints]
        constraints += self._bounds
        return Rewritten(cost, constraints, self._formulas.computed, norm, self._dual_factors)

    def _constraint(self, given: Any) -> Any:
        """k e² ≤ c becomes |√k e| ≤ √c, whose multiplier is 2√c times as large."""
        constraint = self._node(given)
        if not isinstance(constraint, Inequality | cp.NonNeg | cp.NonPos):
            return constraint
        excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        if not excess.has_quadratic_term():
            return constraint
        scale, core, shift = squares.peel(excess)
        square = squares.as_square(core)
        if square is None or not (scale := scale * square[0]).is_nonneg():
            return constraint
        apply, limit = self._formulas.apply, broadcast(self._node(-shift), given.shape)
        base = cp.multiply(nonneg_wrap(apply("root", self._node(scale))), square[1])
        size = broadcast(base if base.is_nonneg() else cp.abs(base), given.shape)
        radius = apply("root", limit)
        if not limit.is_nonneg():  # a negative limit must leave nothing feasible
            radius = radius - apply("root", -limit)
        self._dual_factors[given.id] = apply("reciprocal_root", limit) / 2
        return Inequality(self._in_place_of(core, size), radius, constr_id=given.id)

    def _node(self, node: Any) -> Any:
        if id(node) not in self._done:
            result = self._replacement(node)
            self._done[id(node)], self._done[id(result)] = (node, result), (result, result)
            self.originals.setdefault(id(result), self.originals.get(id(node), node))
        return self._done[id(node)][1]

    def _in_place_of(self, node: Any, equal: Any) -> Any:
        """`equal`, rewritten in its turn. A refusal of any new part of it will name `node`."""
        new = [equal]
        for each in new:
            if id(each) not in self._done:
                self.originals[id(each)] = self.originals.get(id(node), node)
                new += each.args
        return self._node(equal)

    def _replacement(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if not isinstance(node, Atom | cp.Constraint | cp.transforms.indicator):
            return node
        if isinstance(node, Atom) and not (node.variables() or node.parameters()):
            if not isinstance(node, AffAtom):  # CVXPY would take even this for a cone
                return cp.Constant(node.value)
            return self._with_new_arguments(node)
        atom = self._with_new_arguments(node)
        if not isinstance(atom, Atom) or not atom.size:
            return atom
        equal = self._without_bilinear_atom(atom)
        if atom.variables():
            equal = squares.without_disguise(atom) if equal is None else equal
            return atom if equal is None else self._in_place_of(node, equal)
        if equal is None and not _is_affine_in_parameters(atom):
            equal = self._formulas.spell(atom)
            if equal is None:
                raise cannot_evaluate(node)
        return atom if equal is None else with_sign_of(node, self._in_place_of(node, equal))

    def _with_new_arguments(self, node: Any) -> Any:
        args = [self._node(each) for each in node.args]
        if isinstance(node, cp.huber):
            return cp.huber(args[0], self._node(node.M))
        if isinstance(node, QuadForm) and node.args[1].parameters():
            return squares.quadratic_form(args[0], args[1], written=node.args[1])
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        if isinstance(node, cp.transforms.indicator):
            return cp.transforms.indicator(args)
        return node.copy(args)

    def _variable(self, variable: Any) -> Any:
        """Bounds with parameters become constraints, or these would count as the variable's."""
        if not variable.parameters():
            return variable
        sides = [each if isinstance(each, cp.Expression) else None for each in variable.bounds]
        fixed = [None if isinstance(each, cp.Expression) else each for each in variable.bounds]
        attributes = variable.attributes | {"bounds": fixed}
        plain = cp.Variable(variable.shape, variable.name(), variable.id, **attributes)
        for sign, bound in zip((-1, 1), sides, strict=True):
            if bound is not None:
                self._bounds.append(sign * (plain - self._node(bound)) <= 0)
        return plain

    def _without_bilinear_atom(self, atom: Any) -> Any:
        """CVXPY takes a parameter as a factor only in `multiply`, `@` and `quad_form`."""
        first, last = atom.args[0], atom.args[-1]
        if isinstance(atom, MatrixFrac) and not last.variables():
            inverse = self._formulas.apply("inverse", (last + last.T) / 2, shape=last.shape)
            if not inverse.parameters() and np.isnan(inverse.value).any():
                raise Refusal(atom, "is not convex", "Its matrix must be positive definite.")
            columns = [first] if first.ndim == 1 else [first[:, k] for k in range(first.shape[1])]
            return sum(QuadForm(column, psd_wrap(inverse)) for column in columns)
        if isinstance(atom, DivExpression | cp.quad_over_lin):
            if last.variables() or not last.parameters():
                return None
            divisor = last.args[0] if isinstance(last, Promote) else last
            reciprocal = self._formulas.apply("divide", 1.0, divisor)
            if isinstance(atom, DivExpression):
                return cp.multiply(with_sign_of(divisor, reciprocal), first)
            weight = nonneg_wrap(cp.sum(reciprocal))  # as the atom's domain says
            return weight * cp.sum_squares(first, atom.axis, atom.keepdims)
        if isinstance(atom, cp.kron) and atom.parameters():
            places = np.indices(atom.shape)
            blocks, within = np.divmod(places, np.reshape(last.shape, (2, 1, 1)))
            return cp.multiply(first[tuple(blocks)], last[tuple(within)])
        if isinstance(atom, cp.conv | cp.convolve) and first.parameters():
            i, j = np.indices((first.size, last.size)).reshape(2, -1)
            adding = scipy.sparse.csr_array((np.ones(len(i)), (i + j, np.arange(len(i)))))
            products = cp.multiply(cp.vec(first, order="F")[i], cp.vec(last, order="F")[j])
            return cp.reshape(adding @ products, atom.shape, order="F")
        return None


def _is_affine_in_parameters(atom: Any) -> bool:
    if isinstance(atom, MulExpression):
        return not all(each.parameters() for each in atom.args)
    # Some releases of CVXPY add variables for a cumulative sum.
    return isinstance(atom, AffAtom) and not isinstance(atom, cp.cumprod | cp.cumsum)
