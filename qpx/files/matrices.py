"""The few operations on NumPy and `Sparse` matrices that reading and writing need."""

from typing import Any

import numpy as np
import scipy  # loads scipy.sparse on first use, which dense files never make
from numpy.typing import NDArray

from qpx.inputs import Sparse


def as_dense(part: Any) -> Any:
    """A `Sparse` as an array, which is the only memory taken; anything else as it is."""
    if not isinstance(part, Sparse):
        return part
    dense = np.zeros(part.shape, part.dtype)
    places: Any = ..., part.rows, part.columns
    np.add.at(dense, places, part.values)
    return dense


def as_floats(part: Any) -> Any:
    """Integers become float64, and narrow floats float32."""
    if isinstance(part, Sparse):
        return part.with_values(as_floats(part.values))
    if not isinstance(part, np.ndarray):
        return part
    single = part.dtype.kind == "f" and part.dtype.itemsize <= 4
    return part.astype(np.float32 if single else np.float64, copy=False)


def zeros(rows: int, columns: int) -> Sparse:
    """A matrix with no entries."""
    return Sparse(np.zeros(0), np.zeros(0, int), np.zeros(0, int), (rows, columns))


def to_scipy(matrix: Sparse) -> Any:
    """One matrix, with its stored zeros."""
    return scipy.sparse.coo_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)


def summed(matrix: Any) -> Sparse:
    """From SciPy's, with repeated positions added up and zeros left out."""
    matrix = scipy.sparse.coo_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Sparse.from_scipy(matrix)


def symmetric_part(P: Sparse) -> Sparse:
    """(P + P')/2, of one matrix."""
    half = to_scipy(P) / 2
    return summed(half + half.T)


def mirrored(half: Sparse) -> Sparse:
    """The symmetric matrix in which each entry off the diagonal stands on both sides of it."""
    off = half.rows != half.columns
    return Sparse(
        np.concatenate([half.values, half.values[..., off]], axis=-1),
        np.append(half.rows, half.columns[off]),
        np.append(half.columns, half.rows[off]),
        half.shape[-2:],
    )


def chosen_rows(matrix: Sparse, chosen: NDArray[np.bool_]) -> Sparse:
    """The rows where `chosen` is true."""
    kept, renumbered = chosen[matrix.rows], np.cumsum(chosen) - 1
    return Sparse(
        matrix.values[..., kept],
        renumbered[matrix.rows[kept]],
        matrix.columns[kept],
        (int(chosen.sum()), matrix.shape[-1]),
    )


def stacked(blocks: list[Sparse]) -> Sparse:
    """Single matrices, one below the other."""
    return Sparse.from_scipy(scipy.sparse.vstack([to_scipy(block) for block in blocks]))


def from_columns(name: str, values: Any, rows: Any, starts: Any, height: int) -> Sparse:
    """From compressed columns, as MATLAB stores them: with spare room after the last entry."""
    starts = starts.astype(np.int64)
    counts = np.diff(starts)
    if (
        not len(starts)
        or starts[0]
        or (counts < 0).any()
        or starts[-1] > min(len(rows), len(values))
    ):
        raise ValueError(f"{name} is damaged: its columns are out of order.")
    rows, columns = rows[: starts[-1]].astype(np.int64), np.repeat(np.arange(len(counts)), counts)
    return checked(name, values[: starts[-1]], rows, columns, (height, len(counts)))


def checked(name: str, values: Any, rows: Any, columns: Any, shape: Any) -> Sparse:
    """From a file's arrays, which may hold anything."""
    shape = _whole(f"{name}'s shape", shape)
    if len(shape) != 2:
        raise ValueError(f"{name}'s shape must be its numbers of rows and columns.")
    rows, columns = _whole(f"{name}'s rows", rows), _whole(f"{name}'s columns", columns)
    try:
        return Sparse(values, rows, columns, shape.tolist())
    except (ValueError, TypeError) as error:
        raise ValueError(f"In {name}, {error}") from None


def _whole(name: str, numbers: Any) -> NDArray[np.int64]:
    numbers = np.asarray(numbers)
    if numbers.ndim != 1 or not ((numbers >= 0) & (numbers < 2**31)).all() or (numbers % 1).any():
        raise ValueError(f"{name} must be a list of whole numbers from 0 to {2**31 - 1:,}.")
    return numbers.astype(np.int64)
