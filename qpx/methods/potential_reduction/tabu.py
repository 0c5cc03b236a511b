"""A tabu search that improves starting points, of the kind that Glover introduced.

Each step moves the one variable that lowers the objective most, or else raises it least, and
that variable is then tabu for a few steps. So the search leaves shallow minima, at O(n) a step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import from_data
from qpx.inputs.data import Data
from qpx.methods.potential_reduction.unit_box import unit_box
from qpx_backends import Array, Output, Program
from qpx_backends.base import Operations
from qpx_backends.program import TimeLimit

_STEPS_A_VARIABLE = 1.5  # about half of them reach the first minimum
_LEAST_TENURE, _MOST_TENURE = 3, 12  # steps; a tenure of varying length breaks cycles
_LEAST_MOVE = 0.05  # of a variable's range; the method that follows settles finer ones


class _Search(NamedTuple):
    u: Array  # (..., n), in the unit box
    g: Array  # (..., n)
    tabu_until: Array  # (..., n), the step from which each variable may move again
    above: Array  # (...), how far the objective is above the least so far
    best: Array  # (..., n)
    steps: Array  # (...)


def _search(backend: Operations, inputs: tuple[Data, Array, float], _: None) -> tuple[Array]:
    xp, box = backend.xp, unit_box(from_data(backend, inputs[0]))
    qp, u = box.qp, inputs[1]

    def step(constants: tuple[Array, Array], last: _Search) -> _Search:
        (H, diagonal), (u, g, tabu_until, above, best, steps) = constants, last
        inner = xp.minimum(xp.maximum(-g / diagonal, -u), 1 - u)
        across = xp.where(u < 0.5, 1 - u, -u)
        d = xp.where((diagonal > 0) & (abs(inner) > _LEAST_MOVE), inner, across)
        rise = d * (g + 0.5 * diagonal * d)
        k = xp.argmin(xp.where(tabu_until <= steps[..., None], rise, math.inf), axis=-1)
        is_k = backend.arange(qp.n, k) == k[..., None]
        u, above = xp.where(is_k, u + d, u), above + backend.pick(rise, k)
        tenure = _LEAST_TENURE + (7 * steps + k) % (_MOST_TENURE - _LEAST_TENURE)
        return _Search(
            u,
            g + backend.pick(d, k)[..., None] * backend.pick_row(H, k),
            xp.where(is_k, (steps + tenure)[..., None], tabu_until),
            xp.maximum(above, 0.0),
            xp.where(above[..., None] < 0, u, best),
            steps + 1,
        )

    first = _Search(
        u, box.evaluate(box.from_unit(u))[1], backend.full(u, 0), qp.each(0.0), u, qp.each(0)
    )
    last = backend.while_loop(
        lambda _, last: xp.astype(last.steps, u.dtype) < _STEPS_A_VARIABLE * qp.n,
        step,
        (box.H, xp.linalg.diagonal(box.H)),
        first,
    )
    return (last.best,)


@dataclass(frozen=True)
class TabuSearch(Program):
    """From a box problem, a vertex of the unit box and a time limit to a lower point in the box."""

    stages = (_search,)

    def layout(self, inputs: tuple[Data, Array, float]) -> tuple[Output]:
        return (Output((inputs[1].shape[-1],)),)

    def time_limit(self, inputs: tuple[Data, Array, float]) -> TimeLimit:
        return TimeLimit(inputs[2], (0.5,))  # the centre
