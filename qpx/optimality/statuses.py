"""Why a member was not solved, where its status alone does not say."""

from enum import IntEnum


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


EXPLANATIONS = {
    Cause.INVALID_P: "P holds NaN or inf, or entries whose squares overflow.",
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
        "The active-set method needs a positive definite P, and this one is singular. "
        "Use method='auto' or 'interior-point'."
    ),
    Cause.OPEN_BOX: (
        "The potential-reduction method needs finite lb and ub for every variable. Give them, "
        "or use method='auto' if the problem is convex."
    ),
    Cause.X_TOL: (
        "Progress stopped before the error bound fell below x_tol; x is the best iterate. "
        "Raise x_tol."
    ),
}
