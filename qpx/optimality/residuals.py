"""The optimality check: the only way to SOLVED."""

import math
from functools import partial, reduce
from operator import add
from typing import NamedTuple

from qpx.algebra import precise
from qpx.algebra.qp import QP, Point, largest
from qpx.optimality.backward_error import CONFLICT, FAILED, ROUNDINGS, Products, backward_error
from qpx_backends import Array


class Tolerance(NamedTuple):
    """A residual passes if it is at most `absolute + relative * (the size of its terms)`.

    That is so if the caller gave either number. Otherwise `backward_error` decides.
    """

    absolute: float
    relative: float
    given: float = 1.0  # 0.0 if the caller gave neither; a float, as every `Setting` is
    data_eps: float = 0.0  # of a narrower dtype that the data came in, by which rows may miss

    def is_strict(self, eps: float) -> bool:
        """Whether the rounding of a large problem's residuals can exceed it."""
        return self.relative < 10 * eps

    def is_lenient(self, eps: float) -> bool:
        """The opposite, since a kernel cannot take `not` of a `Setting`'s comparison."""
        return self.relative >= 10 * eps


class Residuals(NamedTuple):
    """One number for each member."""

    objective: Array
    primal: Array
    dual: Array
    gap: Array
    error: Array  # the largest ratio of a residual to its tolerance; inf if any is not finite


def admissible(qp: QP, w: Array) -> Array:
    """`w` with no weight on an infinite limit, and none beyond a soft row's penalty."""
    xp = qp.xp
    w = xp.where(((w > 0) & (qp.upper == math.inf)) | ((w < 0) & (qp.lower == -math.inf)), 0.0, w)
    return w if qp.penalty is None else xp.minimum(xp.maximum(w, -qp.penalty), qp.penalty)


def active_limits(qp: QP, w: Array) -> Array:
    """The limit that each admissible multiplier belongs to; 0 where it is 0."""
    return qp.xp.where(w > 0, qp.upper, qp.xp.where(w < 0, qp.lower, 0.0))


def violations(qp: QP, values: Array) -> Array:
    """How far each entry of Cx is outside its limits."""
    return qp.xp.maximum(qp.xp.maximum(values - qp.upper, qp.lower - values), 0.0)


def row_tolerances(qp: QP, tolerance: Tolerance, values: Array) -> Array:
    """The violation that each row may have. Writing a row in small units does not loosen it."""
    unit = qp.xp.where((qp.row_norms > 0) & (qp.row_norms < 1), qp.row_norms, 1.0)
    return tolerance.absolute * unit + tolerance.relative * abs(values)


def least_conflicts(qp: QP, tolerance: Tolerance, limits: Array) -> Array:
    """By how much each row must conflict, at those limits, before it is called infeasible."""
    rounding = qp.xp.where(
        qp.row_norms > 0,
        ROUNDINGS * (qp.eps + tolerance.data_eps) * abs(limits),
        1.0 * tolerance.absolute,
    )
    given = partial(row_tolerances, qp, tolerance, limits)
    return qp.backend.when(tolerance.given > 0, given, rounding)


class _Sums(NamedTuple):
    """Three residuals, or the amounts that they are compared with."""

    primal: Array  # (..., rows)
    dual: Array  # (..., n) or (..., 1)
    gap: Array  # (...)


def measure(
    qp: QP, point: Point, tolerance: Tolerance, P_shift: Array, *, allows_for_rounding: bool = False
) -> tuple[Point, Residuals]:
    """The residuals of a point whose multipliers are admissible, and the point as it was judged.

    `P_shift` is that of `Convexity`. `allows_for_rounding` applies to a caller's tolerance.
    """
    backend, xp, (x, w) = qp.backend, qp.xp, point
    absolute, relative = 1.0 * tolerance.absolute, 1.0 * tolerance.relative  # plain floats
    Px, values, Ctw = qp.P_times(x), qp.rows.times(x), qp.rows.transposed_times(w)
    quadratic, linear = xp.vecdot(x, Px), xp.vecdot(x, qp.q)
    gradient, limits = Px + qp.q, active_limits(qp, w)
    at = Products(gradient, Ctw, values, limits, violations(qp, values), abs(gradient + Ctw))
    outside, penalties = _split_violations(qp, at.violations)
    linear = linear if penalties is None else linear + penalties
    support = xp.vecdot(w, limits)
    found = _Sums(outside, at.stationarity, abs(quadratic + linear + support))

    def sizes() -> tuple[Array, Array]:
        """Of the dual residual's terms, and of the gap's."""
        of_dual = largest(xp, xp.maximum(xp.maximum(abs(Px), abs(qp.q)), abs(Ctw)))
        return of_dual, xp.maximum(xp.maximum(abs(quadratic), abs(linear)), abs(support))

    def as_given() -> tuple[_Sums, Array]:
        # A cost in small units does not loosen the absolute tolerance either.
        cost = xp.maximum(xp.max(qp.P_norms, axis=-1), largest(xp, qp.q))
        least = absolute * xp.where((cost > 0) & (cost < 1), cost, 1.0)
        dual_size, gap_size = sizes()
        rounded = allowed = _Sums(
            row_tolerances(qp, tolerance, values),
            (least + relative * dual_size)[..., None],
            least + relative * gap_size,
        )
        if allows_for_rounding:
            lenient = partial(_with_rounding, qp, point, limits, tolerance, allowed)
            rounded = backend.when(tolerance.is_lenient(qp.eps), lenient, allowed)

        error = _worst_ratio(qp, found, rounded)
        strictly = partial(_in_extra_precision, qp, point, allowed, (found, error))
        return backend.when(tolerance.is_strict(qp.eps), strictly, (found, error))

    def rank() -> Array:
        """Ranks the points that fail, whose backward errors all look alike."""
        pairs = zip((primal, dual, gap), (largest(xp, values), *sizes()), strict=True)
        return FAILED + reduce(add, (part / (absolute + relative * size) for part, size in pairs))

    def by_default() -> tuple[Array, Array]:
        error, counted = backward_error(qp, point, at, absolute, P_shift, tolerance.data_eps)
        return backend.cond(~(error <= CONFLICT), rank, error), counted

    (outside, dual, gap), error = backend.when(tolerance.given > 0, as_given, (found, found.gap))
    primal, dual = xp.max(outside, axis=-1), xp.max(dual, axis=-1)
    error, counted = backend.when(tolerance.given <= 0, by_default, (error, w))
    objective = 0.5 * quadratic + linear
    finite = xp.isfinite(objective + primal + dual + gap)
    error = xp.where(finite, xp.minimum(error, float(xp.finfo(x.dtype).max)), math.inf)
    return Point(x, counted), Residuals(objective, primal, dual, gap, error)


