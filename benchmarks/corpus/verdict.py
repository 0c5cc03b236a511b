"""The judge: of the status, then of x, then of the derivatives in both modes."""

from typing import NamedTuple

import numpy as np

from .answer import Answer, answer, rounding
from .case import Case, formulated
from .direction import tangents
from .peers import INFEASIBLE, SOLVED, UNBOUNDED, Result
from .reference import UNKNOWN, conflict, descent, reference
from .stacked import QP, stack

# Shares of a variable's spread.
X_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
GRADIENT_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
FAR = 100  # tolerances

PASSES = ("right", "within rounding")
WRONG = ("wrong status", "x off", "x far off", "gradient off")
OUTCOMES = (*PASSES, "undecided", *WRONG, "no reference")
CLAIMS = (SOLVED, INFEASIBLE, UNBOUNDED, "NONCONVEX", "LOCAL_SOLUTION", "INVALID_DATA")


class Verdict(NamedTuple):
    """An answer is "within rounding" if it passes only because the data's rounding moves it."""

    outcome: str
    error: float = 0.0  # the worst miss, as a share of what was allowed
    detail: str = ""

    @property
    def passed(self) -> bool:
        return self.outcome in PASSES


def judge(case: Case, result: Result) -> Verdict:
    """Derivatives are judged if the result has them."""
    known = reference(case.model)
    if result.status not in CLAIMS:
        return Verdict("undecided")
    if known.status == UNKNOWN:
        return Verdict("no reference")
    if result.status != known.status:
        if _rounding_explains(case, result.status):
            return Verdict("within rounding", detail="status")
        return Verdict("wrong status", detail=f"should be {known.status}")
    if known.status != SOLVED:
        return Verdict("right")

    qp, right = stack(formulated(case.model, case.formulation).parts), answer(case)
    tolerance, eps = X_TOLERANCE[case.dtype], rounding(case.dtype)
    misses = _x_misses(qp, right, result.x, tolerance, eps)
    if max(misses.values()) > 1:
        far = max(_x_misses(qp, right, result.x, FAR * tolerance, eps).values()) > 1
        return _worst("x far off" if far else "x off", misses)
    misses |= _gradient_misses(case, right, result)
    if max(misses.values()) > 1:
        return _worst("gradient off", misses)
    exact = right._replace(x_moves=0 * right.x_moves, dx_moves=0 * right.dx_moves)
    strict = _x_misses(qp, exact, result.x, tolerance, 0) | _gradient_misses(case, exact, result)
    return _worst("right" if max(strict.values()) <= 1 else "within rounding", misses)


def _rounding_explains(case: Case, status: str) -> bool:
    known = reference(case.model)
    if known.status != SOLVED:
        return status == SOLVED and known.margin <= rounding(case.dtype)
    proof = {INFEASIBLE: conflict, UNBOUNDED: descent}.get(status)
    return case.dtype != "float64" and proof is not None and proof(stack(case.parts)) > 0


def _x_misses(
    qp: QP, right: Answer, x: np.ndarray, tolerance: float, eps: float
) -> dict[str, float]:
    """Rounding is that of the reference's terms, so that a huge x buys no allowance."""
    if not np.isfinite(x).all():
        return {"x": np.inf}
    x = x.astype(np.longdouble)
    error, allowed = x - right.x, tolerance * right.scale + right.x_moves
    rows = abs(qp.C) @ (tolerance * right.scale + eps * abs(right.x))
    # The change in the objective, written so that nothing large cancels.
    excess = error @ (qp.P @ error) / 2 - right.w @ (qp.C @ error)
    reach = np.minimum(abs(error), 10 * (abs(right.x) + right.scale))
    allowed_excess = (
        abs(right.w) @ rows
        + allowed @ (abs(qp.P) @ allowed) / 2
        + eps * qp.forces(abs(right.x) + reach, right.w) @ reach
    )
    return {
        "x": _share(error[right.unique], allowed[right.unique]),
        "feasibility": _share(qp.violation(x), rows),
        "objective": _share(excess, allowed_excess),
    }


def _gradient_misses(case: Case, right: Answer, result: Result) -> dict[str, float]:
    if result.jvp is None or result.vjp is None or not right.unique.any():
        return {}
    unique, weights = right.unique, right.weights[right.unique]
    between = (GRADIENT_TOLERANCE[case.dtype] * right.scale + right.dx_moves)[unique]
    # A row that rounding frees or reaches changes dx by as much as it changes x.
    allowed = between + right.x_moves[unique]
    along = tangents(case.parts, right.dq, right.dlower, right.dupper)
    backward = sum(result.vjp[name].astype(np.longdouble) @ along[name] for name in along)
    # The weights have random signs, so the entries' errors add up as squares.
    return {
        "jvp": _share((result.jvp - right.dx)[unique], allowed),
        "vjp": _share(backward - weights @ right.dx[unique], np.linalg.norm(weights * allowed)),
        "modes": _share(backward - weights @ result.jvp[unique], np.linalg.norm(weights * between)),
    }


def _share(error: np.ndarray, allowed: np.ndarray) -> float:
    worst = np.max(abs(error) / np.maximum(allowed, 1e-300, dtype=np.longdouble), initial=0)
    return float(worst) if worst < 1e300 else np.inf  # NaN too


def _worst(outcome: str, misses: dict[str, float]) -> Verdict:
    over = [name for name, miss in misses.items() if miss > 1]
    return Verdict(outcome, max(misses.values()), ", ".join(over))
