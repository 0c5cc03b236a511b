"""The dual active-set method of Goldfarb and Idnani, with masks in place of index sets.

x always minimises the Lagrangian for the current multipliers. Each step raises the multiplier
of one violated row until the row holds and joins the working set, or until another multiplier
reaches the end of its range and that row leaves. A soft row's range ends at its penalty.

One n by n `basis` replaces the paper's factors J and R. Its free slots hold P-orthonormal
directions that keep every working row as it is. An occupied slot holds the direction,
P-orthogonal to those, that moves its own row by 1 and no other. So one product with a row
gives both the step in x and the step in the multipliers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qpx.methods.base import Method, Rays, Task
from qpx.optimality.residuals import Tolerance, row_tolerances
from qpx.qp import QP, Point, largest
from qpx_backends import Array


class Model(NamedTuple):
    qp: QP
    tolerance: Tolerance
    cap: Array  # (..., rows), the largest size of each multiplier
    reach: Array  # (..., n), the diagonal of P⁻¹


class WorkingSet(NamedTuple):
    basis: Array  # (..., n, n), one direction a row
    occupied: Array  # (..., n)
    slot: Array  # (..., rows), each row's place in the basis, or -1


class State(NamedTuple):
    x: Array  # (..., n)
    w: Array  # (..., rows)
    working: WorkingSet
    at_upper: Array  # (..., rows), the limit that a working or entering row is held to
    entering: Array  # (...), the row whose multiplier is moving
    sign: Array  # (...), the way it moves
    excess: Array  # (...), how far that row still is from its limit
    halted: Array  # (...)


class Direction(NamedTuple):
    """What raising one row's multiplier by 1 does."""

    coordinates: Array  # (..., n), the row in the basis
    x: Array  # (..., n), x moves by minus this
    w: Array  # (..., rows)
    curvature: Array  # (...), the row's value falls by this; 0 if it depends on working rows


@dataclass(frozen=True)
class ActiveSet(Method):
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
        qp, backend, xp = task.qp, task.qp.backend, task.qp.xp
        assert task.root is not None
        basis = task.root.matrix
        cap = backend.full(qp.row_norms, math.inf) if qp.penalty is None else qp.penalty
        model = Model(qp, task.tolerance, cap, xp.sum(basis * basis, axis=-2))
        state = State(
            x=-backend.vecmat(backend.matvec(basis, qp.q), basis),
            w=backend.full(qp.upper, 0.0),
            working=WorkingSet(basis, backend.full(qp.q, False), backend.full(qp.upper, -1)),
            at_upper=backend.full(qp.upper, False),
            entering=qp.each(0),
            sign=qp.each(0.0),
            excess=qp.each(0.0),
            halted=qp.each(False),
        )
        if task.start is not None:
            state = _adopt(model, state, task.start)
        return model, _choose_row(model, state)

    def step(self, model: Model, state: State) -> State:
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        direction = _direction(model, state.working, state.entering)
        rate = state.sign[..., None] * direction.w

        # The paper's t1, to the first multiplier that ends its range, and t2, to the limit.
        low, high = _ranges(model, state.at_upper)
        end = xp.where(rate > 0, high, low)
        room = xp.where(rate != 0, (end - state.w) / rate, math.inf)
        blocker = xp.argmin(room, axis=-1)
        t1 = xp.maximum(backend.pick(room, blocker), 0.0)
        t2 = xp.where(direction.curvature > 0, state.excess / direction.curvature, math.inf)
        stuck = ~(xp.minimum(t1, t2) < math.inf)  # then `rate` is a ray of the dual
        t = xp.where(stuck, 0.0, xp.minimum(t1, t2))
        joins, blocked = ~stuck & (t2 <= t1), ~stuck & (t2 > t1)
        leaves = blocked & (blocker != state.entering)

        ends = blocked[..., None] & _is_row(qp, blocker)
        moved = state._replace(
            x=state.x - (state.sign * t)[..., None] * direction.x,
            w=xp.where(ends, end, state.w + t[..., None] * rate),
            working=_exchange(
                qp,
                state.working,
                direction,
                xp.where(joins, state.entering, blocker),
                joins,
                leaves,
            ),
            excess=state.excess - t * direction.curvature,
            halted=stuck,
        )
        return backend.select(leaves | stuck, moved, _choose_row(model, moved))

    def point(self, model: Model, state: State) -> Point:
        return Point(state.x, _within_range(model, state, state.w))

    def rays(self, model: Model, state: State) -> Rays:
        return Rays(w=state.sign[..., None] * _direction(model, state.working, state.entering).w)

    def wants_polish(self, model: Model, state: State, passed: Array) -> Array:
        return ~passed

    def polish(self, model: Model, state: State, best: Point) -> Point:
        """One round of iterative refinement on the working set."""
        qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
        basis, occupied, slot = state.working
        limits = xp.where(state.at_upper, qp.upper, qp.lower)
        in_slot = slot[..., None, :] == backend.arange(qp.n, slot)[:, None]
        miss = (limits - qp.rows.times(state.x))[..., None, :]
        pull = qp.q + qp.rows.transposed_times(state.w)
        slope = backend.matvec(basis, qp.P_times(state.x) + pull)
        change = xp.where(occupied, xp.sum(xp.where(in_slot, miss, 0.0), axis=-1), -slope)
        x = state.x + backend.vecmat(change, basis)
        w = state.w - _by_row(qp, slot, backend.matvec(basis, qp.P_times(x) + pull))
        return Point(x, _within_range(model, state, w))

    def quantities(self, model: Model, state: State) -> dict[str, Array]:
        xp = model.qp.xp
        return {"active": xp.sum(xp.astype(state.working.occupied, state.x.dtype), axis=-1)}


