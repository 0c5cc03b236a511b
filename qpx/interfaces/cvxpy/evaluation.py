"""`Affine` matrices as array code, on any backend, so that its own derivatives pass through.

A block of sources is an array of shape (..., size) with its own leading axes. These broadcast, so
a result that depends only on shared blocks is itself shared.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qpx.interfaces.cvxpy import functions
from qpx.interfaces.cvxpy.affine import (
    GATHER_COST,
    NEGLIGIBLE,
    Affine,
    Function,
    PositivePart,
    Sources,
)
from qpx.interfaces.cvxpy.canonical import Parameter
from qpx.optimality.statuses import Status, stopped_short
from qpx.solution import Solution
from qpx_backends import Backend, Native
from qpx_backends.program import broadcast_shapes
from qpx_backends.sparse import Pattern, operations

# With more blocks than this, one pass over all of them beats a pass over the result for each.
_MOST_PIECES = 6


class Evaluation:
    """One call's inputs, by block, and the blocks that have been computed from them."""

    def __init__(self, backend: Backend, like: Native, inputs: Mapping[int, Native]) -> None:
        self.backend, self.like = backend, like
        self.blocks: dict[Block, Native] = dict(inputs.items())

    def block(self, block: "Block") -> Native:
        if block not in self.blocks:
            assert not isinstance(block, int)
            self.blocks[block] = block(self)
        return self.blocks[block]

    def constant(self, array: np.ndarray) -> Native:
        return self.backend.constant(array, self.like)


def flattened(xp: Any, parameter: Parameter, array: Native) -> Native:
    """A parameter's value as its block of sources."""
    if parameter.symmetric:  # both triangles get a gradient, so a step keeps them equal
        array = (array + array.mT) / 2
    if len(parameter.shape) == 1:
        return array
    batch = array.shape[: array.ndim - len(parameter.shape)]
    return xp.reshape(array, (*batch, math.prod(parameter.shape)))


def reported(backend: Backend, solution: Solution, flat: Native, sense: float) -> tuple[Any, Any]:
    """A vector of results that ends with the objective, and that objective, as a caller gets them.

    With no point they are NaN, or the objective is CVXPY's infinity.
    """
    xp, status = backend.xp, solution.status
    stopped = stopped_short(status) & (solution.iterations > 0)
    best = xp.where(stopped[..., None], backend.stop_gradient(flat), math.nan)
    flat = xp.where(solution.usable[..., None], flat, best)
    objective = xp.where(status == int(Status.PRIMAL_INFEASIBLE), sense * math.inf, flat[..., -1])
    return flat, xp.where(status == int(Status.DUAL_INFEASIBLE), -sense * math.inf, objective)


class _Selection(NamedTuple):
    """At most one term for each result. No 0 multiplies a source, so a limit may be infinite."""

    places: np.ndarray | slice
    padded: bool  # whether some place is past the end, for a result with no term
    weights: np.ndarray | None  # None if all are 1

    def __call__(self, evaluation: Evaluation, vector: Native) -> Native:
        backend, xp = evaluation.backend, evaluation.backend.xp
        if self.padded:
            vector = xp.concat(
                [vector, backend.full(vector, 0.0, (*vector.shape[:-1], 1))], axis=-1
            )
        if isinstance(self.places, slice):
            whole = self.places == slice(0, vector.shape[-1])
            vector = vector if whole else vector[..., self.places]
        elif vector.shape[-1] == 1:  # torch.compile fails at a scatter-add into one entry
            vector = xp.broadcast_to(vector, (*vector.shape[:-1], len(self.places)))
        else:
            vector = xp.take(vector, evaluation.constant(self.places), axis=-1)
        return vector if self.weights is None else vector * evaluation.constant(self.weights)


class _Dense(NamedTuple):
    transposed: np.ndarray

    def __call__(self, evaluation: Evaluation, vector: Native) -> Native:
        return evaluation.backend.matmul(vector, evaluation.constant(self.transposed))


class _Sparse(NamedTuple):
    pattern: Pattern
    weights: np.ndarray

    def __call__(self, evaluation: Evaluation, vector: Native) -> Native:
        sparse, weights = operations(evaluation.backend), evaluation.constant(self.weights)
        if self.pattern.size[0] == 1:  # no scatter-add into one entry, as above
            terms = weights * sparse.gather(self.pattern, vector, axis=1)
            return evaluation.backend.xp.sum(terms, axis=-1, keepdims=True)
        return sparse.times(self.pattern, weights, vector, axis=0)


class Map(NamedTuple):
    """An array of `shape` for each member: a constant, plus a linear function of each block."""

    shape: tuple[int, ...]
    constant: np.ndarray | None
    pieces: tuple[tuple["Block", _Selection | _Dense | _Sparse], ...]

    def __call__(self, evaluation: Evaluation) -> Native:
        parts = [piece(evaluation, evaluation.block(block)) for block, piece in self.pieces]
        if self.constant is not None:
            parts.append(evaluation.constant(self.constant))
        first, *others = sorted(parts, key=lambda part: part.ndim)  # shared parts add up first
        flat = sum(others, first)
        if len(self.shape) == 1:
            return flat
        return evaluation.backend.xp.reshape(flat, (*flat.shape[:-1], *self.shape))


