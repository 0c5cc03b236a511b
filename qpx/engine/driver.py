"""The one loop: step a method, check its points, and keep the best of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point
from qpx.engine.log import Entry
from qpx.methods.base import Fallback, Method, Rays, Task
from qpx.optimality.statuses import UNDECIDED
from qpx.optimality.verdict import (
    Criteria,
    DistanceBound,
    Stopping,
    Verdict,
    assess,
    at_origin,
    better,
    with_certificates,
    with_zeros,
)
from qpx_backends import Array


class Constants(NamedTuple):
    """What stays fixed during the loop."""

    criteria: Criteria
    model: Any
    budget: Array  # (...), the iterations that each member may take; -1 if it is not to run


class LoopState(NamedTuple):
    """What changes."""

    state: Any
    iterations: Array
    verdict: Verdict


class Driver(NamedTuple):
    """Runs one method on a batch. Finished members stay as they are, whatever the rest do."""

    method: Method
    stopping: Stopping
    x_bound: DistanceBound | None = None
    listener: Callable[[Entry], None] | None = None

    def run(self, task: Task, model: Any, state: Any, budget: Array) -> LoopState:
        """Iterate until a check passes, the method halts, or `budget` iterations are done."""
        qp, method = task.qp, self.method
        once = method.steps_between_checks is None
        bound_setup = None if self.x_bound is None else self.x_bound.prepare(qp)
        convex, P_shift = task.convexity
        known = convex if method.curvature == "any" else None
        criteria = Criteria(qp, self.stopping, P_shift, known, self.x_bound, bound_setup, not once)
        constants = Constants(criteria, model, budget)
        self._report(constants, state, qp.each(0), budget >= 0)
        loop = LoopState(state, qp.each(0), at_origin(qp, qp.each(UNDECIDED)))
        if once:  # a loop would copy the state for nothing
            return self._round(constants, loop)
        if method.wants_check(model, state) is None:  # the start may be good enough
            loop = loop._replace(verdict=assess(constants.criteria, method.point(model, state)))
        return qp.backend.while_loop(self._is_running, self._round, constants, loop)

    def _is_running(self, constants: Constants, loop: LoopState) -> Array:
        state, iterations, verdict = loop
        has_work = iterations < constants.budget
        if (due := self.method.wants_check(constants.model, state)) is not None:
            has_work = has_work | (due & (constants.budget >= 0))
        return (verdict.status == UNDECIDED) & ~state.halted & has_work

    def _round(self, constants: Constants, loop: LoopState) -> LoopState:
        """The steps up to the next check, and that check."""
        method, (criteria, model, budget) = self.method, constants
        state, iterations = self._advance(constants, loop)
        state = method.review(model, state)
        verdict = current = assess(criteria, method.point(model, state))
        if method.steps_between_checks is not None:
            verdict = better(criteria.qp, loop.verdict, current)
        for offer in method.offers(model, state):
            verdict = _consider(criteria, verdict, offer, budget >= 0)
        if method.wants_check(model, state) is None:
            if method.steps_between_checks is not None:
                verdict = with_zeros(criteria, verdict)
            state = state._replace(halted=state.halted | (current.residuals.error == math.inf))
        return LoopState(self._halted_if_late(criteria.qp, state), iterations, verdict)

    def _advance(self, constants: Constants, loop: LoopState) -> tuple[Any, Array]:
        """Take steps, unchecked, until a check is due, the method halts or the budget is spent."""
        method, qp, (state, iterations, _) = self.method, constants.criteria.qp, loop
        until, interval = constants.budget, method.steps_between_checks
        # x_tol can be met at any step, and a method cannot tell.
        if interval and (
            self.x_bound is not None or method.wants_check(constants.model, state) is None
        ):
            until = qp.xp.minimum(iterations + interval, until)
        if interval:  # the loop around this one may go on stepping finished members
            until = qp.xp.where(self._is_running(constants, loop), until, 0)

        def running(constants: Constants, carry: tuple[Any, Array]) -> Array:
            goes = ~carry[0].halted & (carry[1] < constants.budget)
            due = method.wants_check(constants.model, carry[0])
            return goes if due is None else goes & ~due

        def step(constants: Constants, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, count = method.step(constants.model, carry[0]), carry[1] + 1
            if self.listener is not None:
                self._report(constants, state, count, running(constants, carry))
            return self._halted_if_late(constants.criteria.qp, state), count

        constants = constants._replace(budget=until)
        return qp.backend.while_loop(running, step, constants, (state, iterations))

    def late(self, qp: QP, among: Array) -> Array:
        """`among`, or every member if the time is up."""
        backend, seconds = qp.backend, self.stopping.seconds
        return backend.when(seconds < math.inf, lambda: among | backend.overdue(seconds), among)

    def _halted_if_late(self, qp: QP, state: Any) -> Any:
        halted = self.late(qp, state.halted)
        return state if halted is state.halted else state._replace(halted=halted)

    def _report(self, constants: Constants, state: Any, iterations: Array, running: Array) -> None:
        if self.listener is None:
            return
        point, residuals, _ = assess(constants.criteria, self.method.point(constants.model, state))
        figures = {
            "x": point.x,
            "objective": residuals.objective,
            "primal_residual": residuals.primal,
            "dual_residual": residuals.dual,
            "duality_gap": residuals.gap,
            **self.method.quantities(constants.model, state),
        }
        entry = Entry(self.method.name, iterations, running, tuple(figures.items()))
        constants.criteria.qp.backend.report(self.listener, entry)


def _consider(
    criteria: Criteria, verdict: Verdict, offer: Point | Fallback, runs: Array
) -> Verdict:
    """The verdict after one more candidate."""
    if not isinstance(offer, Fallback):
        return better(criteria.qp, verdict, assess(criteria, offer))

    def attempt() -> Verdict:
        made = offer.make()
        if isinstance(made, Rays):
            return with_certificates(criteria, verdict, *made)
        return _consider(criteria, verdict, made, runs)

    needed = runs & (verdict.status == UNDECIDED)
    needed = needed if offer.wanted is None else needed & offer.wanted
    return criteria.qp.backend.cond(needed, attempt, verdict)
