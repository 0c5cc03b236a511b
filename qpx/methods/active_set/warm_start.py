"""The working set that an earlier solution suggests.

Its rows join with no search among the others and no ratio test, which is what a warm start saves.
"""

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.active_set import working_set
from qpx.methods.active_set.model import Model, State, at_limit, direction_of, refined
from qpx.methods.active_set.working_set import WorkingSet, is_row
from qpx.optimality.residuals import active_limits, admissible
from qpx_backends import Array

_LONGEST_STAGE = 16  # rows that a warm start may be shifted by


def adopt(model: Model, state: State, start: Point) -> State:
    """Start from the rows that were active at `start`, less those whose multiplier changes sign."""
    qp, backend, xp, values = model.qp, model.qp.backend, model.qp.xp, state.values
    violated = xp.any((values > qp.upper) | (values < qp.lower), axis=-1)
    none = backend.full(values, 0.0), state.capped
    sides, capped = backend.cond(violated, lambda: _guess(qp, values, start), none)
    if capped is not None:
        state = _solved(model, state._replace(capped=capped))

    def join(
        model: Model, carry: tuple[Array, WorkingSet, Array]
    ) -> tuple[Array, WorkingSet, Array]:
        qp, (x, working, sides) = model.qp, carry
        row = xp.argmax(abs(sides), axis=-1)
        at_upper = backend.pick(sides, row) > 0
        own, scale = at_limit(model, row, at_upper)
        direction = direction_of(model, working, row, scale)
        limit = xp.where(at_upper, backend.pick(qp.upper, row), backend.pick(qp.lower, row))
        joins = direction.curvature > 0
        violation = xp.vecdot(direction.normal, x) - limit * scale
        t = xp.where(joins, violation / direction.curvature, 0.0)
        held = working.held._replace(u=working.held.u - t[..., None] * direction.r)
        working, own = working._replace(held=held), own._replace(u=t)
        working = working_set.exchange(qp, model.shift, working, own, direction, joins, qp.each(-1))
        return x - t[..., None] * direction.z, working, xp.where(is_row(qp, row), 0.0, sides)

    def outside(state: State) -> Array:
        row, u, low, high = state.working.held
        return xp.where(row >= 0, xp.maximum(low - u, u - high), 0.0)

    def drop(model: Model, state: State) -> State:
        worst = xp.argmax(outside(state), axis=-1)
        working = working_set.without(model.qp, model.shift, state.working, worst)
        return _solved(model, state._replace(working=working))

    x, working, _ = backend.while_loop(
        lambda _, carry: xp.any(carry[2] != 0, axis=-1),
        join,
        model,
        (state.x, state.working, sides),
    )
    values = backend.cond(xp.any(sides != 0, axis=-1), lambda: qp.rows.times(x), state.values)
    state = state._replace(x=x, values=values, working=working)
    return backend.while_loop(lambda _, now: xp.any(outside(now) > 0, axis=-1), drop, model, state)


def _solved(model: Model, state: State) -> State:
    state, _ = refined(model, state, centred=False)
    return state._replace(values=model.qp.rows.times(state.x))


def _guess(qp: QP, free_values: Array, start: Point) -> tuple[Array, Array | None]:
    """The side on which each row is held, or 0; and the same for soft rows at their penalties."""
    xp, w = qp.xp, _aligned(qp, free_values, start.w)
    sizes = abs(w) * qp.row_norms
    most = largest(xp, sizes)

    def at_limits() -> Array:
        values = qp.rows.times(start.x)
        near = qp.tol.medium * (qp.row_norms * largest(xp, start.x)[..., None] + abs(values))
        at_lower = xp.where(abs(values - qp.lower) <= near, -1.0, 0 * near)
        return xp.where(abs(values - qp.upper) <= near, 1.0, at_lower)

    signs = xp.where(sizes > qp.tol.medium * most[..., None], xp.sign(w), 0.0)
    sides = admissible(qp._replace(penalty=None), qp.backend.cond(most == 0, at_limits, signs))
    if qp.penalty is None:
        return sides, None
    capped = abs(w) >= qp.penalty
    return xp.where(capped, 0.0, sides), xp.where(capped & (w != 0), sides, 0.0)


def _aligned(qp: QP, free_values: Array, w: Array) -> Array:
    """`w`, shifted by the fewest rows that make the dual rise along it.

    That is none if the problem changed little, and one stage if its horizon receded. If no
    shift does, the multipliers are no better than zeros.
    """
    backend, xp = qp.backend, qp.xp

    def rises(fixed: tuple[QP, Array], w: Array) -> Array:
        qp, values = fixed
        w = admissible(qp, w)
        return xp.vecdot(w, values - active_limits(qp, w)) > 0

    def shift(fixed: tuple[QP, Array], last: tuple[Array, ...]) -> tuple[Array, ...]:
        w = backend.join([last[0][..., 1:], 0 * last[0][..., :1]])
        return w, rises(fixed, w), last[2] - 1

    fixed, tries = (qp, free_values), xp.where(largest(xp, w) > 0, qp.each(_LONGEST_STAGE), 0)
    first: tuple[Array, ...] = w, rises(fixed, w), tries
    w, found, _ = backend.while_loop(lambda _, last: ~last[1] & (last[2] > 0), shift, fixed, first)
    return xp.where(found[..., None], w, 0.0)
