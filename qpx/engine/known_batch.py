"""Problems whose solution is known, by which a device is checked before it is trusted."""

from typing import Any

import numpy as np

from qpx.engine.options import Options
from qpx.engine.plan import stopping_of
from qpx.engine.stages import Attempt, Inputs, SolveProgram, Stage
from qpx.inputs.data import Data
from qpx.methods import ActiveSet
from qpx_backends import Mode
from qpx_backends.program import KnownBatch

ALLOWED_ERROR = {"float64": 1e-7, "float32": 1e-3}
_MEMBERS, _VARIABLES, _ROWS = 5, 18, 36  # more rows than a warp has threads


def mode_of(fuse: bool | None, repeated: bool = False) -> Mode:
    """How to run a caller's program."""
    return Mode(fuse, repeated, known_batch)


def planted(members: int, variables: int, rows: int) -> tuple[tuple[Any, ...], Any]:
    """(P, q, G, h), built around a solution x at which every seventh row is active; and x."""
    rng = np.random.default_rng(0)
    root = rng.standard_normal((members, variables, variables))
    P = root @ root.mT / variables + np.eye(variables)
    G = rng.standard_normal((members, rows, variables))
    x, active = rng.standard_normal((members, variables)), np.arange(rows) % 7 == 0
    return (P, -np.matvec(P, x) - G[:, active].sum(axis=1), G, np.matvec(G, x) + ~active), x


def known_batch(precision: str) -> KnownBatch:
    """The first stage of a default solve, which compiles soonest."""
    parts, x = planted(_MEMBERS, _VARIABLES, _ROWS)
    data = Data(*(part.astype(precision) for part in parts))

    def is_right(attempt: Attempt) -> bool:
        found = attempt.solution
        return bool(found.solved.all() and (abs(found.x - x) <= ALLOWED_ERROR[precision]).all())

    program = SolveProgram((Stage(ActiveSet(), followed=True),))
    return KnownBatch(program, Inputs(data, stopping_of(Options(), precision)), is_right)