def _split_violations(qp: QP, outside: Array) -> tuple[Array, Array | None]:
    """The violations of the hard rows, and what those of the soft rows cost."""
    if qp.penalty is None:
        return outside, None
    xp, soft = qp.xp, qp.penalty < math.inf
    return xp.where(soft, 0.0, outside), xp.vecdot(xp.where(soft, qp.penalty, 0.0), outside)


def _worst_ratio(qp: QP, found: _Sums, allowed: _Sums) -> Array:
    xp = qp.xp
    tiny = float(xp.finfo(qp.q.dtype).smallest_normal)
    primal, dual, gap = (part / (most + tiny) for part, most in zip(found, allowed, strict=True))
    return xp.maximum(xp.maximum(xp.max(primal, axis=-1), xp.max(dual, axis=-1)), gap)


def _with_rounding(
    qp: QP, point: Point, limits: Array, tolerance: Tolerance, allowed: _Sums
) -> _Sums:
    """Add the rounding of sums whose terms cancel.

    It is capped at a multiple of the tolerance, so a huge x or w cannot make a point pass.
    """
    xp, x, w, rows = qp.xp, abs(point.x), abs(point.w), qp.rows.absolute()
    unit, cap = 4 * qp.eps, qp.tol.small**-0.5
    row_terms = rows.times(x)
    column_terms = qp.hessian.absolute().times(x) + rows.transposed_times(w)
    gap_terms = xp.vecdot(x, column_terms + abs(qp.q)) + xp.vecdot(w, abs(limits))
    # No x is nearer to the origin than the farthest row that the origin violates.
    distances = violations(qp, qp.origin().w) / xp.where(qp.row_norms > 0, qp.row_norms, math.inf)
    least_norm = xp.maximum(xp.max(distances, axis=-1), 1.0)[..., None]
    row_cap = cap * (allowed.primal + tolerance.relative * qp.row_norms * least_norm)
    return _Sums(
        allowed.primal + xp.minimum(unit * row_terms, row_cap),
        allowed.dual + xp.minimum(unit * column_terms, cap * allowed.dual),
        allowed.gap + xp.minimum(unit * gap_terms, cap * allowed.gap),
    )


def _in_extra_precision(
    qp: QP, point: Point, allowed: _Sums, plain: tuple[_Sums, Array]
) -> tuple[_Sums, Array]:
    """The residuals and their ratio again in extra precision, if rounding could matter."""
    xp, (x, w) = qp.xp, point
    length = xp.sqrt(xp.vecdot(x, x))[..., None]
    terms = qp.P_norms * length + abs(qp.q) + xp.vecdot(abs(w), qp.row_norms)[..., None]
    sizes = _Sums(qp.row_norms * length, terms, xp.vecdot(abs(x), terms))
    rounding = ROUNDINGS * qp.eps * _worst_ratio(qp, sizes, allowed)

    def recomputed() -> tuple[_Sums, Array]:
        found = _Sums(*map(abs, _precise_residuals(qp, point)))
        return found, _worst_ratio(qp, found, allowed)

    return qp.backend.cond(abs(plain[1] - 1) <= rounding, recomputed, plain)


def _precise_residuals(qp: QP, point: Point) -> _Sums:
    """The three residuals in extra precision, the last two with their signs."""
    xp, (x, w) = qp.xp, point
    dual, values = precise.dual_residual(qp, point), precise.row_values(qp, x)
    over, under = (values.head - qp.upper) + values.tail, (qp.lower - values.head) - values.tail
    outside, penalties = _split_violations(qp, xp.maximum(xp.maximum(over, under), 0.0))
    gap = xp.vecdot(x, dual) + xp.vecdot(w, (active_limits(qp, w) - values.head) - values.tail)
    return _Sums(outside, dual, gap if penalties is None else gap + penalties)
