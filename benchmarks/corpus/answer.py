"""The reference in a case's own formulation, with all that the judge may allow for."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .cache import cached
from .case import DTYPES, Case, Model, emitted, formulated
from .direction import plant
from .formulations import Emitted
from .reference import REFERENCE_SOURCES, reference
from .sensitivity import movement, unique_entries
from .stacked import stack

ROUNDINGS = 8
SOURCES = (*REFERENCE_SOURCES, "answer.py", "direction.py", "sensitivity.py")


class Answer(NamedTuple):
    x: np.ndarray
    w: np.ndarray
    scale: np.ndarray  # the spread of each entry's variable
    dx: np.ndarray  # the derivative of x along the next three
    dq: np.ndarray
    dlower: np.ndarray
    dupper: np.ndarray
    # The rest depend on the dtype.
    unique: np.ndarray  # the modeller's entries that no rounding of the data sets free
    weights: np.ndarray  # a linear function of those entries
    x_moves: np.ndarray  # how far the rounding of the data moves x
    dx_moves: np.ndarray  # and dx


def rounding(dtype: str) -> float:
    return ROUNDINGS * float(np.finfo(dtype).eps)


def answer(case: Case) -> Answer:
    """For a case whose reference is SOLVED."""
    both = _answers(case.model, case.formulation)
    return Answer(*both[:-4], *(field[DTYPES.index(case.dtype)] for field in both[-4:]))


@lru_cache(maxsize=4)
def _answers(model: Model, formulation: str) -> Answer:
    name = f"{model.label}-{formulation}"
    return cached(Answer, name, model.sources + SOURCES, lambda: _work_out(model, formulation))


def _work_out(model: Model, formulation: str) -> Answer:
    whole, known = emitted(model), reference(model)
    form, rng = formulated(model, formulation), model.rng()
    qp, x, w = stack(form.parts), known.x[form.columns], form.multipliers @ known.w
    scale, variable = spreads(whole, known.x)[form.columns], whole.variable[form.columns]
    direction = plant(rng, qp, x, w, scale)

    # The terms of each equation, at the solution and for its derivative.
    forces = np.c_[qp.forces(x, w), qp._replace(q=direction.q).forces(direction.x, direction.w)]
    moves = abs(qp.C) @ abs(np.c_[x, direction.x])

    @lru_cache
    def moved(rows: bytes) -> tuple[np.ndarray, np.ndarray]:
        return movement(qp, np.frombuffer(rows, bool), forces, moves)

    @lru_cache
    def unique_with(rows: bytes) -> np.ndarray:
        return unique_entries(qp, np.frombuffer(rows, bool)) & whole.declared[form.columns]

    active = qp.equal | (w != 0)
    far_x, far_w = moved(active.tobytes())
    weights, by_dtype = rng.standard_normal(len(x)) / np.where(scale > 0, scale, 1), []
    for eps in map(rounding, DTYPES):
        # Rounding may free a row with a small multiplier, or reach one with a small slack.
        firm = qp.equal | (abs(w) > eps * far_w[:, 0])
        touched = active | (qp.slack(x) <= eps * (moves[:, 0] + abs(qp.C) @ far_x[:, 0]))
        far = eps * np.max([moved(rows.tobytes())[0] for rows in (active, firm, touched)], axis=0)
        unique = unique_with(firm.tobytes())
        for number in np.unique(variable[unique]):
            own = unique & (variable == number)
            far[own] = far[own].max(axis=0)
        by_dtype.append((unique, weights * unique, *far.T))
    return Answer(
        x, w, scale, direction.x, *direction[2:], *map(np.array, zip(*by_dtype, strict=True))
    )


def spreads(qp: Emitted, x: np.ndarray) -> np.ndarray:
    """For each entry, the range of its variable, or the size of a scalar.

    A constant has no range, so it takes that of the other terms in its rows, or failing that 1.
    A variable that CVXPY added has at least that of the expression that it stands for.
    """
    noise, scale = 1e-13 * max(abs(x).max(), 1), np.zeros(len(x))
    for number in np.unique(qp.variable):
        own = qp.variable == number
        spread = np.ptp(x[own]) if own.sum() > 1 else abs(x[own][0])
        scale[own] = spread * (spread > noise)
    C = abs(sp.vstack([qp.A, qp.G], "coo"))

    def of_rows() -> np.ndarray:
        return (C.tocsr() @ (scale * qp.declared))[C.row] / C.data

    borrowed = of_rows()
    for number in np.unique(qp.variable[qp.declared & (scale == 0)]):
        offers = borrowed[(qp.variable[C.col] == number) & (borrowed > 0)]
        scale[qp.variable == number] = offers.min() if len(offers) else 1
    added = ~qp.declared[C.col]
    np.maximum.at(scale, C.col[added], of_rows()[added])
    return scale
