"""What a file holds: a problem on the host, and what the file says about it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qpx import inputs
from qpx.files import matrices
from qpx.files.sizes import check_numbers
from qpx.inputs import Sparse
from qpx.inputs.data import parts_of
from qpx.inputs.storage import MATRICES, sizes_of
from qpx.problem import Problem
from qpx_backends import registry
from qpx_backends.tree import tree_map


class Model(NamedTuple):
    """A problem with what its file says about it. Names are empty where the format has none.

    >>> Model(Problem([[1.0]], [0.0]), variables=("speed",)).maximise
    False
    """

    problem: Problem  # always a minimisation
    maximise: bool = False  # if so, the file's objective is the negative of the problem's
    variables: tuple[str, ...] = ()
    inequalities: tuple[str, ...] = ()  # the rows of G
    equalities: tuple[str, ...] = ()  # the rows of A
    remarks: tuple[str, ...] = ()  # on entries that were ignored, or look like slips


def build_problem(parts: Mapping[str, Any]) -> Problem:
    """The problem with these parts. Integers become floats, and a fault is a ValueError."""
    try:
        problem = Problem(**{name: matrices.as_floats(part) for name, part in parts.items()})
    except TypeError as error:
        raise ValueError(str(error)) from None
    # Small arrays can broadcast into a vast batch.
    rows = sum(matrix.shape[-2] for matrix in (problem.G, problem.A) if matrix is not None)
    shape = (*problem.batch_shape, problem.n + rows)
    check_numbers(math.prod(shape), "the solution", shape)
    return problem


def in_form(problem: Problem, sparse: bool | None) -> Problem:
    """With sparse matrices or dense ones. None means dense unless that would be too large."""
    parts = parts_of(problem)
    if sparse:
        return Problem(**parts, sparse=True)
    largest = max(parts, key=lambda name: math.prod(parts[name].shape))
    try:
        inputs.check_size(*sizes_of(parts))
        if any(isinstance(part, Sparse) for part in parts.values()):  # in a batch, too
            numbers = sum(math.prod(parts[name].shape) for name in parts.keys() & MATRICES)
            check_numbers(numbers, largest, parts[largest].shape)
    except ValueError:
        if sparse is None:
            return Problem(**parts, sparse=True)
        raise
    return Problem(**{name: matrices.as_dense(part) for name, part in parts.items()})


def host_parts(problem: Problem) -> dict[str, Any]:
    """The parts that are present, in NumPy."""
    return {name: tree_map(registry.to_numpy, part) for name, part in parts_of(problem).items()}
