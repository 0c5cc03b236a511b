"""Where a sparse matrix has its entries. A pattern lives on the host and never changes."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int32]
Derived = TypeVar("Derived")

# What has been derived from patterns is kept for this many of them, the latest used. One
# problem has about six. They are known by content, so that a pattern made anew finds its own.
_PATTERNS_KEPT = 96
_ENTRIES_KEPT = 2**22  # and fewer if they have more entries than this between them
_derived: dict[bytes, tuple[int, dict[Hashable, Any]]] = {}
_lock = threading.Lock()


class Pattern:
    """Distinct positions in a matrix of `size`, row by row. Equal if their content is."""

    __slots__ = ("_derived", "columns", "digest", "rows", "size")

    size: tuple[int, int]
    rows: Indices
    columns: Indices
    digest: bytes
    _derived: dict[Hashable, Any]

    def __init__(self, rows: ArrayLike, columns: ArrayLike, size: tuple[int, int]) -> None:
        """From positions that are already distinct and in order; `of_positions` takes any."""
        size = int(size[0]), int(size[1])
        rows, columns = np.asarray(rows), np.asarray(columns)
        if not (np.diff(_places(rows, columns, size)) > 0).all():
            raise ValueError("a pattern's positions must be distinct, and in row-major order")
        frozen = [part.astype(np.int32).tobytes() for part in (rows, columns)]
        digest = hashlib.sha256(b"".join([repr(size).encode(), *frozen])).digest()
        indices = (np.frombuffer(part, np.int32) for part in frozen)
        fields = size, *indices, digest, _store(digest, len(rows))
        for name, value in zip(
            ("size", "rows", "columns", "digest", "_derived"), fields, strict=True
        ):
            object.__setattr__(self, name, value)

    @classmethod
    def of_positions(
        cls, rows: ArrayLike, columns: ArrayLike, size: tuple[int, int]
    ) -> tuple["Pattern", Indices]:
        """The pattern of positions in any order, with repeats; and the entry that each falls on."""
        places = _places(np.asarray(rows), np.asarray(columns), size)
        distinct, entry = np.unique(places, return_inverse=True)
        return cls(*np.divmod(distinct, max(size[1], 1)), size), entry.astype(np.int32)

    @property
    def entries(self) -> int:
        """The number of positions."""
        return len(self.rows)

    def derived(self, make: Callable[..., Derived], *arguments: Hashable) -> Derived:
        """`make(self, *arguments)`, computed once."""
        key = make, *arguments
        if key not in self._derived:
            self._derived[key] = make(self, *arguments)
        return self._derived[key]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Pattern cannot be changed")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.rows, self.columns, self.size)

    def __repr__(self) -> str:
        return f"Pattern(size={self.size}, entries={self.entries})"


class Compressed(NamedTuple):
    """A sparse matrix for each member of a batch."""

    values: Any  # (..., entries), in the pattern's order
    pattern: Pattern


def _places(rows: NDArray[Any], columns: NDArray[Any], size: tuple[int, int]) -> NDArray[np.int64]:
    """Each position as one number. Kernels index without checking, so all is checked here."""
    if rows.ndim != 1 or rows.shape != columns.shape:
        raise ValueError("a pattern's rows and columns must be vectors of one length")
    if max(*size, len(rows)) >= 2**31:
        raise ValueError("a pattern's sizes and its number of entries must be below 2**31")
    for indices, length in zip((rows, columns), size, strict=True):
        if len(indices) and not 0 <= indices.min() <= indices.max() < length:
            raise ValueError(f"a pattern's positions must lie within its size {size}")
    return rows.astype(np.int64) * size[1] + columns.astype(np.int64)


def _store(digest: bytes, entries: int) -> dict[Hashable, Any]:
    """The place for what is derived from a pattern, shared with the equal ones of late."""
    with _lock:
        kept = _derived[digest] = _derived.pop(digest, (entries, {}))
        total = sum(count for count, _ in _derived.values())
        while _derived and (len(_derived) > _PATTERNS_KEPT or total > _ENTRIES_KEPT):
            total -= _derived.pop(next(iter(_derived)))[0]
    return kept[1]
