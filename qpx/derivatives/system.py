"""The linearised optimality conditions as a linear operator, whose solve is a program."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx.algebra.matrix import Matrix, as_matrix
from qpx.algebra.qp import Point, from_data
from qpx.algebra.rows import Rows, rows_of
from qpx.derivatives import attempts
from qpx.derivatives.activity import Activity, classify
from qpx.derivatives.attempts import Answer, Question
from qpx.derivatives.refinement import residual
from qpx.inputs.data import Data
from qpx_backends import Array, Backend, Mode, Output, Setting
from qpx_backends.base import Operations


class Conditions(NamedTuple):
    """What defines the system."""

    data: Data
    point: Point
    solved: Array  # (...), 1.0 or 0.0; the result is 0 for a member that is not solved
    compliance: Array | None  # (..., rows); if None, 0 for the rows that `point` holds, else inf
    smoothing: float  # a `Setting`


@dataclass(frozen=True)
class LinearSystem:
    """The `SymmetricSystem` on vectors [dx; dw]."""

    backend: Backend
    mode: Mode
    tolerance: float | None = None  # a result whose residual is above it becomes NaN

    def times(self, conditions: Conditions, vector: Array) -> Array:
        # Rows that are left out need no mask: `solve` neither reads nor fills their entries.
        backend, xp, data, compliance = (
            self.backend,
            self.backend.xp,
            conditions.data,
            conditions.compliance,
        )
        rows, P = finite_rows(backend, data), as_matrix(data.P, backend).finite()
        dx, dw = vector[..., : P.size[0]], vector[..., P.size[0] :]
        dual = P.symmetrised().times(dx) + rows.transposed_times(dw)
        primal = rows.times(dx)
        if compliance is not None:
            primal = primal - xp.where(compliance < math.inf, compliance, 0.0) * dw
        return backend.join([dual, primal])

    def solve(self, conditions: Conditions, vector: Array) -> Array:
        checked = Setting(self.tolerance is not None)
        inputs, rank = (conditions, vector, checked), conditions.data.rank
        result = self.backend.run(_Solve(), inputs, rank, self.mode).vector
        if self.tolerance is None:
            return result
        within = self.residual(conditions, vector, result) <= self.tolerance
        return self.backend.xp.where(within[..., None], result, math.nan)

    def residual(self, conditions: Conditions, vector: Array, result: Array) -> Array:
        """(...), the backward error of `result`; 0 for a member that is not solved."""
        inputs = (conditions, vector, result)
        return self.backend.run(_Measure(), inputs, conditions.data.rank, self.mode)[0]

    def activity(self, data: Data, point: Point) -> Activity:
        """Which rows are held, and which soft ones are outside their limits."""
        return self.backend.run(_Classify(), (data, point), data.rank, self.mode)


def finite_rows(backend: Operations, data: Data) -> Rows:
    """C with 0 for NaN and inf. Masking by member would copy a shared block for each."""
    return rows_of(backend, data).map(Matrix.finite)


_Inputs = tuple[Conditions, Array, float]


class _Result(NamedTuple):
    vector: Array
    compliance: Array  # so that the rows are sorted only once
    steady: Array
    pending: Array


@dataclass(frozen=True)
class _Solve:
    """From (conditions, right-hand side, 1.0 if every member is to take the careful way)."""

    observed = False
    fusable = True

    @property
    def stages(self) -> tuple[Callable[..., _Result], ...]:
        return _first, _second

    def layout(self, inputs: _Inputs) -> tuple[Any, ...]:
        vector, rows = (Output((part.shape[-1],)) for part in (inputs[1], inputs[0].point.w))
        return _Result._make([vector, rows, *[Output((), "bool")] * 2])


def _first(backend: Operations, inputs: _Inputs, _: None) -> _Result:
    (conditions, vector, checked), solved = inputs, inputs[0].solved > 0
    question = _question(backend, conditions, vector)
    move, steady, pending = attempts.quickly(question, solved)
    pending = pending | (solved & (checked > 0))
    return _Result(backend.join(move), question.compliance, steady, pending)


def _second(backend: Operations, inputs: _Inputs, earlier: _Result) -> _Result:
    conditions = inputs[0]._replace(compliance=earlier.compliance)
    start = Answer(_split(conditions, earlier.vector), earlier.steady, earlier.pending)
    move, steady, pending = attempts.carefully(_question(backend, conditions, inputs[1]), start)
    return _Result(backend.join(move), earlier.compliance, steady, pending)


def _measure(backend: Operations, inputs: tuple[Conditions, Array, Array], _: None) -> tuple[Array]:
    conditions, vector, result = inputs
    question = _question(backend, conditions, vector)
    system = attempts.measured(question)
    error = residual(system, system.masked(question.side), _split(conditions, result)).error
    return (backend.xp.where(conditions.solved > 0, error, 0.0),)


@dataclass(frozen=True)
class _Measure:
    """From (conditions, right-hand side, result)."""

    stages = (_measure,)
    observed = False
    fusable = True

    def layout(self, inputs: tuple[Conditions, Array, Array]) -> tuple[Output]:
        return (Output(),)


def _classify(backend: Operations, inputs: tuple[Data, Point], _: None) -> Activity:
    return classify(from_data(backend, inputs[0]), inputs[1])


@dataclass(frozen=True)
class _Classify:
    """From (data with soft rows, solution)."""

    stages = (_classify,)
    observed = False
    fusable = True

    def layout(self, inputs: tuple[Data, Point]) -> tuple[Any, ...]:
        return Activity._make([Output((inputs[1].w.shape[-1],), "bool")] * 3)


def _question(backend: Operations, conditions: Conditions, vector: Array) -> Question:
    data, point, _, compliance, smoothing = conditions
    qp = from_data(backend, data)
    if compliance is None:
        compliance = qp.xp.where(classify(qp, point).held, qp.each(0.0)[..., None], math.inf)
    goal = qp.each(attempts.ROUNDING * qp.eps)
    return Question(qp, point, compliance, _split(conditions, vector), goal, smoothing)


def _split(conditions: Conditions, vector: Array) -> Point:
    n = conditions.point.x.shape[-1]
    return Point(vector[..., :n], vector[..., n:])
