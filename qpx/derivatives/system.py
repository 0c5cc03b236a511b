"""The linearised optimality conditions as a linear operator, whose solve is a program."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.algebra.matrix import Matrix, as_matrix
from qpx.algebra.qp import Point, from_data
from qpx.algebra.rows import Rows, rows_of
from qpx.derivatives.activity import Activity, classify
from qpx.derivatives.least_squares import least_squares
from qpx.derivatives.refinement import ROUNDING, Equations, equations_at, refine, relative_residual
from qpx.inputs.data import Data
from qpx_backends import Array, Backend, Mode, Output, Program
from qpx_backends.base import Operations


class Conditions(NamedTuple):
    """What defines the system."""

    data: Data
    point: Point
    usable: Array  # (...), 1.0 or 0.0; the result is 0 for a member that is not usable
    slack_ratio: Array | None  # (..., rows); if None, 0 for the rows active at `point`, else inf
    smoothing: float  # a `Setting`


@dataclass(frozen=True)
class LinearSystem:
    """The `SymmetricSystem` on vectors [dx; dw]."""

    backend: Backend
    mode: Mode
    tolerance: float | None = None  # a result whose residual is above it becomes NaN

    def times(self, conditions: Conditions, vector: Array) -> Array:
        # Rows that are left out need no mask: `solve` neither reads nor fills their entries.
        backend, xp, (data, _, _, slack_ratio, _) = self.backend, self.backend.xp, conditions
        rows, P = finite_rows(backend, data), as_matrix(data.P, backend).finite()
        dx, dw = Point.split(vector, P.size[0])
        dual = P.symmetrised().times(dx) + rows.transposed_times(dw)
        primal = rows.times(dx)
        if slack_ratio is not None:
            primal = primal - xp.where(slack_ratio < math.inf, slack_ratio, 0.0) * dw
        return backend.join([dual, primal])

    def solve(self, conditions: Conditions, vector: Array) -> Array:
        inputs, rank = (conditions, vector), conditions.data.rank
        result = self.backend.run(_Solve(), inputs, rank, self.mode).vector
        if self.tolerance is None:
            return result
        within = self.residual(conditions, vector, result) <= self.tolerance
        return self.backend.xp.where(within[..., None], result, math.nan)

    def residual(self, conditions: Conditions, vector: Array, result: Array) -> Array:
        """(...), the relative residual of `result`; 0 for a member that is not usable."""
        inputs = (conditions, vector, result)
        return self.backend.run(_Measure(), inputs, conditions.data.rank, self.mode)[0]

    def activity(self, data: Data, point: Point) -> Activity:
        """Which rows are active, and which soft ones are outside their limits."""
        return self.backend.run(_Classify(), (data, point), data.rank, self.mode)


def finite_rows(backend: Operations, data: Data) -> Rows:
    """C with 0 for NaN and inf. Masking by member would copy a shared block for each."""
    return rows_of(backend, data).map(Matrix.finite)


_Inputs = tuple[Conditions, Array]


class _Result(NamedTuple):
    vector: Array
    slack_ratio: Array  # so that the rows are sorted only once
    pending: Array


def _first(backend: Operations, inputs: _Inputs, _: None) -> _Result:
    xp, usable = backend.xp, inputs[0].usable > 0
    equations, rhs = _equations(backend, *inputs)
    qp = equations.qp
    solution, converged = refine(equations, rhs, qp.each(ROUNDING * qp.eps), usable)
    vector = xp.where(converged[..., None], backend.join(solution), 0.0)
    slack_ratio = xp.where(equations.included, equations.slack_ratio, math.inf)
    return _Result(vector, slack_ratio, usable & ~converged)


def _second(backend: Operations, inputs: _Inputs, earlier: _Result) -> _Result:
    conditions = inputs[0]._replace(slack_ratio=earlier.slack_ratio)
    equations, rhs = _equations(backend, conditions, inputs[1])
    qp = equations.qp
    solution = least_squares(equations, rhs, qp.each(ROUNDING * qp.eps))
    return _Result(backend.join(solution), earlier.slack_ratio, qp.each(False))


class _OfConditions(Program):
    """A program whose first input is the `Conditions`."""

    def general(self, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        conditions, *rest = inputs
        return conditions._replace(data=conditions.data.general()), *rest


@dataclass(frozen=True)
class _Solve(_OfConditions):
    """From (conditions, right-hand side)."""

    stages = (_first, _second)

    def layout(self, inputs: _Inputs) -> tuple[Any, ...]:
        vector, rows = (Output((part.shape[-1],)) for part in (inputs[1], inputs[0].point.w))
        return _Result._make([vector, rows, Output((), "bool")])


def _measure(backend: Operations, inputs: tuple[Conditions, Array, Array], _: None) -> tuple[Array]:
    conditions, vector, result = inputs
    equations, rhs = _equations(backend, conditions, vector)
    error = relative_residual(equations, rhs, Point.split(result, equations.qp.n))
    return (backend.xp.where(conditions.usable > 0, error, 0.0),)


@dataclass(frozen=True)
class _Measure(_OfConditions):
    """From (conditions, right-hand side, result)."""

    stages = (_measure,)

    def layout(self, inputs: tuple[Conditions, Array, Array]) -> tuple[Output]:
        return (Output(),)


def _classify(backend: Operations, inputs: tuple[Data, Point], _: None) -> Activity:
    return classify(from_data(backend, inputs[0]), inputs[1])


@dataclass(frozen=True)
class _Classify(Program):
    """From (data with soft rows, solution)."""

    stages = (_classify,)

    def general(self, inputs: tuple[Data, Point]) -> tuple[Data, Point]:
        return inputs[0].general(), inputs[1]

    def layout(self, inputs: tuple[Data, Point]) -> tuple[Any, ...]:
        return Activity._make([Output((inputs[1].w.shape[-1],), "bool")] * 3)


def _equations(backend: Operations, conditions: Conditions, rhs: Array) -> tuple[Equations, Point]:
    data, point, _, slack_ratio, smoothing = conditions
    qp = from_data(backend, data)
    if slack_ratio is None:
        slack_ratio = qp.xp.where(classify(qp, point).active, qp.each(0.0)[..., None], math.inf)
    equations = equations_at(qp, point, slack_ratio, smoothing)
    return equations, equations.masked(Point.split(rhs, qp.n))