def _is_row(qp: QP, index: Array) -> Array:
    return qp.backend.arange(qp.rows.count, index) == index[..., None]


def _by_row(qp: QP, slot: Array, by_slot: Array) -> Array:
    """Each working row's entry of a vector over the slots; 0 for the other rows."""
    return qp.xp.where(slot >= 0, qp.backend.take(by_slot, qp.xp.maximum(slot, 0)), 0.0)


def _ranges(model: Model, at_upper: Array) -> tuple[Array, Array]:
    """The interval of each multiplier. An equality's spans both signs, so it never leaves."""
    xp, equal = model.qp.xp, model.qp.lower == model.qp.upper
    return xp.where(at_upper & ~equal, 0.0, -model.cap), xp.where(at_upper | equal, model.cap, 0.0)


def _within_range(model: Model, state: State, w: Array) -> Array:
    low, high = _ranges(model, state.at_upper)
    return model.qp.xp.minimum(model.qp.xp.maximum(w, low), high)


def _choose_row(model: Model, state: State) -> State:
    """Take the row that is farthest from where its multiplier says it should be, or halt."""
    qp, backend, xp, w = model.qp, model.qp.backend, model.qp.xp, state.w
    values = qp.rows.times(state.x)
    over, under = values - qp.upper, qp.lower - values
    if qp.penalty is not None:  # a row at its penalty is wrong only if it is back inside
        over, under = (
            xp.where(w < qp.penalty, xp.where(w < 0, -under, over), 0.0),
            xp.where(w > -qp.penalty, xp.where(w > 0, -over, under), 0.0),
        )
    excess = xp.maximum(over, under)
    allowed = 0.1 * row_tolerances(qp, model.tolerance, values) + 4 * qp.eps * abs(values)
    violated = (excess > allowed) & (state.working.slot < 0)
    distance = xp.where(qp.lower == qp.upper, math.inf, excess / qp.row_norms)
    entering = xp.argmax(xp.where(violated, distance, -1.0), axis=-1)
    rises = backend.pick(over, entering) > 0
    held = backend.pick(w, entering)
    at_upper = xp.where(held == 0, rises, held > 0)
    found = backend.pick(violated, entering)
    return state._replace(
        at_upper=xp.where(
            _is_row(qp, entering) & found[..., None], at_upper[..., None], state.at_upper
        ),
        entering=entering,
        sign=2 * xp.astype(rises, w.dtype) - 1,
        excess=backend.pick(excess, entering),
        halted=~found,
    )


