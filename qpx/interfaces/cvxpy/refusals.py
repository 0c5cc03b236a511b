"""Why a model cannot be a layer, in its author's words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

_QP = "a QP or an LP"
_LONGEST = 60  # characters for an expression
_CONES = {"SOC": "second-order", "PSD": "semidefinite", "ExpCone": "exponential"}
# How each class is written, and for an operator how tightly it binds.
_OPERATORS = {
    "Inequality": ("<=", 0),
    "Equality": ("==", 0),
    "AddExpression": ("+", 1),
    "multiply": ("*", 2),
    "MulExpression": ("@", 2),
    "DivExpression": ("/", 2),
}
_FUNCTIONS = {
    **dict.fromkeys(["Pnorm", "PnormApprox", "sigma_max"], "norm"),
    **dict.fromkeys(["GeoMean", "GeoMeanApprox"], "geo_mean"),
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "normNuc": "norm_nuc",
    "diag_vec": "diag",
    "diag_mat": "diag",
}
_UNWRITTEN = ("Promote", "broadcast_to", "reshape", "conj", "nonneg_wrap", "nonpos_wrap")
_SQUARES = ("quad_over_lin", "QuadForm", "huber")


class Refusal(Exception):
    """The node of a model that is at fault, what is wrong with it, and what to write."""

    def __init__(self, node: Any, fault: str, advice: str = "", rule: str = _QP) -> None:
        self.node, self.fault, self.advice, self.rule = node, fault, advice, rule

    def explained(self, problem: Any, originals: Mapping[int, Any]) -> ValueError:
        """`originals` has what the model says, by the id() of each node that was rewritten."""
        node = originals.get(id(self.node), self.node)
        culprit = describe(node, originals)
        text = f"{culprit} {self.fault}"
        for part in (problem.objective.expr, *problem.constraints):
            if any(each is node for each in _nodes(part)):
                kind = "constraint" if isinstance(part, cp.Constraint) else "objective"
                cause = "" if part is node else f", because of {culprit}"
                text = f"the {kind} {describe(part)} {self.fault}{cause}"
                break
        return ValueError(f"problem is not {self.rule}: {text}. {self.advice}".strip())


def needs_cone(node: Any, cone: str) -> Refusal:
    name, advice = type(node).__name__, ""
    if name.startswith("Pnorm") and node.p == 2:
        advice = (
            "A QP may have that norm as its whole objective, or add its square, sum_squares(...), "
            "to other costs. norm1 and norm_inf may stand anywhere."
        )
    elif name == "sigma_max":
        advice = "That is the spectral norm. The square of norm(..., 'fro') is quadratic."
    elif name == "quad_over_lin" and node.args[1].variables():
        advice = "A QP divides only by constants and parameters."
    elif name in _SQUARES or (name.startswith("Power") and node.p_used == 2):
        advice = (
            "A QP may add weighted squares to its objective. A constraint may limit the square of "
            "one number, or else norm1 or norm_inf."
        )
    return Refusal(node, f"needs a cone ({_CONES.get(cone, 'power')})", advice)


def cannot_evaluate(node: Any) -> Refusal:
    advice = "Compute that yourself, and pass it as a parameter."
    return Refusal(node, "cannot be evaluated", advice, "one that a Layer takes")


def check_convexity(cost: Any, constraints: Sequence[Any], objective: Any) -> None:
    """By CVXPY's rules. `objective` is the model's own, of which `cost` is rewritten."""
    for part in (cp.Minimize(cost), *constraints):
        if part.is_dcp():
            continue
        unknown = (n for n in _nodes(part) if isinstance(n, cp.Expression) and not n.is_dcp())
        if (node := next(unknown, None)) is not None:
            raise Refusal(node, "breaks CVXPY's rules of convexity", _advice(node), "DCP")
        if isinstance(part, cp.Constraint):
            raise Refusal(part, "is not convex", rule="DCP")
        curvature = "concave" if isinstance(objective, cp.Maximize) else "convex"
        raise Refusal(objective.expr, f"is not {curvature}", rule="DCP")


def _advice(node: Any) -> str:
    name = type(node).__name__
    if name == "QuadForm" and node.args[1].parameters():
        return "Declare the parameter with PSD=True, or put the matrix in psd_wrap."
    if name == "QuadForm":
        return "Its matrix must be semidefinite. If it is but for rounding, put it in psd_wrap."
    if name not in ("multiply", "MulExpression"):
        return ""
    if all(each.variables() for each in node.args):
        return "Write a square as sum_squares(r) or quad_form(r, Q)."
    return "A weight needs a known sign: declare it with nonneg=True, or put it in pos."


def _nodes(node: Any) -> Iterator[Any]:
    """Each after its arguments."""
    for argument in getattr(node, "args", ()):
        yield from _nodes(argument)
    yield node


def describe(node: Any, originals: Mapping[int, Any] | None = None) -> str:
    """As much of an expression or a constraint as is short."""
    for depth in range(6, 0, -1):
        if len(text := _write(node, depth, 0, originals or {})) <= _LONGEST:
            break
    return text


def _write(node: Any, depth: int, binding: int, originals: Mapping[int, Any]) -> str:
    node = originals.get(id(node), node)
    name = type(node).__name__
    if isinstance(node, cp.Variable | cp.Parameter):
        return str(node.name())
    if isinstance(node, cp.Expression) and not (node.variables() or node.parameters()):
        scalar = node.args[0] if name == "Promote" else node
        if scalar.shape == ():
            return f"{np.asarray(scalar.value).item():.4g}"
        return f"<{'×'.join(map(str, node.shape))} array>"
    if name in _UNWRITTEN:
        return _write(node.args[0], depth, binding, originals)
    if not depth or name == "PartialProblem":
        return "..."

    def parts(arguments: Sequence[Any], binding: int = 0) -> list[str]:
        texts = [_write(each, depth - 1, binding, originals) for each in arguments[:3]]
        return texts + ["..."] * (len(arguments) > 3)

    if name in _OPERATORS:
        symbol, own = _OPERATORS[name]
        texts = parts(node.args[:1], own) + parts(node.args[1:], own + 1)
        text = f" {symbol} ".join(texts).replace("+ -", "- ")
        return f"({text})" if own < binding else text
    if name == "NegExpression":
        return f"-{parts(node.args, 2)[0]}"
    if name in ("index", "special_index", "transpose"):
        return parts(node.args, 3)[0] + (".T" if name == "transpose" else f"[{_key(node)}]")
    if name.startswith("Power"):
        if node.p_used in (2, 0.5):
            return f"{'square' if node.p_used == 2 else 'sqrt'}({parts(node.args)[0]})"
        return f"power({', '.join(parts([node.args[0], node.p]))})"
    texts = parts(node.args)
    if name == "quad_over_lin" and texts[1] == "1":
        return f"sum_squares({texts[0]})"
    if name.startswith("Pnorm") and node.p != 2:
        texts.append(f"{float(node.p):g}")
    name = _FUNCTIONS.get(name, name if isinstance(node, cp.Constraint) else name.lower())
    return f"{name}({', '.join(texts)})"


def _key(node: Any) -> str:
    """Of an index."""

    def write(part: Any) -> str:
        if isinstance(part, slice):
            ends = (part.start, part.stop, *[part.step] * (part.step is not None))
            return ":".join("" if end is None else str(end) for end in ends)
        return str(part) if isinstance(part, int | np.integer) else "..."

    key = node.get_data()[-1]
    return ", ".join(map(write, key if isinstance(key, tuple) else [key]))


def check_model(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}.")
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem has no variables.")
    for variable in problem.variables():
        for kind in ("integer", "boolean"):
            if variable.attributes[kind] is not False and np.size(variable.attributes[kind]):
                raise ValueError(
                    f"The variable {variable.name()} is {kind}. A Layer takes no integer variables."
                )
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            raise ValueError(
                f"problem is not {_QP}: the variable {variable.name()} needs a "
                "semidefinite cone (PSD)."
            )
    for part in (*problem.variables(), *problem.parameters(), *problem.constraints):
        if part.is_complex():
            raise ValueError(
                f"{describe(part)} is complex. Give a Layer its real and imaginary parts."
            )
    for constraint in problem.constraints:
        if isinstance(constraint, cp.constraints.FiniteSet):
            raise ValueError(
                f"The constraint {describe(constraint)} needs integer variables. "
                "A Layer takes none."
            )


def check_lists(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for name, given, kind, known in [
        ("parameters", parameters, cp.Parameter, problem.parameters()),
        ("variables", variables, cp.Variable, problem.variables() + duals),
    ]:
        if not isinstance(given, list | tuple) or not all(isinstance(each, kind) for each in given):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}s, got {given!r}.")
        ids = {each.id for each in known}
        for stranger in (each for each in given if each.id not in ids):
            raise ValueError(f"{name} holds {stranger.name()}, which is not part of the problem.")
    listed = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if (count := listed.count(parameter.id)) != 1:
            raise ValueError(
                f"parameters must list each of the problem's parameters once, and has "
                f"{parameter.name()} {count} times."
            )
