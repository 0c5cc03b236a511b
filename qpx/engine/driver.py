"""The one loop: step a method, check its points, and keep the best of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point, onto_bounds
from qpx.engine.log import Entry
from qpx.methods.base import Fallback, Method, Rays, Task
from qpx.optimality import certificates
from qpx.optimality.backward_error import CONFLICT
from qpx.optimality.residuals import Residuals, Tolerance, admissible, measure, violations
from qpx.optimality.second_order import is_local_minimiser
from qpx.solution import Status
from qpx_backends import Array

UNDECIDED = int(Status.NUMERICAL_ERROR)


class Gauge(NamedTuple):
    """A bound on ‖x - x*‖, for `x_tol`."""

    prepare: Callable[[QP], Any]
    bound: Callable[[QP, Any, Point], Array]


class Limits(NamedTuple):
    """When to stop. Each number is a `Setting`, so that no value of it needs a new kernel."""

    tolerance: Tolerance
    max_iter: float  # for all stages together; negative for each method's own
    seconds: float
    x_tol: float | None


class Judge(NamedTuple):
    """What candidates are checked against."""

    qp: QP
    limits: Limits
    P_shift: Array  # (..., n), of P's diagonal
    convex: Array | None  # (...); None if only convex members run
    gauge: Gauge | None
    geometry: Any  # what the gauge has prepared
    forgiving: bool  # whether a caller's tolerance allows for rounding, at three more products


class Verdict(NamedTuple):
    """The best candidate so far, and what has been proved."""

    point: Point
    residuals: Residuals
    status: Array  # (...), UNDECIDED until a check passes


class Course(NamedTuple):
    """What stays fixed during the loop."""

    judge: Judge
    model: Any
    limit: Array  # (...), the iterations that each member may take; -1 if it is not to run


class Progress(NamedTuple):
    """What changes."""

    state: Any
    iterations: Array
    verdict: Verdict


class Driver(NamedTuple):
    """Runs one method on a batch. Finished members stay as they are, whatever the rest do."""

    method: Method
    limits: Limits
    gauge: Gauge | None = None
    listener: Callable[[Entry], None] | None = None

    def run(self, task: Task, model: Any, state: Any, limit: Array) -> Progress:
        """Iterate until a check passes, the method halts, or `limit` iterations are done."""
        qp, method = task.qp, self.method
        once = method.steps_between_checks is None
        geometry = None if self.gauge is None else self.gauge.prepare(qp)
        convex, P_shift = task.convexity
        known = convex if method.curvature == "any" else None
        judge = Judge(qp, self.limits, P_shift, known, self.gauge, geometry, not once)
        course = Course(judge, model, limit)
        self._report(course, state, qp.each(0), limit >= 0)
        progress = Progress(state, qp.each(0), blank(qp, qp.each(UNDECIDED)))
        if once:  # a loop would copy the state for nothing
            return self._round(course, progress)
        if method.wants_check(model, state) is None:  # the start may be good enough
            progress = progress._replace(verdict=_assess(course.judge, method.point(model, state)))
        return qp.backend.while_loop(self._is_running, self._round, course, progress)

    def _is_running(self, course: Course, progress: Progress) -> Array:
        state, iterations, verdict = progress
        has_work = iterations < course.limit
        if (owed := self.method.wants_check(course.model, state)) is not None:
            has_work = has_work | (owed & (course.limit >= 0))
        return (verdict.status == UNDECIDED) & ~state.halted & has_work

    def _round(self, course: Course, progress: Progress) -> Progress:
        """The steps up to the next check, and that check."""
        method, (judge, model, limit) = self.method, course
        state, iterations = self._advance(course, progress)
        state = method.review(model, state)
        verdict = current = _assess(judge, method.point(model, state))
        if method.steps_between_checks is not None:
            verdict = _better(judge.qp, progress.verdict, current)
        for offer in method.offers(model, state):
            verdict = _consider(judge, verdict, offer, limit >= 0)
        if method.wants_check(model, state) is None:
            if method.steps_between_checks is not None:
                verdict = _with_zeros(judge, verdict)
            state = state._replace(halted=state.halted | (current.residuals.error == math.inf))
        return Progress(self._halted_if_late(judge.qp, state), iterations, verdict)

    def _advance(self, course: Course, progress: Progress) -> tuple[Any, Array]:
        """Take steps, unchecked, until a check is due, the method halts or the limit is reached."""
        method, qp, (state, iterations, _) = self.method, course.judge.qp, progress
        until, interval = course.limit, method.steps_between_checks
        # x_tol can be met at any step, and a method cannot tell.
        if interval and (self.gauge is not None or method.wants_check(course.model, state) is None):
            until = qp.xp.minimum(iterations + interval, until)
        if interval:  # finished members may idle along in the loop around this one
            until = qp.xp.where(self._is_running(course, progress), until, 0)

        def running(course: Course, carry: tuple[Any, Array]) -> Array:
            goes = ~carry[0].halted & (carry[1] < course.limit)
            owed = method.wants_check(course.model, carry[0])
            return goes if owed is None else goes & ~owed

        def step(course: Course, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, count = method.step(course.model, carry[0]), carry[1] + 1
            if self.listener is not None:
                self._report(course, state, count, running(course, carry))
            return self._halted_if_late(course.judge.qp, state), count

        course = course._replace(limit=until)
        return qp.backend.while_loop(running, step, course, (state, iterations))

    def late(self, qp: QP, among: Array) -> Array:
        """`among`, or every member if the time is up."""
        backend, seconds = qp.backend, self.limits.seconds
        return backend.when(seconds < math.inf, lambda: among | backend.overdue(seconds), among)

    def _halted_if_late(self, qp: QP, state: Any) -> Any:
        halted = self.late(qp, state.halted)
        return state if halted is state.halted else state._replace(halted=halted)

    def _report(self, course: Course, state: Any, iterations: Array, running: Array) -> None:
        if self.listener is None:
            return
        point, residuals, _ = _assess(course.judge, self.method.point(course.model, state))
        figures = {
            "x": point.x,
            "objective": residuals.objective,
            "primal_residual": residuals.primal,
            "dual_residual": residuals.dual,
            "duality_gap": residuals.gap,
            **self.method.quantities(course.model, state),
        }
        entry = Entry(self.method.name, iterations, running, tuple(figures.items()))
        course.judge.qp.backend.report(self.listener, entry)


def blank(qp: QP, status: Array) -> Verdict:
    """The origin and its residuals, for members with no finite iterate; NaN for invalid data."""
    xp, (x, w) = qp.xp, qp.origin()
    zero = xp.where(status == int(Status.INVALID_DATA), math.nan, qp.each(0.0))
    outside = xp.minimum(xp.max(violations(qp, w), axis=-1), float(xp.finfo(x.dtype).max))
    slope = xp.max(abs(qp.q), axis=-1)
    residuals = Residuals(zero, zero + outside, zero + slope, zero, qp.each(math.inf))
    return Verdict(
        qp.origin()._replace(x=x + zero[..., None], w=w + zero[..., None]), residuals, status
    )


def _consider(judge: Judge, verdict: Verdict, offer: Point | Fallback, runs: Array) -> Verdict:
    """The verdict after one more candidate."""
    if not isinstance(offer, Fallback):
        return _better(judge.qp, verdict, _assess(judge, offer))

    def attempt() -> Verdict:
        made = offer.make()
        if isinstance(made, Rays):
            return _try_rays(judge, verdict, made)
        return _consider(judge, verdict, made, runs)

    needed = runs & (verdict.status == UNDECIDED)
    needed = needed if offer.wanted is None else needed & offer.wanted
    return judge.qp.backend.cond(needed, attempt, verdict)


def _with_zeros(judge: Judge, verdict: Verdict) -> Verdict:
    """Try the point that the iterates seem to tend to, with 0 in place of their small entries.

    The default rule is relative, so an iterate that only tends to 0 would never pass.
    """
    qp, xp, tolerance = judge.qp, judge.qp.xp, judge.limits.tolerance
    _, primal, dual, gap, _ = verdict.residuals
    near = xp.maximum(xp.maximum(primal, dual), gap) <= tolerance.absolute

    proved = (verdict.status > int(Status.LOCAL_SOLUTION)) & (verdict.status < UNDECIDED)

    def attempt() -> Verdict:
        parts = (xp.where(abs(part) > 10 * tolerance.absolute, part, 0.0) for part in verdict.point)
        tidy = _assess(judge, onto_bounds(qp, Point(*parts)))
        return qp.backend.select(tidy.status < UNDECIDED, tidy, verdict)

    def by_default() -> Verdict:
        return qp.backend.cond(near & ~proved, attempt, verdict)

    return qp.backend.when(tolerance.given <= 0, by_default, verdict)


def _try_rays(judge: Judge, verdict: Verdict, rays: Rays) -> Verdict:
    """Award an infeasible status if one of the directions proves it."""
    qp, ((x, w), residuals, _) = judge.qp, verdict
    if rays.x is not None:
        proved, ray = certificates.dual_infeasibility(qp, rays.x)
        unbounded = Verdict(Point(ray, w), residuals, qp.each(int(Status.DUAL_INFEASIBLE)))
        verdict = qp.backend.select(proved, unbounded, verdict)
    if rays.w is not None:
        proved, ray = certificates.primal_infeasibility(qp, rays.w, judge.limits.tolerance)
        infeasible = Verdict(Point(x, ray), residuals, qp.each(int(Status.PRIMAL_INFEASIBLE)))
        slight = (residuals.error == CONFLICT) & (qp.each(0.0) + judge.limits.tolerance.given <= 0)
        excused = verdict._replace(status=qp.each(int(Status.SOLVED)))
        verdict = qp.backend.select(proved, qp.backend.select(slight, excused, infeasible), verdict)
    return verdict


def _assess(judge: Judge, point: Point) -> Verdict:
    """Check one candidate."""
    qp, xp = judge.qp, judge.qp.xp
    point = Point(point.x, admissible(qp, point.w))
    tolerance = judge.limits.tolerance
    point, residuals = measure(qp, point, tolerance, judge.P_shift, forgiving=judge.forgiving)
    if judge.gauge is not None and judge.limits.x_tol is not None:
        ratio = judge.gauge.bound(qp, judge.geometry, point) / judge.limits.x_tol
        residuals = residuals._replace(error=xp.where(ratio < math.inf, ratio, residuals.error))
    passed = residuals.error <= 1
    status = xp.where(passed, int(Status.SOLVED), qp.each(UNDECIDED))
    if judge.convex is not None:
        local = qp.backend.cond(
            passed & ~judge.convex,
            lambda: is_local_minimiser(qp, point, tolerance),
            qp.each(False),
        )
        nonconvex = xp.where(local, int(Status.LOCAL_SOLUTION), qp.each(UNDECIDED))
        status = xp.where(judge.convex, status, nonconvex)
    return Verdict(point, residuals, status)


def _better(qp: QP, old: Verdict, new: Verdict) -> Verdict:
    """A candidate that passes beats one that does not. Otherwise the smaller error wins."""
    closer = (new.status == old.status) & (new.residuals.error < old.residuals.error)
    return qp.backend.select((new.status < old.status) | closer, new, old)