def _direction(model: Model, working: WorkingSet, row: Array) -> Direction:
    """The paper's z and r for one row."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    noise = qp.eps**0.75
    normal = qp.rows.row(row, qp.q)
    coordinates = backend.matvec(working.basis, normal)
    free = xp.where(working.occupied, 0.0, coordinates)
    curvature = xp.vecdot(free, free)
    independent = curvature > noise**2 * xp.vecdot(normal * normal, model.reach)
    r = _by_row(qp, working.slot, coordinates)
    matters = abs(r) * qp.row_norms > noise * backend.pick(qp.row_norms, row)[..., None]
    return Direction(
        coordinates,
        backend.vecmat(xp.where(independent[..., None], free, 0.0), working.basis),
        xp.where(_is_row(qp, row), 1.0, xp.where(matters | independent[..., None], -r, 0.0)),
        xp.where(independent, curvature, 0.0),
    )


def _exchange(
    qp: QP, working: WorkingSet, direction: Direction, row: Array, joins: Array, leaves: Array
) -> WorkingSet:
    """Let `row` join or leave. Either is one update of rank two, with other coefficients."""
    backend, xp = qp.backend, qp.xp
    basis, occupied, slot = working
    first_free = xp.argmin(xp.astype(occupied, basis.dtype), axis=-1)
    k = xp.where(joins, first_free, xp.maximum(backend.pick(slot, row), 0))
    is_k = (backend.arange(qp.n, k) == k[..., None]) & (joins | leaves)[..., None]
    old = backend.pick_row(basis, k)

    # Joining: a Householder reflection of the free slots turns slot k towards the new row.
    d, curvature = direction.coordinates, direction.curvature[..., None]
    d_k = backend.pick(d, k)[..., None]
    length = xp.where(d_k < 0, -xp.sqrt(curvature), xp.sqrt(curvature))
    reflected = xp.where(joins[..., None] & ~occupied, d * (-1 / (length + d_k)), 0.0)
    of_new = xp.where(occupied, -d, xp.where(is_k, 1.0, reflected * length)) * (1 / curvature)

    def leaving() -> Array:
        """Slot k gets unit length, and the other occupied ones become P-orthogonal to it."""
        overlap = backend.matvec(basis, qp.P_times(old))
        own = backend.pick(overlap, k)[..., None]
        return xp.where(is_k, xp.sqrt(own), xp.where(occupied, -overlap, 0.0)) * (1 / own)

    of_new = backend.cond(leaves, leaving, xp.where(joins[..., None], of_new, 0.0))
    of_old = xp.where(is_k, -1.0, reflected)
    new = xp.where(joins[..., None], direction.x, old)
    changes = _is_row(qp, row) & (joins | leaves)[..., None]
    return WorkingSet(
        basis + of_old[..., None] * old[..., None, :] + of_new[..., None] * new[..., None, :],
        occupied != is_k,
        xp.where(changes, xp.where(joins, k, -1)[..., None], slot),
    )


def _adopt(model: Model, state: State, start: Point) -> State:
    """Start from the rows that were active at `start`, less those that now pull the wrong way."""
    qp, backend, xp = model.qp, model.qp.backend, model.qp.xp
    values = qp.rows.times(start.x)
    force = abs(start.w) * qp.row_norms
    strongest = largest(xp, force)[..., None]
    near = math.sqrt(qp.eps) * (qp.row_norms + abs(values))
    at_upper = xp.where(strongest > 0, start.w > 0, abs(values - qp.upper) <= near)
    limits = xp.where(at_upper, qp.upper, qp.lower)
    pressed = (force > math.sqrt(qp.eps) * strongest) & (abs(start.w) < model.cap)
    guessed = xp.where(strongest > 0, pressed, abs(values - limits) <= near) & xp.isfinite(limits)

    def to_do(model: Model, carry: tuple[State, Array]) -> Array:
        """2 for a row that has yet to join, 1 for one that must leave."""
        state, waiting = carry
        wrong = (state.w != _within_range(model, state, state.w)) & (state.working.slot >= 0)
        return xp.where(waiting, 2.0, xp.astype(wrong, state.w.dtype))

    def settle(model: Model, carry: tuple[State, Array]) -> tuple[State, Array]:
        qp, (state, waiting) = model.qp, carry
        row = xp.argmax(to_do(model, carry), axis=-1)
        arrives = backend.pick(waiting, row)
        working = state.working
        working = backend.cond(~arrives, lambda: _without(qp, state.working, row), working)
        direction = _direction(model, working, row)
        joins = arrives & (direction.curvature > 0)
        limit = backend.pick(xp.where(state.at_upper, qp.upper, qp.lower), row)
        excess = xp.vecdot(qp.rows.row(row, qp.q), state.x) - limit
        to_limit = xp.where(joins, excess / direction.curvature, 0.0)
        t = xp.where(arrives, to_limit, -backend.pick(state.w, row))[..., None]
        state = state._replace(
            x=state.x - t * direction.x,
            w=state.w + t * direction.w,
            working=_exchange(qp, working, direction, row, joins, qp.each(False)),
        )
        return state, waiting & ~_is_row(qp, row)

    return backend.while_loop(
        lambda model, carry: xp.max(to_do(model, carry), axis=-1) > 0,
        settle,
        model,
        (state._replace(at_upper=at_upper), guessed),
    )[0]


def _without(qp: QP, working: WorkingSet, row: Array) -> WorkingSet:
    zeros = qp.origin()
    unused = Direction(zeros.x, zeros.x, zeros.w, qp.each(1.0))
    return _exchange(qp, working, unused, row, qp.each(False), qp.each(True))