@dataclass(frozen=True, eq=False)
class _Product:
    """Where an operand is not finite, the result is NaN, and no derivative passes.

    Otherwise a failed member would send 0 × NaN back to the parameters that it shares.
    """

    left: Map
    right: Map
    entrywise: bool

    def __call__(self, evaluation: Evaluation) -> Native:
        backend, xp = evaluation.backend, evaluation.backend.xp
        operands = self.left(evaluation), self.right(evaluation)
        mine, its = (abs(operand) < math.inf for operand in operands)
        left, right = xp.where(mine, operands[0], 0.0), xp.where(its, operands[1], 0.0)
        if self.entrywise:
            return xp.where(mine & its, left * right, math.nan)
        finite = xp.all(mine, axis=(-2, -1)) & xp.all(its, axis=(-2, -1))
        if right.shape[-1] == 1:
            return xp.where(finite[..., None], backend.matvec(left, right[..., 0]), math.nan)
        product = backend.matmul(left, right)
        flat = xp.reshape(product, (*product.shape[:-2], left.shape[-2] * right.shape[-1]))
        return xp.where(finite[..., None], flat, math.nan)


@dataclass(frozen=True, eq=False)
class _Function:
    name: str
    operands: tuple[Map, ...]
    size: int

    def __call__(self, evaluation: Evaluation) -> Native:
        operands, rank = [each(evaluation) for each in self.operands], len(self.operands[0].shape)
        batch = broadcast_shapes(*(tuple(each.shape[: each.ndim - rank]) for each in operands))
        result = functions.evaluate(evaluation.backend, self.name, operands, rank)
        return evaluation.backend.xp.reshape(result, (*batch, self.size))


@dataclass(frozen=True, eq=False)
class _Joined:
    blocks: tuple["Block", ...]

    def __call__(self, evaluation: Evaluation) -> Native:
        vectors = [evaluation.block(block) for block in self.blocks]
        rank = max(vector.ndim for vector in vectors)
        return evaluation.backend.join([v[(*[None] * (rank - v.ndim), ...)] for v in vectors])


@dataclass(frozen=True)
class _Positive:
    block: int

    def __call__(self, evaluation: Evaluation) -> Native:
        return evaluation.backend.xp.maximum(evaluation.block(self.block), 0.0)


Block: TypeAlias = int | _Product | _Function | _Joined | _Positive


class Compiler:
    """Makes the maps of one model, which share what is derived from its inputs."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._derived: dict[int, _Product | _Function] = {}

    def vector(self, column: Affine) -> Map:
        return self._map(column, column.shape[:1])

    def matrix(self, matrix: Affine) -> Map:
        return self._map(matrix, matrix.shape)

    def _map(self, affine: Affine, shape: tuple[int, ...]) -> Map:
        size, place = math.prod(shape), affine.row * affine.shape[1] + affine.column
        owner = np.searchsorted(self._sources.starts, affine.source, side="right") - 1
        used = [int(block) for block in np.unique(owner) if block]
        constant = None
        if not (used and owner.all()):
            constant = np.zeros(size)
            constant[place[owner == 0]] = affine.weight[owner == 0]
        pieces = []
        for group in [used] if len(used) > _MOST_PIECES else [[block] for block in used]:
            numbers = np.concatenate([self._sources.numbers(block) for block in group])
            terms, blocks = np.isin(owner, group), tuple(map(self.block, group))
            index = np.searchsorted(numbers, affine.source[terms])
            piece = _piece(
                place[terms], index, affine.weight[terms], (size, len(numbers)), len(group) > 1
            )
            pieces.append((blocks[0] if len(blocks) == 1 else _Joined(blocks), piece))
        return Map(shape, constant, tuple(pieces))

    def block(self, block: int) -> Block:
        if (formula := self._sources.derived.get(block)) is None:
            return block
        if isinstance(formula, PositivePart):
            return _Positive(formula.block)
        if block in self._derived:
            return self._derived[block]
        if isinstance(formula, Function):
            operands = map(self._map, formula.operands, [shape or (1,) for shape in formula.shapes])
            size = len(self._sources.numbers(block))
            self._derived[block] = _Function(formula.name, tuple(operands), size)
        else:
            operand = self.vector if formula.entrywise else self.matrix
            left, right = operand(formula.left), operand(formula.right)
            self._derived[block] = _Product(left, right, formula.entrywise)
        return self._derived[block]


def _piece(
    rows: Any, columns: Any, weights: Any, size: tuple[int, int], joined: bool
) -> _Selection | _Dense | _Sparse:
    """The cheapest way to multiply by a sparse matrix whose entries come row by row."""
    if np.diff(rows).all():
        index, factors = np.full(size[0], size[1], np.int32), np.ones(size[0])
        index[rows], factors[rows] = columns, weights
        run = slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index
        return _Selection(run, len(rows) < size[0], None if (factors == 1).all() else factors)
    # A dense matrix would carry one block's infinite limit into the terms of the others.
    if joined or size[0] * size[1] > max(GATHER_COST * len(rows), NEGLIGIBLE):
        return _Sparse(Pattern(rows, columns, size), weights)
    transposed = np.zeros(size[::-1])
    transposed[columns, rows] = weights
    return _Dense(transposed)
