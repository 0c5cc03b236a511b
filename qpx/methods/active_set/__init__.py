"""The dual active-set method of Goldfarb and Idnani.

x always minimises the Lagrangian for the current multipliers. Each step moves the multiplier
of one violated row until the row holds and joins the working set, or until another multiplier
reaches the end of its range and that row leaves. A soft row's range ends at its penalty.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.active_set import working_set
from qpx.methods.active_set.working_set import Direction, Multiplier, WorkingSet, by_row, is_row
from qpx.methods.base import Fallback, Method, Rays, Task
from qpx.optimality.residuals import admissible, pressed_limits, row_tolerances
from qpx_backends import Array

_LONGEST_STAGE = 16  # rows that a warm start may be shifted by


class Model(NamedTuple):
    qp: QP
    floor: Array  # (..., rows), the limits, widened by a share of the tolerance
    ceiling: Array
    scale: Array  # (..., rows), what gives each row unit length
    urgency: Array  # (..., rows), the weight of a violation; equalities go first
    reach: Array  # (..., n), the diagonal of P⁻¹


class Entering(NamedTuple):
    multiplier: Multiplier
    sign: Array  # (...), the way it moves
    excess: Array  # (...), how far its row still is from the limit


class State(NamedTuple):
    x: Array  # (..., n)
    working: WorkingSet
    entering: Entering
    capped: Array | None  # (..., rows), ±1 for a soft row whose multiplier rests at its penalty
    halted: Array  # (...)


@dataclass(frozen=True)
class ActiveSet(Method[Model, State]):
    """Exact, and fastest when few rows are active. P must be positive definite.

    >>> import qpx
    >>> qpx.solve([[1.0]], [-2.0], ub=1, method=qpx.methods.ActiveSet()).x
    array([1.])
    """

    name = "active-set"
    curvature = "definite"
    takes_soft_rows = True

    @property
    def steps_between_checks(self) -> None:
        return None

    def iteration_limit(self, n: int, rows: int) -> int:
        return 20 + 4 * (n + rows)

    def init(self, task: Task) -> tuple[Model, State]:
        assert task.root is not None
        qp, backend, basis, zero = task.qp, task.qp.backend, task.root.matrix, task.qp.each(0.0)
        model = _model(task, basis)
        state = State(
            x=-backend.vecmat(backend.matvec(basis, qp.q), basis),
            working=working_set.empty(qp, basis),
            entering=Entering(Multiplier(qp.each(-1), zero, zero, zero), zero, zero),
            capped=None if qp.penalty is None else backend.full(qp.upper, 0.0),
            halted=qp.each(False),
        )
        if task.start is not None:
            state = _adopt(model, state, _aligned(qp, state.x, task.start))
        entering, found = _most_violated(model, state)
        return model, state._replace(entering=entering, halted=~found)

    def step(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        (own, sign, excess), held = state.entering, state.working.held
        direction = _direction(model, state.working, own.row)
        rate = -sign[..., None] * direction.r

        # The paper's t1, to the first multiplier that ends its range, and t2, to the limit.
        end = xp.where(rate > 0, held.high, held.low)
        room = xp.where(rate != 0, (end - held.u) / rate, math.inf)
        blocker = xp.argmin(room, axis=-1)
        t1 = xp.maximum(backend.pick(room, blocker), 0.0)
        t2 = xp.where(direction.curvature > 0, excess / direction.curvature, math.inf)
        own_end = xp.where(sign > 0, own.high, own.low)
        t = xp.minimum(xp.minimum(t1, t2), abs(own_end - own.u))
        moves = t < math.inf  # if not, the direction is a ray of the dual
        joins = moves & (t == t2)
        leaves = moves & ~joins & (t == t1)
        t = xp.where(moves, t, 0.0)

        own = own._replace(u=own.u + sign * t)
        working = state.working._replace(held=held._replace(u=held.u + t[..., None] * rate))
        slot = xp.where(leaves, blocker, -1)
        working = working_set.exchange(qp, working, own, direction, joins, slot)
        capped = state.capped
        if capped is not None:
            row = xp.where(leaves, backend.pick(held.row, blocker), own.row)
            rests = xp.where(leaves, backend.pick(end, blocker), xp.where(joins, 0.0, own_end))
            capped = xp.where(is_row(qp, row) & moves[..., None], xp.sign(rests)[..., None], capped)
        same = Entering(own, sign, excess - t * direction.curvature)
        moved = State(state.x - (sign * t)[..., None] * direction.z, working, same, capped, ~moves)
        entering, found = _most_violated(model, moved)
        chosen = moved._replace(entering=entering, halted=~found)
        return backend.select(leaves | ~moves, moved, chosen)

    def point(self, model: Model, state: State) -> Point:
        return Point(state.x, _multipliers(model, state))

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        yield Fallback(lambda: _rays(model, state))
        yield Fallback(lambda: self.point(model, _refined(model, state)))

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        xp = model.qp.xp
        return {"active": xp.sum(xp.astype(state.working.held.row >= 0, state.x.dtype), axis=-1)}


def _model(task: Task, inverse_root: Array) -> Model:
    qp, xp = task.qp, task.qp.xp

    def margin(limit: Array) -> Array:
        size = xp.where(xp.isfinite(limit), abs(limit), 0.0)
        return 0.1 * row_tolerances(qp, task.tolerance, size) + 4 * qp.eps * size

    scale = 1 / xp.where(qp.row_norms > 0, qp.row_norms, 1.0)
    urgency = xp.where(qp.lower == qp.upper, scale / qp.eps, scale)
    if qp.penalty is not None:
        urgency = xp.where(qp.penalty > 0, urgency, 0.0)
    floor, ceiling = qp.lower - margin(qp.lower), qp.upper + margin(qp.upper)
    return Model(qp, floor, ceiling, scale, urgency, xp.sum(inverse_root * inverse_root, axis=-2))


def _most_violated(model: Model, state: State) -> tuple[Entering, Array]:
    """The row that is farthest from where its multiplier says it should be, and if there is one."""
    qp, xp, pick, capped = model.qp, model.qp.xp, model.qp.backend.pick, state.capped
    values = qp.rows.times(state.x)
    over, under = values - model.ceiling, model.floor - values
    if capped is not None:  # a row at its penalty is wrong only if it is back inside
        over = xp.where(capped < 0, values - 2 * qp.lower + model.floor, over)
        under = xp.where(capped > 0, 2 * qp.upper - model.ceiling - values, under)
        over, under = xp.where(capped > 0, -1.0, over), xp.where(capped < 0, -1.0, under)
    excess = xp.where(over > under, over, under)
    score = xp.where((excess > 0) & (state.working.slot < 0), excess * model.urgency, 0.0)
    row = xp.argmax(score, axis=-1)
    value, rises = pick(values, row), pick(over, row) > 0
    found = pick(score, row) > 0
    rests = qp.each(0.0) if capped is None else xp.where(found, pick(capped, row), 0.0)
    at_upper = xp.where(rests == 0, rises, rests > 0)
    own = _multiplier(model, row, at_upper)
    limit = xp.where(at_upper, pick(qp.upper, row), pick(qp.lower, row))
    u = xp.where(rests > 0, own.high, xp.where(rests < 0, own.low, 0.0))
    sign = 2 * xp.astype(rises, value.dtype) - 1
    entering = Entering(own._replace(u=u), sign, abs(value - limit) * pick(model.scale, row))
    return entering, found


def _multiplier(model: Model, row: Array, at_upper: Array) -> Multiplier:
    """A zero multiplier for one limit of a row."""
    qp, xp, pick = model.qp, model.qp.xp, model.qp.backend.pick
    equal, cap = pick(qp.lower, row) == pick(qp.upper, row), qp.each(math.inf)
    if qp.penalty is not None:
        cap = pick(qp.penalty, row) / pick(model.scale, row)
    low, high = xp.where(at_upper & ~equal, 0.0, -cap), xp.where(at_upper | equal, cap, 0.0)
    return Multiplier(row, qp.each(0.0), low, high)


def _direction(model: Model, working: WorkingSet, row: Array) -> Direction:
    qp = model.qp
    normal = qp.rows.row(row, qp.q) * qp.backend.pick(model.scale, row)[..., None]
    return working_set.direction(qp, working, normal, model.reach)


def _multipliers(model: Model, state: State, *, within_range: bool = True) -> Array:
    """w, from the slots, the soft rows at their penalties, and the row that is entering."""
    qp, xp, held, own = model.qp, model.qp.xp, state.working.held, state.entering.multiplier
    u = xp.minimum(xp.maximum(held.u, held.low), held.high) if within_range else held.u
    w = by_row(qp, state.working, u) * model.scale
    if state.capped is not None:
        w = xp.where(state.capped == 0, w, state.capped * qp.penalty)
    return xp.where(
        is_row(qp, xp.where(own.u != 0, own.row, -1)), own.u[..., None] * model.scale, w
    )


def _rays(model: Model, state: State) -> Rays:
    """The direction in which the dual rises for ever, if the entering row could not join."""
    qp, (own, sign, _) = model.qp, state.entering
    r = by_row(qp, state.working, _direction(model, state.working, own.row).r)
    return Rays(w=sign[..., None] * qp.xp.where(is_row(qp, own.row), 1.0, -r) * model.scale)


def _refined(model: Model, state: State) -> State:
    """Solve for x and the multipliers on the working set, as a correction to the present ones."""
    qp, backend, xp, (basis, held, _) = model.qp, model.qp.backend, model.qp.xp, state.working
    values, rows, occupied = qp.rows.times(state.x), xp.maximum(held.row, 0), held.row >= 0
    below, above = (
        backend.take((limit - values) * model.scale, rows) for limit in (qp.upper, qp.lower)
    )
    pull = qp.q + qp.rows.transposed_times(_multipliers(model, state, within_range=False))
    slope = backend.matvec(basis, qp.P_times(state.x) + pull)
    change = xp.where(occupied, xp.where(held.high > 0, below, above), -slope)
    x = state.x + backend.vecmat(change, basis)
    u = xp.where(occupied, held.u - backend.matvec(basis, qp.P_times(x) + pull), 0.0)
    return state._replace(x=x, working=state.working._replace(held=held._replace(u=u)))


def _aligned(qp: QP, free_minimum: Array, start: Point) -> Point:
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

    constants = qp, qp.rows.times(free_minimum)
    tries = xp.where(largest(xp, start.w) > 0, qp.each(_LONGEST_STAGE), 0)
    w, _ = backend.while_loop(searching, shift, constants, (start.w, tries))
    return Point(start.x, xp.where(rises(constants, w)[..., None], w, 0.0))


def _adopt(model: Model, state: State, start: Point) -> State:
    """Start from the rows that were active at `start`, less those that now pull the wrong way."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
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
        own = _multiplier(model, row, backend.pick(sides, row) > 0)
        its = _direction(model, working, row)
        working = working_set.exchange(qp, working, own, its, its.curvature > 0, qp.each(-1))
        return working, xp.where(is_row(qp, row), 0.0, sides)

    def outside(state: State) -> Array:
        row, u, low, high = state.working.held
        return xp.where(row >= 0, xp.maximum(low - u, u - high), 0.0)

    def drop(model: Model, state: State) -> State:
        working = working_set.without(model.qp, state.working, xp.argmax(outside(state), axis=-1))
        return _refined(model, state._replace(working=working))

    sides = xp.where(guessed, 2 * xp.astype(at_upper, values.dtype) - 1, 0.0)
    working, _ = backend.while_loop(
        lambda _, carry: xp.any(carry[1] != 0, axis=-1), join, model, (state.working, sides)
    )
    state = _refined(model, state._replace(working=working))
    return backend.while_loop(lambda _, now: xp.any(outside(now) > 0, axis=-1), drop, model, state)
