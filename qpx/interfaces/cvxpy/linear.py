"""A convex model as a linear program that is DPP, from which its QP can be read.

CVXPY's first reduction leaves affine expressions and quadratic forms. Each form then becomes a
variable, whose cost is the form's weight. So does each factor with parameters that another
multiplies. `reading` puts both kinds back.
"""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from qpx.interfaces.cvxpy import refusals

_LINEAR = (Equality, Inequality, cp.Zero, cp.NonNeg, cp.NonPos)


class Factor(NamedTuple):
    variable: Any
    value: Any
    depth: int  # above those of the factors in its value


class Quadratic(NamedTuple):
    variable: Any
    form: Any  # a SymbolicQuadForm


class _Epigraphs(Dcp2Cone):
    """CVXPY's reduction, which here stops at the first atom that needs a cone."""

    def canonicalize_expr(self, expr: Any, args: Any, affine_above: bool) -> Any:
        # One that rewriting cannot reach, as in `partial_optimize`, must not pass for convex.
        nonlinear = isinstance(expr, Atom) and not isinstance(expr, AffAtom)
        if nonlinear and expr.size and expr.parameters() and not expr.variables():
            raise refusals.cannot_evaluate(expr)
        # Its rule for a quadratic form reads the atom's own argument, and not the reduced one.
        atom = expr.copy(args) if isinstance(expr, QuadForm) else expr
        result, added = super().canonicalize_expr(atom, args, affine_above)
        for constraint in [*added, result] if isinstance(result, cp.Constraint) else added:
            if not isinstance(constraint, _LINEAR):
                raise refusals.needs_cone(expr, type(constraint).__name__)
            if added and any(each.is_psd() for each in constraint.variables()):
                raise refusals.needs_cone(expr, "PSD")
        return result, added


class LinearModel:
    def __init__(self, cost: Any, constraints: list[Any]) -> None:
        self.factors: dict[int, Factor] = {}  # by the id of the variable
        self.quadratics: list[Quadratic] = []
        self._done: dict[int, Any] = {}
        problem = cp.Problem(cp.Minimize(cost), constraints)
        reduced, _ = _Epigraphs(quad_obj=True).apply(problem)
        self.cost = self._node(reduced.objective.expr)
        self.constraints = [self._node(each) for each in reduced.constraints]

    def _node(self, node: Any) -> Any:
        if id(node) not in self._done:
            self._done[id(node)] = self._replacement(node)
        return self._done[id(node)]

    def _replacement(self, node: Any) -> Any:
        if isinstance(node, SymbolicQuadForm):
            self.quadratics.append(Quadratic(cp.Variable(node.shape), node))
            return self.quadratics[-1].variable
        if not node.size:  # CVXPY drops it, with any variable that stands only here
            return node
        args = [self._node(each) for each in node.args]
        if isinstance(node, MulExpression) and all(each.parameters() for each in args):
            side = 0 if args[0].variables() else 1
            args[side] = self._factor(args[side])
        same = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if same else node.copy(args)

    def _factor(self, value: Any) -> Any:
        inner = [self.factors[each.id] for each in value.variables() if each.id in self.factors]
        variable = cp.Variable(value.shape)
        depth = 1 + max((each.depth for each in inner), default=0)
        self.factors[variable.id] = Factor(variable, value, depth)
        return variable
