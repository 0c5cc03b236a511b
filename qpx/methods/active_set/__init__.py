"""The dual active-set method of Goldfarb and Idnani.

x always minimises the Lagrangian for the current multipliers. Each step moves the multiplier
of one violated row until the row holds and joins the working set, or until another multiplier
reaches the end of its range and that row leaves. A soft row's range ends at its penalty.

A singular P gets a small proximal term. That is enough to find the active rows, and refinement on
them then takes the term's effect away.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qpx.algebra.qp import QP, Point, largest
from qpx.methods.active_set import working_set
from qpx.methods.active_set.working_set import Direction, Multiplier, WorkingSet, by_row, is_row
from qpx.methods.base import Fallback, Method, Rays, Task
from qpx.optimality.curvature import InverseRoot, inverse_root
from qpx.optimality.residuals import admissible, pressed_limits, row_tolerances
from qpx.optimality.statuses import Cause
from qpx.reformulations.face import onto_bounds
from qpx_backends import Array

_LONGEST_STAGE = 16  # rows that a warm start may be shifted by
_SHARE = 0.1  # of the tolerance, by which a row may be violated without entering
_PROXIMAL = 0.5  # as a power of eps: its bias in x is then as large as the rounding that it causes
_MOST_ROUNDS = 3  # of refinement


class Model(NamedTuple):
    qp: QP
    floor: Array  # (..., rows), the limits, widened by a share of the tolerance
    ceiling: Array
    scale: Array  # (..., rows), what gives each row unit length
    urgency: Array  # (..., rows), the weight of a violation; equalities go first
    reach: Array  # (..., n), the diagonal of P⁻¹
    shift: Array  # (..., n), the proximal term's weights; 0 for a definite P
    depth: Array  # (...), the P-norm of the first x, whose rounding stays in all later ones
    leeway: Array  # (...), a share of the relative tolerance
    factored: Array  # (...)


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
    """Exact, and fastest when few rows are active. It takes a singular P and LPs too.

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
        qp, backend, zero = task.qp, task.qp.backend, task.qp.each(0.0)
        plain = task.root, backend.full(qp.q, 0.0)
        root, shift = backend.cond(task.root.definite == 0, lambda: _regularised(task), plain)
        basis = root.matrix
        slope = backend.matvec(basis, qp.q)
        model = _model(task, root, shift, slope)
        state = State(
            x=-backend.vecmat(slope, basis),
            working=working_set.empty(qp, basis),
            entering=Entering(Multiplier(qp.each(-1), zero, zero, zero), zero, zero),
            capped=None if qp.penalty is None else backend.full(qp.upper, 0.0),
            halted=qp.each(False),
        )
        if task.start is not None:
            state = _adopt(model, state, _aligned(qp, state.x, task.start))
        entering, found = _most_violated(model, state)
        return model, state._replace(entering=entering, halted=~found)

    def refusal(self, model: Model) -> Array:
        qp = model.qp
        return qp.xp.where(model.factored, int(Cause.NONE), qp.each(int(Cause.NOT_DEFINITE)))

    def step(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        (own, sign, excess), held = state.entering, state.working.held
        normal = _normal(model, own.row)
        direction = working_set.direction(qp, state.working, normal, model.reach)
        rate = -sign[..., None] * direction.r

        # The paper's t1, to the first multiplier that ends its range, and t2, to the limit.
        end = xp.where(rate > 0, held.high, held.low)
        room = xp.where(rate != 0, (end - held.u) / rate, math.inf)
        blocker = xp.argmin(room, axis=-1)
        t1 = xp.maximum(backend.pick(room, blocker), 0.0)
        t2 = xp.where(direction.curvature > 0, excess / direction.curvature, math.inf)
        own_end = xp.where(sign > 0, own.high, own.low)
        t = xp.minimum(xp.minimum(t1, t2), abs(own_end - own.u))

        # A row that depends on the working rows, and conflicts with them by no more than
        # rounding, is passed over. With no other way on, it may conflict by the tolerance.
        share = xp.where(t < math.inf, 16 * qp.eps, model.leeway)
        noise = share * xp.vecdot(abs(normal), abs(state.x))
        noise = noise + 4 * qp.eps * model.depth * xp.sqrt(direction.reach)
        passed = (direction.curvature == 0) & (own.u == 0) & (excess <= noise)
        moves = (t < math.inf) & ~passed  # with neither, the direction is a ray of the dual
        joins = moves & (t == t2)
        leaves = moves & ~joins & (t == t1)
        t = xp.where(moves, t, 0.0)

        own = own._replace(u=own.u + sign * t)
        working = state.working._replace(held=held._replace(u=held.u + t[..., None] * rate))
        slot = xp.where(leaves, blocker, -1)
        working = working_set.exchange(qp, model.shift, working, own, direction, joins, slot)
        working = working_set.passing_over(qp, working, xp.where(passed, own.row, -1), leaves)
        capped = state.capped
        if capped is not None:
            row = xp.where(leaves, backend.pick(held.row, blocker), own.row)
            rests = xp.where(leaves, backend.pick(end, blocker), xp.where(joins, 0.0, own_end))
            capped = xp.where(is_row(qp, row) & moves[..., None], xp.sign(rests)[..., None], capped)
        same = Entering(own, sign, excess - t * direction.curvature)
        moved = State(state.x - (sign * t)[..., None] * direction.z, working, same, capped, ~moves)
        entering, found = _most_violated(model, moved)
        chosen = moved._replace(entering=entering, halted=~found)
        return backend.select(leaves | ~(moves | passed), moved, chosen)

    def review(self, model: Model, state: State) -> State:
        """Refine x and the multipliers, with the proximal term centred anew each time."""
        qp, xp = model.qp, model.qp.xp

        def again(fixed: tuple[Model, State], last: tuple[Array, ...]) -> tuple[Array, ...]:
            (model, state), (x, u, rounds) = fixed, last
            new, change = _refined(model, _moved(state, x, u), x)
            settled = (change <= qp.eps * model.depth**2) & xp.all(model.shift == 0, axis=-1)
            cancelled = abs(new.x) <= math.sqrt(qp.eps) * abs(x)
            rounds = xp.where(settled, 0, rounds - 1)
            return xp.where(cancelled, 0.0, new.x), new.working.held.u, rounds

        first = state.x, state.working.held.u, qp.each(_MOST_ROUNDS)
        x, u, _ = qp.backend.while_loop(lambda _, last: last[2] > 0, again, (model, state), first)
        return _moved(state, x, u)

    def point(self, model: Model, state: State) -> Point:
        point = Point(state.x, _multipliers(model, state))
        return model.qp.backend.select(state.halted, onto_bounds(model.qp, point), point)

    def offers(self, model: Model, state: State) -> Iterator[Point | Fallback]:
        yield Fallback(lambda: _rays(model, state))

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        xp = model.qp.xp
        return {"active": xp.sum(xp.astype(state.working.held.row >= 0, state.x.dtype), axis=-1)}


def _regularised(task: Task) -> tuple[InverseRoot, Array]:
    """The factor of P plus proximal weights, and those weights.

    They are small beside P's diagonal, or else beside a typical force over a typical distance.
    """
    qp, xp = task.qp, task.qp.xp
    scale = 1 / xp.where(qp.row_norms > 0, qp.row_norms, 1.0)
    nearest = xp.minimum(abs(qp.lower), abs(qp.upper))
    distances = xp.where(nearest > 0, nearest, xp.maximum(abs(qp.lower), abs(qp.upper))) * scale
    known = (distances > 0) & (distances < math.inf)
    roots = xp.where(known, xp.sqrt(xp.sqrt(distances)), 0.0)  # so that far limits count little
    mean = xp.sum(roots, axis=-1) / xp.sum(xp.astype(known, roots.dtype), axis=-1)
    distance = xp.where(mean > 0, mean * mean * mean * mean, 1.0)
    stiffness = largest(xp, qp.q) / distance
    stiffness = xp.where(stiffness > 0, stiffness, xp.max(qp.P_norms, axis=-1))[..., None]
    diagonal = qp.hessian.diagonal()
    sizes = xp.where(diagonal > 0, diagonal, xp.where(stiffness > 0, stiffness, 1.0))
    shift = qp.eps**_PROXIMAL * sizes + task.doubt
    return inverse_root(qp.hessian, shift), shift


def _model(task: Task, root: InverseRoot, shift: Array, slope: Array) -> Model:
    qp, xp, tolerance = task.qp, task.qp.xp, task.tolerance

    def margin(limit: Array) -> Array:
        size = xp.where(xp.isfinite(limit), abs(limit), 0.0)
        rounding = 4 * qp.eps * size

        def as_given() -> Array:
            return rounding + _SHARE * row_tolerances(qp, tolerance, size)

        by_default = xp.where(qp.row_norms > 0, rounding, _SHARE * tolerance.absolute)
        return qp.backend.when(tolerance.given > 0, as_given, by_default)

    scale = 1 / xp.where(qp.row_norms > 0, qp.row_norms, 1.0)
    urgency = xp.where(qp.lower == qp.upper, scale / qp.eps, scale)
    if qp.penalty is not None:
        urgency = xp.where(qp.penalty > 0, urgency, 0.0)
    return Model(
        qp,
        floor=qp.lower - margin(qp.lower),
        ceiling=qp.upper + margin(qp.upper),
        scale=scale,
        urgency=urgency,
        reach=xp.sum(root.matrix * root.matrix, axis=-2),
        shift=shift,
        depth=xp.sqrt(xp.vecdot(slope, slope)),
        leeway=qp.each(0.0) + _SHARE * tolerance.relative,
        factored=root.definite > 0,
    )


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
    score = xp.where((excess > 0) & (state.working.slot == -1), excess * model.urgency, 0.0)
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


def _normal(model: Model, row: Array) -> Array:
    qp = model.qp
    return qp.rows.row(row, qp.q) * qp.backend.pick(model.scale, row)[..., None]


def _direction(model: Model, working: WorkingSet, row: Array) -> Direction:
    return working_set.direction(model.qp, working, _normal(model, row), model.reach)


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


def _moved(state: State, x: Array, u: Array) -> State:
    held = state.working.held._replace(u=u)
    return state._replace(x=x, working=state.working._replace(held=held))


def _refined(model: Model, state: State, centre: Array | None) -> tuple[State, Array]:
    """Solve for x and the multipliers on the working set, as a correction to the present ones.

    The proximal term draws x to `centre`, or to the origin. The second result is the square of
    the correction's P-norm within the face.
    """
    qp, backend, xp, (basis, held, _) = model.qp, model.qp.backend, model.qp.xp, state.working
    occupied, w = held.row >= 0, _multipliers(model, state, within_range=False)
    at_upper = by_row(qp, state.working, held.high) > 0
    miss = (xp.where(at_upper, qp.upper, qp.lower) - qp.rows.times(state.x)) * model.scale
    miss = xp.where(occupied, backend.take(miss, xp.maximum(held.row, 0)), 0.0)
    x = state.x + backend.vecmat(miss, basis)
    drawn = model.shift * (x if centre is None else x - centre)
    slope = backend.matvec(basis, qp.P_times(x) + qp.q + drawn + qp.rows.transposed_times(w))
    free, u = xp.where(occupied, 0.0, slope), xp.where(occupied, held.u - slope, 0.0)
    return _moved(state, x - backend.vecmat(free, basis), u), xp.vecdot(free, free)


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
        return _refined(model, state._replace(working=working), None)[0]

    sides = xp.where(guessed, 2 * xp.astype(at_upper, values.dtype) - 1, 0.0)
    working, _ = backend.while_loop(
        lambda _, carry: xp.any(carry[1] != 0, axis=-1), join, model, (state.working, sides)
    )
    state = _refined(model, state._replace(working=working), None)[0]
    return backend.while_loop(lambda _, now: xp.any(outside(now) > 0, axis=-1), drop, model, state)
