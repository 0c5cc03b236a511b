"""What a file holds, and the checks that all formats share."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qpx import inputs
from qpx.files import matrices
from qpx.inputs import Sparse
from qpx.inputs.data import parts_of
from qpx.inputs.storage import MATRICES, sizes_of
from qpx.problem import Problem
from qpx_backends import registry
from qpx_backends.tree import tree_map

VERSION_KEY = "format_version"
VERSION = 1
SPARSE_VERSION = 2  # of npz and JSON files that hold a sparse matrix
SPARSE_FIELDS = ("values", "rows", "columns", "shape")
# In MPS, LP and MATLAB files a limit of 1e20 stands for none, even if a sum has rounded it down.
INFINITE = 0.999999e20
COMMA_HINT = " Use a decimal point, not a decimal comma."
NO_LIMIT = {"h": math.inf, "ub": math.inf, "h_lower": -math.inf, "lb": -math.inf}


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


class Saved(NamedTuple):
    """An array in a file, of which only the header has been read."""

    shape: tuple[int, ...]
    numbers: int  # that it holds, which for a sparse matrix is not the product of its shape
    load: Callable[[], Any]


def check_version(version: Any) -> None:
    """Refuse a format that a later release wrote."""
    if str(version).removesuffix(".0") not in map(str, [VERSION, SPARSE_VERSION]):
        raise ValueError(
            f"Its {VERSION_KEY} is {version!s:.40}, and this release reads {VERSION} and "
            f"{SPARSE_VERSION}. Upgrade qpx-solver."
        )


def version_for(parts: Mapping[str, Any]) -> int:
    """The oldest format that holds these parts, so that older releases read what they can."""
    return SPARSE_VERSION if any(isinstance(part, Sparse) for part in parts.values()) else VERSION


def sparse_fields(matrix: Sparse) -> dict[str, Any]:
    """The arrays that stand for a sparse matrix in npz and JSON."""
    arrays = matrix.values, matrix.rows, matrix.columns, np.array(matrix.shape[-2:])
    return dict(zip(SPARSE_FIELDS, arrays, strict=True))


def load_all(saved: Mapping[str, Saved]) -> dict[str, Any]:
    """The arrays. If they are too large together, they are refused before any is unpacked."""
    if saved:
        name = max(saved, key=lambda name: saved[name].numbers)
        check_numbers(sum(each.numbers for each in saved.values()), name, saved[name].shape)
    return {name: each.load() for name, each in saved.items()}


def check_numbers(numbers: int, largest: str, shape: tuple[int, ...]) -> None:
    """Refuse more numbers than a file may hold, naming its largest array."""
    if numbers > inputs.MOST_ENTRIES:
        raise ValueError(
            f"It is too large: {largest} has shape {shape}, and all arrays need "
            f"{8 * numbers / 2**30:,.1f} GiB of memory. The limit for a file is "
            f"{inputs.MOST_ENTRIES:,} entries."
        )


def build_problem(parts: Mapping[str, Any]) -> Problem:
    """The problem with these parts. Integers become floats, and a fault is a ValueError."""
    try:
        problem = Problem(**{name: _floats(part) for name, part in parts.items()})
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


def _floats(part: Any) -> Any:
    if isinstance(part, Sparse):
        return part.with_values(_floats(part.values))
    if not isinstance(part, np.ndarray):
        return part
    single = part.dtype.kind == "f" and part.dtype.itemsize <= 4
    return part.astype(np.float32 if single else np.float64, copy=False)


def split_rows(rows: Sparse, lower: Any, upper: Any) -> tuple[dict[str, Any], Any]:
    """lower ≤ rows·x ≤ upper as the parts G, h, h_lower, A and b; and which rows went to A."""
    equal = (lower == upper) & np.isfinite(upper)
    equal = equal.all(axis=tuple(range(equal.ndim - 1)))  # in every member of a batch
    parts: dict[str, Any] = {}
    if equal.any():
        parts |= {"A": matrices.chosen_rows(rows, equal), "b": upper[..., equal]}
    if not equal.all():
        parts |= {"G": matrices.chosen_rows(rows, ~equal), "h": upper[..., ~equal]}
        parts |= finite_limits(h_lower=lower[..., ~equal])
    return parts, equal


def with_infinities(limits: Any) -> Any:
    """Limits in which a number of 1e20 or more stands for none."""
    limits = _floats(limits)
    return np.where(abs(limits) >= INFINITE, np.copysign(np.inf, limits), limits)


def finite_limits(**limits: Any) -> dict[str, Any]:
    """Those of the named limits that restrict anything."""
    return {name: limit for name, limit in limits.items() if np.any(limit != NO_LIMIT[name])}


def host_parts(problem: Problem) -> dict[str, Any]:
    """The parts that are present, in NumPy."""
    return {name: tree_map(registry.to_numpy, part) for name, part in parts_of(problem).items()}
