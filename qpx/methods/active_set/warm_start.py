"""The working set that an earlier solution suggests."""

import math

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.active_set import working_set
from qpx.methods.active_set.model import Model, State, at_limit, direction_of, refined
from qpx.methods.active_set.working_set import WorkingSet, is_row
from qpx.optimality.residuals import admissible, pressed_limits
from qpx_backends import Array

_LONGEST_STAGE = 16  # rows that a warm start may be shifted by


def _aligned(qp: QP, free_values: Array, start: Point) -> Point:
    """`start`, its multipliers shifted by the fewest rows that make the dual rise along them.

    That is none if the problem changed little, and one stage if its horizon receded. If no
    shift does, the multipliers are no better than zeros.
    """
    backend, xp = qp.backend, qp.xp

    def rises(constants: tuple[QP, Array], w: Array) -> Array:
        qp, values = constants
        w = admissible(qp, w)
        return xp.vecdot(w, values - pressed_limits(qp, w)) > 0

    def searching(constants: tuple[QP, Array], carry: tuple[Array, Array]) -> Array:
        return ~rises(constants, carry[0]) & (carry[1] > 0)

    def shift(constants: tuple[QP, Array], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, tries = carry
        return backend.join([w[..., 1:], 0 * w[..., :1]]), tries - 1

    constants = qp, free_values
    tries = xp.where(largest(xp, start.w) > 0, qp.each(_LONGEST_STAGE), 0)
    w, _ = backend.while_loop(searching, shift, constants, (start.w, tries))
    return Point(start.x, xp.where(rises(constants, w)[..., None], w, 0.0))


def adopt(model: Model, state: State, start: Point) -> State:
    """Start from the rows that were active at `start`, less those that now pull the wrong way."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    start = _aligned(qp, state.values, start)
    values, force = qp.rows.times(start.x), abs(start.w) * qp.row_norms
    strongest = largest(xp, force)[..., None]
    near = math.sqrt(qp.eps) * (qp.row_norms + abs(values))
    at_upper = xp.where(strongest > 0, start.w > 0, abs(values - qp.upper) <= near)
    limits = xp.where(at_upper, qp.upper, qp.lower)
    pressed = force > math.sqrt(qp.eps) * strongest
    guessed = xp.where(strongest > 0, pressed, abs(values - limits) <= near) & xp.isfinite(limits)
    if qp.penalty is not None:
        rests = abs(start.w) >= qp.penalty
        state = state._replace(capped=xp.where(guessed & rests, xp.sign(start.w), 0.0))
        guessed = guessed & ~rests

    def join(model: Model, carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        qp, (working, sides) = model.qp, carry
        row = xp.argmax(abs(sides), axis=-1)
        own, scale = at_limit(model, row, backend.pick(sides, row) > 0)
        its = direction_of(model, working, row, scale)
        working = working_set.exchange(
            qp, model.shift, working, own, its, its.curvature > 0, qp.each(-1)
        )
        return working, xp.where(is_row(qp, row), 0.0, sides)

    def outside(state: State) -> Array:
        row, u, low, high = state.working.held
        return xp.where(row >= 0, xp.maximum(low - u, u - high), 0.0)

    def drop(model: Model, state: State) -> State:
        working = working_set.without(
            model.qp, model.shift, state.working, xp.argmax(outside(state), axis=-1)
        )
        return _solved(model, state._replace(working=working))

    sides = xp.where(guessed, 2 * xp.astype(at_upper, values.dtype) - 1, 0.0)
    working, _ = backend.while_loop(
        lambda _, carry: xp.any(carry[1] != 0, axis=-1), join, model, (state.working, sides)
    )
    state = _solved(model, state._replace(working=working))
    return backend.while_loop(lambda _, now: xp.any(outside(now) > 0, axis=-1), drop, model, state)


def _solved(model: Model, state: State) -> State:
    state, _ = refined(model, state, centred=False)
    return state._replace(values=model.qp.rows.times(state.x))
