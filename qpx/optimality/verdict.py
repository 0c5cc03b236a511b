"""The status of a candidate point or certificate, and the best candidate so far."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qpx.algebra.qp import QP, Point, onto_bounds
from qpx.optimality import certificates
from qpx.optimality.backward_error import CONFLICT
from qpx.optimality.residuals import Residuals, Tolerance, admissible, measure, violations
from qpx.optimality.second_order import is_local_minimiser
from qpx.optimality.statuses import UNDECIDED, Status
from qpx_backends import Array


class DistanceBound(NamedTuple):
    """A bound on ‖x - x*‖, for `x_tol`."""

    prepare: Callable[[QP], Any]
    bound: Callable[[QP, Any, Point], Array]


class Stopping(NamedTuple):
    """When to stop. Each number is a `Setting`, so that no value of it needs a new kernel."""

    tolerance: Tolerance
    max_iter: float  # for all stages together; negative for each method's own
    seconds: float
    x_tol: float | None


class Criteria(NamedTuple):
    """What candidates are checked against."""

    qp: QP
    stopping: Stopping
    P_shift: Array  # (..., n), of P's diagonal
    convex: Array | None  # (...); None if only convex members run
    x_bound: DistanceBound | None
    bound_setup: Any  # what `x_bound` has prepared
    allows_for_rounding: bool  # in a caller's tolerance too, which costs three more products


class Verdict(NamedTuple):
    """The best candidate so far, and what has been proved."""

    point: Point
    residuals: Residuals
    status: Array  # (...), UNDECIDED until a check passes


def at_origin(qp: QP, status: Array) -> Verdict:
    """The origin and its residuals, for members with no finite iterate; NaN for invalid data."""
    xp, (x, w) = qp.xp, qp.origin()
    zero = xp.where(status == int(Status.INVALID_DATA), math.nan, qp.each(0.0))
    zero_rows = w  # Cx at x = 0
    outside = xp.minimum(xp.max(violations(qp, zero_rows), axis=-1), float(xp.finfo(x.dtype).max))
    slope = xp.max(abs(qp.q), axis=-1)
    residuals = Residuals(zero, zero + outside, zero + slope, zero, qp.each(math.inf))
    return Verdict(Point(x + zero[..., None], w + zero[..., None]), residuals, status)


def with_zeros(criteria: Criteria, verdict: Verdict) -> Verdict:
    """Try the point that the iterates seem to tend to, with 0 in place of their small entries.

    The default rule is relative, so an iterate that only tends to 0 would never pass.
    """
    qp, xp, tolerance = criteria.qp, criteria.qp.xp, criteria.stopping.tolerance
    _, primal, dual, gap, _ = verdict.residuals
    near = xp.maximum(xp.maximum(primal, dual), gap) <= tolerance.absolute

    proved = (verdict.status > int(Status.LOCAL_SOLUTION)) & (verdict.status < UNDECIDED)

    def attempt() -> Verdict:
        parts = (xp.where(abs(part) > 10 * tolerance.absolute, part, 0.0) for part in verdict.point)
        tidy = assess(criteria, onto_bounds(qp, Point(*parts)))
        return qp.backend.select(tidy.status < UNDECIDED, tidy, verdict)

    def by_default() -> Verdict:
        return qp.backend.cond(near & ~proved, attempt, verdict)

    return qp.backend.when(tolerance.given <= 0, by_default, verdict)


def with_certificates(
    criteria: Criteria, verdict: Verdict, dx: Array | None, dw: Array | None
) -> Verdict:
    """Award a status if dx proves unboundedness, or dw is a Farkas certificate of infeasibility."""
    qp, ((x, w), residuals, _) = criteria.qp, verdict
    if dx is not None:
        proved, ray = certificates.dual_infeasibility(qp, dx)
        unbounded = Verdict(Point(ray, w), residuals, qp.each(int(Status.DUAL_INFEASIBLE)))
        verdict = qp.backend.select(proved, unbounded, verdict)
    if dw is not None:
        proved, ray = certificates.primal_infeasibility(qp, dw, criteria.stopping.tolerance)
        infeasible = Verdict(Point(x, ray), residuals, qp.each(int(Status.PRIMAL_INFEASIBLE)))
        # By the default rule, rows that conflict by no more than rounding count as satisfied.
        slight = (residuals.error == CONFLICT) & (
            qp.each(0.0) + criteria.stopping.tolerance.given <= 0
        )
        solved = verdict._replace(status=qp.each(int(Status.SOLVED)))
        verdict = qp.backend.select(proved, qp.backend.select(slight, solved, infeasible), verdict)
    return verdict


def assess(criteria: Criteria, point: Point) -> Verdict:
    """Check one candidate."""
    qp, xp = criteria.qp, criteria.qp.xp
    point = Point(point.x, admissible(qp, point.w))
    tolerance = criteria.stopping.tolerance
    point, residuals = measure(
        qp, point, tolerance, criteria.P_shift, allows_for_rounding=criteria.allows_for_rounding
    )
    if criteria.x_bound is not None and criteria.stopping.x_tol is not None:
        ratio = criteria.x_bound.bound(qp, criteria.bound_setup, point) / criteria.stopping.x_tol
        residuals = residuals._replace(error=xp.where(ratio < math.inf, ratio, residuals.error))
    passed = residuals.error <= 1
    status = xp.where(passed, int(Status.SOLVED), qp.each(UNDECIDED))
    if criteria.convex is not None:
        local = qp.backend.cond(
            passed & ~criteria.convex, lambda: is_local_minimiser(qp, point), qp.each(False)
        )
        nonconvex = xp.where(local, int(Status.LOCAL_SOLUTION), qp.each(UNDECIDED))
        status = xp.where(criteria.convex, status, nonconvex)
    return Verdict(point, residuals, status)


def better(qp: QP, old: Verdict, new: Verdict) -> Verdict:
    """A candidate that passes beats one that does not. Otherwise the smaller error wins."""
    closer = (new.status == old.status) & (new.residuals.error < old.residuals.error)
    return qp.backend.select((new.status < old.status) | closer, new, old)


def stopped_by_limit(qp: QP, status: Array, out_of_time: Array, out_of_iterations: Array) -> Array:
    """The status of members that a limit has stopped."""
    status = qp.xp.where(out_of_time, int(Status.TIME_LIMIT), status)
    return qp.xp.where(out_of_iterations, int(Status.MAX_ITERATIONS), status)
