"""What to say about a keyword that is not ours, or a switch that is not one."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

_OSQP = "OSQP's l ≤ Ax ≤ u is G=A, h_lower=l, h=u here, where A is for equalities."
_TOLERANCE = "The tolerances are eps_abs and eps_rel."
# Other solvers' words, for which the nearest spelling would mean something else.
_MEANT = {
    **dict.fromkeys(["l", "u"], _OSQP),
    **dict.fromkeys(["tol", "tolerance", "eps", "atol", "rtol", "ftol", "gtol"], _TOLERANCE),
    **dict.fromkeys(["solver_tol", "abstol", "reltol", "feastol", "primal_tol"], _TOLERANCE),
    **dict.fromkeys(["x0", "initvals", "init_params"], "A starting point is warm_start."),
    **dict.fromkeys(["max_time", "timeout", "max_seconds"], "A limit in seconds is time_limit."),
    **dict.fromkeys(["Q", "H"], "The quadratic term is P."),
    **dict.fromkeys(["c", "f", "p"], "The linear term is q."),
    **dict.fromkeys(["A_ub", "b_ub", "Aineq", "bineq"], "Inequalities are Gx ≤ h."),
    **dict.fromkeys(["A_eq", "b_eq", "Aeq", "beq"], "Equalities are Ax = b."),
    "bounds": "Bounds are lb and ub.",
    "solver": "An algorithm is chosen with method.",
    "target_kappa": "Derivatives are smoothed with smoothing.",
}


def refuse_unknown(names: Iterable[str], known: Collection[str], kind: str) -> None:
    """Raise TypeError for a name that is not known, with what was probably meant."""
    for name in names:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = _MEANT.get(name) or (f"Did you mean {close[0]!r}?" if close else "")
            listing = f"The {kind}s are {', '.join(known)}."
            what = "an option" if kind == "option" else "a part of a problem"
            raise TypeError(" ".join(filter(None, [f"{name!r} is not {what}.", hint, listing])))


def optional_bool(name: str, value: object) -> bool | None:
    """The value of an argument that may be True, False or None."""
    if value not in (None, True, False):
        raise TypeError(f"{name} must be True, False or None, got {value!r}.")
    return None if value is None else bool(value)
