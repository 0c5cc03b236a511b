"""What a solve returns."""

import operator
from enum import IntEnum
from typing import NamedTuple

from qpx_backends import Array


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

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """So that `Status(solution.status)` takes any library's array of no axes."""
        return cls(operator.index(value)) if getattr(value, "shape", None) == () else None  # type: ignore[arg-type]


class Solution(NamedTuple):
    """The result for one problem or a batch. Read the fields by name; their order may change.

    Each is an array of the inputs' library and device, with the batch's leading axes. The
    multipliers satisfy Px + q + G'z + A'y + z_box = 0, and are positive at an upper limit and
    negative at a lower one. An absent block gives an empty array.

    >>> import qpx
    >>> solution = qpx.solve([[1.0]], [-2.0], ub=1)
    >>> solution.x, solution.z_box, bool(solution.solved)
    (array([1.]), array([1.]), True)
    """

    x: Array  # (..., n); a direction of unbounded descent if DUAL_INFEASIBLE
    y: Array  # (..., p); with z and z_box, the certificate if PRIMAL_INFEASIBLE
    z: Array  # (..., m)
    z_box: Array  # (..., n)
    objective: Array  # (...), with the offset and the penalty of soft rows
    status: Array  # (...), int32 values of Status
    iterations: Array  # (...), int32
    primal_residual: Array  # (...), the largest violation of a hard constraint
    dual_residual: Array  # (...), ‖Px + q + G'z + A'y + z_box‖∞
    duality_gap: Array  # (...)
    solved: Array  # (...), true for SOLVED and LOCAL_SOLUTION
    violation: Array  # (..., m) with `soft`: how far each row of G is outside its limits
    lower_bound: Array | None  # (...) from potential-reduction: at most the global minimum
    cause: Array  # (...), an internal code from which printing explains a failure

    def __repr__(self) -> str:
        from qpx.summary import describe  # it needs this module's names

        return describe(self)
