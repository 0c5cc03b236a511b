"""The one loop: step a method, check its points, and keep the best of them."""

import math
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point
from qpx.engine.log import Entry
from qpx.methods.base import Method, Task
from qpx.optimality import certificates
from qpx.optimality.residuals import Residuals, Tolerance, admissible, measure, violations
from qpx.optimality.second_order import is_local_minimiser
from qpx.solution import Status
from qpx_backends import Array

UNDECIDED = int(Status.NUMERICAL_ERROR)


class Judge(NamedTuple):
    """What candidates are checked against."""

    qp: QP
    tolerance: Tolerance
    convex: Array | None  # (...); None if only convex members run
    x_tol: float | None
    geometry: Any  # what `error_bound` needs to know of the problem, for x_tol
    forgiving: bool  # whether to allow for rounding, which costs three more products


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
    x_tol: float | None = None
    listener: Callable[[Entry], None] | None = None

    def run(self, task: Task, model: Any, state: Any, limit: Array, convex: Array) -> Progress:
        """Iterate until a check passes, the method halts, or `limit` iterations are done."""
        qp, backend, method = task.qp, task.qp.backend, self.method
        judge = Judge(
            qp,
            task.tolerance,
            convex if method.curvature == "any" else None,
            self.x_tol,
            None if self.x_tol is None else _distance().geometry(qp),
            method.steps_between_checks is not None,
        )
        course, iterations = Course(judge, model, limit), qp.each(0)
        self._report(course, state, iterations, limit >= 0)
        if method.asks_for_checks:
            unchecked = Progress(state, iterations, blank(qp, qp.each(UNDECIDED)))
            return backend.while_loop(self._is_running, self._round, course, unchecked)
        if method.steps_between_checks is None:
            state, iterations = self._advance(course, state, iterations, limit)
        verdict = _assess(judge, method.point(model, state))
        progress = Progress(state, iterations, verdict)
        if method.steps_between_checks is None:
            progress = progress._replace(verdict=self._try_rays(course, state, verdict))
        else:
            progress = backend.while_loop(self._is_running, self._round, course, progress)
        return progress._replace(verdict=self._polish(course, progress))

    def _is_running(self, course: Course, progress: Progress) -> Array:
        state, iterations, verdict = progress
        has_work = iterations < course.limit
        if self.method.asks_for_checks:
            owed = self.method.wants_check(course.model, state)
            has_work = has_work | (owed & (course.limit >= 0))
        return (verdict.status == UNDECIDED) & ~state.halted & has_work

    def _round(self, course: Course, progress: Progress) -> Progress:
        """The steps up to the next check, and that check."""
        method, (judge, model, limit) = self.method, course
        xp, (state, iterations, verdict) = judge.qp.xp, progress
        running = self._is_running(course, progress)
        if method.steps_between_checks == 1 and not method.asks_for_checks:
            state, iterations = method.step(model, state), iterations + 1
            self._report(course, state, iterations, running)
        else:
            until = limit  # x_tol can be met at any step, and the method cannot tell
            if self.x_tol is not None or not method.asks_for_checks:
                until = xp.minimum(iterations + method.steps_between_checks, limit)
            until = xp.where(running, until, 0)
            state, iterations = self._advance(course, state, iterations, until)
        state = method.review(model, state)
        current = _assess(judge, method.point(model, state))
        verdict = _better(judge.qp, verdict, current)
        if (cleaned := method.clean_up(model, state)) is not None:
            verdict = _better(judge.qp, verdict, _assess(judge, cleaned))
        if not method.asks_for_checks:
            state = state._replace(halted=state.halted | (current.residuals.error == math.inf))
        return Progress(state, iterations, self._try_rays(course, state, verdict))

    def _advance(
        self, course: Course, state: Any, iterations: Array, until: Array
    ) -> tuple[Any, Array]:
        """Take steps, unchecked, until the method halts or the count reaches `until`."""

        def running(course: Course, carry: tuple[Any, Array]) -> Array:
            goes = ~carry[0].halted & (carry[1] < course.limit)
            if self.method.asks_for_checks:
                return goes & ~self.method.wants_check(course.model, carry[0])
            return goes

        def step(course: Course, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            stepped = self.method.step(course.model, carry[0]), carry[1] + 1
            if self.listener is not None:
                self._report(course, *stepped, running(course, carry))
            return stepped

        backend = course.judge.qp.backend
        return backend.while_loop(running, step, course._replace(limit=until), (state, iterations))

    def _try_rays(self, course: Course, state: Any, verdict: Verdict) -> Verdict:
        """Award an infeasible status if one of the method's directions proves it."""
        qp, tolerance = course.judge.qp, course.judge.tolerance

        def attempt() -> tuple[Point, Array]:
            rays, (x, w) = self.method.rays(course.model, state), verdict.point
            best = verdict.point, verdict.status
            if rays.x is not None:
                proved, ray = certificates.dual_infeasibility(qp, rays.x)
                unbounded = Point(ray, w), qp.each(int(Status.DUAL_INFEASIBLE))
                best = qp.backend.select(proved, unbounded, best)
            if rays.w is not None:
                proved, ray = certificates.primal_infeasibility(qp, rays.w, tolerance)
                infeasible = Point(x, ray), qp.each(int(Status.PRIMAL_INFEASIBLE))
                best = qp.backend.select(proved, infeasible, best)
            return best

        needed = (verdict.status == UNDECIDED) & (course.limit >= 0)
        if (worthwhile := self.method.has_rays(course.model, state)) is not None:
            needed = needed & worthwhile
        point, status = qp.backend.cond(needed, attempt, (verdict.point, verdict.status))
        return Verdict(point, verdict.residuals, status)

    def _polish(self, course: Course, progress: Progress) -> Verdict:
        (judge, model, limit), (state, _, verdict) = course, progress
        passed = verdict.status <= int(Status.LOCAL_SOLUTION)
        wanted = self.method.wants_polish(model, state, passed)
        if wanted is None:
            return verdict

        def attempt() -> Verdict:
            polished = self.method.polish(model, state, verdict.point)
            return _better(judge.qp, verdict, _assess(judge, polished))

        needed = wanted & (passed | (verdict.status == UNDECIDED)) & (limit >= 0)
        return judge.qp.backend.cond(needed, attempt, verdict)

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


def _distance() -> ModuleType:
    """The error bound's code, which loads only if x_tol asks for it."""
    return import_module("qpx.bounds.distance")


def _assess(judge: Judge, point: Point) -> Verdict:
    """Check one candidate."""
    qp, xp = judge.qp, judge.qp.xp
    point = Point(point.x, admissible(qp, point.w))
    residuals = measure(qp, point, judge.tolerance, forgiving=judge.forgiving)
    if judge.geometry is not None:
        ratio = _distance().distance_bound(qp, judge.geometry, point) / judge.x_tol
        residuals = residuals._replace(error=xp.where(ratio < math.inf, ratio, residuals.error))
    passed = residuals.error <= 1
    status = xp.where(passed, int(Status.SOLVED), qp.each(UNDECIDED))
    if judge.convex is not None:
        local = qp.backend.cond(
            passed & ~judge.convex,
            lambda: is_local_minimiser(qp, point, judge.tolerance),
            qp.each(False),
        )
        nonconvex = xp.where(local, int(Status.LOCAL_SOLUTION), qp.each(UNDECIDED))
        status = xp.where(judge.convex, status, nonconvex)
    return Verdict(point, residuals, status)


def _better(qp: QP, old: Verdict, new: Verdict) -> Verdict:
    """A candidate that passes beats one that does not. Otherwise the smaller error wins."""
    closer = (new.status == old.status) & (new.residuals.error < old.residuals.error)
    return qp.backend.select((new.status < old.status) | closer, new, old)
