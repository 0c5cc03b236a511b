"""The verdicts on a member, their causes, and both in words."""

import operator
from enum import IntEnum

from qpx_backends import Array, registry


class Status(IntEnum):
    """The verdict on one problem. The first four are checked on the caller's own data.

    >>> Status(0).name
    'SOLVED'
    """

    SOLVED = 0
    LOCAL_SOLUTION = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    NONCONVEX = 4
    MAX_ITERATIONS = 5
    NUMERICAL_ERROR = 6
    INVALID_DATA = 7
    TIME_LIMIT = 8

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """So that `Status(solution.status)` takes any library's array of no axes."""
        return cls(operator.index(value)) if getattr(value, "shape", None) == () else None  # type: ignore[arg-type]

    def __cupy_get_ndarray__(self) -> Array:
        """CuPy takes no subclass of `int` for a number, so `status == Status.SOLVED` needs this."""
        return registry.get("cupy").xp.full((), int(self), dtype="int32")


UNDECIDED = int(Status.NUMERICAL_ERROR)  # until a check passes or a limit is reached
SKIPPED = int(Status.TIME_LIMIT)  # the time was up before the member began a stage


def is_solved(status: Array) -> Array:
    return status <= int(Status.LOCAL_SOLUTION)


def is_proved(status: Array) -> Array:
    """Whether a check has passed, of a solution or of a certificate that there is none."""
    return status < int(Status.NONCONVEX)


def stopped_short(status: Array) -> Array:
    """Whether nothing is known of the problem. That includes INVALID_DATA."""
    return status >= int(Status.MAX_ITERATIONS)


class Cause(IntEnum):
    """Codes that travel in `Solution.cause`, so that a reason survives `jit` and kernels."""

    NONE = 0
    INVALID_P = 1
    INVALID_Q = 2
    INVALID_G = 3
    INVALID_A = 4
    INVALID_H = 5
    INVALID_H_LOWER = 6
    INVALID_B = 7
    INVALID_LB = 8
    INVALID_UB = 9
    INVALID_OFFSET = 10
    INVALID_SOFT = 11
    CROSSED_LIMITS = 12
    NOT_DEFINITE = 13
    OPEN_BOX = 14
    X_TOL = 15
    METHOD_STALLED = 16
    BELOW_ROUNDING = 17


# A member that stopped short adds to its `Cause` a DIGIT for each digit to which its point is
# optimal, and USABLE if they are enough. Pickles hold these sums.
DIGIT, USABLE = 100, 10_000


_EXPLANATIONS = {
    Cause.INVALID_P: "P holds NaN or inf.",
    Cause.INVALID_Q: "q holds NaN or inf.",
    Cause.INVALID_G: "G holds NaN or inf, or entries whose squares overflow.",
    Cause.INVALID_A: "A holds NaN or inf, or entries whose squares overflow.",
    Cause.INVALID_H: "h holds NaN. Use inf for a row with no upper limit.",
    Cause.INVALID_H_LOWER: "h_lower holds NaN. Use -inf for a row with no lower limit.",
    Cause.INVALID_B: "b holds NaN or inf.",
    Cause.INVALID_LB: "lb holds NaN. Use -inf for a variable with no lower bound.",
    Cause.INVALID_UB: "ub holds NaN. Use inf for a variable with no upper bound.",
    Cause.INVALID_OFFSET: "offset is NaN or inf.",
    Cause.INVALID_SOFT: "soft holds NaN or a negative penalty.",
    Cause.CROSSED_LIMITS: (
        "A lower limit is above its upper limit, or a limit is infinite on the wrong side. "
        "Check lb against ub, and h_lower against h."
    ),
    Cause.NOT_DEFINITE: (
        "The active-set method needs a positive semidefinite P, and this one is convex only where "
        "the equalities hold. Use method='auto' or 'interior-point'."
    ),
    Cause.OPEN_BOX: (
        "The potential-reduction method needs finite lb and ub for every variable. Give them, "
        "or use method='auto' if the problem is convex."
    ),
    Cause.X_TOL: (
        "Progress stopped before the error bound fell below x_tol; x is the best iterate. "
        "Raise x_tol."
    ),
    Cause.BELOW_ROUNDING: (
        "The tolerance is below the rounding of this problem's terms, so {precision} cannot reach "
        "it; x is the best iterate. Pass a looser eps_abs and eps_rel{or_else}."
    ),
}

_MEANINGS = {
    Status.SOLVED: "",
    Status.LOCAL_SOLUTION: "P is indefinite, so x is a local minimiser; see lower_bound.",
    Status.PRIMAL_INFEASIBLE: (
        "The constraints are infeasible: no x satisfies them all. The nonzero entries of y, z and "
        "z_box mark those that conflict. Loosen them, or make the rows of G elastic with soft=."
    ),
    Status.DUAL_INFEASIBLE: (
        "The problem is unbounded: the objective falls for ever along the direction x. "
        "Add bounds, or check the sign of q."
    ),
    Status.NONCONVEX: (
        "P is indefinite, so the problem is not convex. Check P. If there are only finite "
        "bounds, method='potential-reduction' with starts= finds local minimisers."
    ),
    Status.MAX_ITERATIONS: (
        "The iteration limit came first; x is the best iterate. Raise max_iter, or loosen "
        "eps_abs and eps_rel."
    ),
    Status.NUMERICAL_ERROR: (
        "The method stalled short of the tolerance; x is the best iterate. Pass a looser eps_abs "
        "and eps_rel{or_else}."
    ),
    Status.INVALID_DATA: "The data holds NaN or inf.",
    Status.TIME_LIMIT: "The time limit came first; x is the best so far. Raise time_limit.",
}


def explain(status: int, cause: int, precision: str) -> str:
    """Why a member has its status, how close it came, and what to try. Empty for SOLVED."""
    reason, digits = Cause(cause % DIGIT), cause % USABLE // DIGIT
    if status == Status.TIME_LIMIT:  # a stage that was skipped leaves the earlier one's cause
        reason = Cause.NONE
    ways = ["method='auto'"] if reason == Cause.METHOD_STALLED else []
    ways += ["dtype='float64'"] * (precision != "float64")
    or_else = f", or use {' or '.join(ways)}" if ways else ""
    text = _EXPLANATIONS.get(reason, _MEANINGS[Status(status)])
    text = text.format(precision=precision, or_else=or_else)
    if not digits:
        return text
    verdict = "so x is usable" if cause >= USABLE else "which is not close enough to be usable"
    return f"{text} The relative residuals are within 1e-{digits}, {verdict}."
