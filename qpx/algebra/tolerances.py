"""The relative tolerances of all methods and checks, as powers of the machine epsilon."""

from typing import NamedTuple


class Tolerances(NamedTuple):
    """From large to small. Each is given for float64 and for float32."""

    loose: float  # 1e-4, 2e-2: small, but far above any error
    small: float  # 5e-7, 2e-3: safely above `medium`
    medium: float  # 1e-8, 3e-4: half the digits, as a regularisation and its error balance there
    fine: float  # 7e-11, 3e-5: rounding, after an ill-conditioned solve
    tight: float  # 2e-12, 6e-6: rounding, after a well-conditioned solve
    noise: float  # 5e-14, 1e-6: rounding of a long sum
    extended: float  # 3e-24, 4e-11: rounding in the extra precision of `precise`
    tiny: float  # 2e-63, 2e-28: keeps a divisor from 0


def tolerances(eps: float) -> Tolerances:
    """Those of the dtype whose epsilon is `eps`."""
    return Tolerances(*(eps**power for power in (0.25, 0.4, 0.5, 0.65, 0.75, 0.85, 1.5, 4)))
