"""The variables in a .mat file of version 5 to 7, by MathWorks' "MAT-File Format", level 5.

SciPy's reader trusts the type and length in each tag, so that a damaged file crashes the
interpreter, and it unpacks a struct before its size is known.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from qpx.files import matrices
from qpx.files.sizes import Saved, check_numbers

# A real matrix; or what reads a struct's fields; or, for anything else, what it is called.
Variables = dict[str, Saved | Callable[[], "Variables"] | str]

HEADER_BYTES = 128
_TAG_BYTES = 8
_START_BYTES = 4096  # hold a variable's flags, size and name, compressed or not
_BYTES, _MATRIX, _COMPRESSED = 2, 14, 15
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_STRUCT, _SPARSE, _NUMERIC, _OPAQUE = 2, 5, range(6, 16), 17
_OTHER_CLASSES = {1: "cell array", _STRUCT: "struct array", 4: "text"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Elements:
    """Reads tagged elements from bytes, one after the other."""

    def __init__(self, data: bytes | memoryview, order: str) -> None:
        self.data, self.order, self.position = memoryview(data), order, 0

    def next(self) -> tuple[int, memoryview]:
        """An element's type and contents."""
        kind, length = struct.unpack_from(f"{self.order}II", self.data, self.position)
        start = self.position + _TAG_BYTES
        self.position = start + length + -length % _TAG_BYTES
        if kind >> 16:  # up to four bytes are stored inside the tag
            kind, length, start, self.position = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + length > min(self.position, len(self.data)):
            raise EOFError("an element is longer than its variable")
        return kind, self.data[start : start + length]

    def numbers(self) -> Any:
        return self._typed(*self.next())

    def truths(self, *counts: int) -> Any:
        """Logical values, in one of those counts. MATLAB tags its single bytes as doubles."""
        kind, contents = self.next()
        return self._typed(_BYTES if len(contents) in counts else kind, contents) != 0

    def _typed(self, kind: int, contents: memoryview) -> Any:
        if kind not in _DTYPES or len(contents) % np.dtype(_DTYPES[kind]).itemsize:
            raise EOFError("an element's type is wrong")
        return np.frombuffer(contents, self.order + _DTYPES[kind])

    def integers(self) -> Any:
        if (numbers := self.numbers()).dtype.kind == "f" or (numbers < 0).any():
            raise EOFError("a size or an index is not a count")
        return numbers


class _Header(NamedTuple):
    flags: int  # the lowest byte is the class
    room: int  # for the entries of a sparse matrix
    shape: tuple[int, ...]
    name: str


@contextmanager
def damage_named(*kinds: type[Exception]) -> Iterator[None]:
    """Turn these kinds of error into one that says that the file is damaged."""
    try:
        yield
    except kinds as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"It is cut off, damaged or not a MATLAB file: {reason:.200}") from None


_damage_named = partial(damage_named, EOFError, struct.error, zlib.error)


def variables(header: bytes, file: IO[bytes]) -> Variables:
    """From the start of each variable alone."""
    order, found = {b"IM": "<", b"MI": ">"}.get(header[HEADER_BYTES - 2 :], ""), {}
    size, position = file.seek(0, 2), HEADER_BYTES
    with _damage_named():
        if not order:
            raise EOFError("it has no header")
        while file.seek(position) < size:
            kind, length = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
            if kind not in (_MATRIX, _COMPRESSED) or position + _TAG_BYTES + length > size:
                raise EOFError("a variable's type or length is wrong")
            start = file.read(min(length, _START_BYTES))
            contents: Callable[[], Any] = partial(_contents, file, position + _TAG_BYTES, length)
            position += _TAG_BYTES + length
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, _START_BYTES)
                _, length = struct.unpack_from(f"{order}II", start)
                start, contents = start[_TAG_BYTES:], partial(_unpacked, contents, length)
            name, variable = _variable(_Elements(start, order), length, contents)
            if name:  # the data of objects follows the variables, with no name
                found[name] = variable
    return found


def _contents(file: IO[bytes], position: int, length: int) -> bytes:
    file.seek(position)
    return file.read(length)


def _unpacked(packed: Callable[[], bytes], length: int) -> memoryview:
    stream = zlib.decompressobj()
    data = stream.decompress(packed(), _TAG_BYTES + length + 1)
    if not stream.eof:  # only its end has the checksum
        raise EOFError("a compressed variable has the wrong length")
    return memoryview(data)[_TAG_BYTES:]


def _header(elements: _Elements) -> _Header:
    if len(first := elements.integers()) != 2:
        raise EOFError("a variable's flags are wrong")
    flags, room = map(int, first)
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, elements.integers()))
    return _Header(flags, room, shape, str(elements.next()[1], "latin-1"))


def _variable(
    start: _Elements, length: int, contents: Callable[[], Any], name: str = ""
) -> tuple[str, Any]:
    """Its name, and its entry in `Variables`. `contents` gives all its `length` bytes."""
    header = _header(start)
    header, kind = header._replace(name=name or header.name), header.flags & 0xFF
    numbers = header.room + sum(header.shape[1:]) if kind == _SPARSE else math.prod(header.shape)
    numbers = max(numbers, length // 16) if numbers else 0  # the header may understate it

    def load(reader: Callable[[_Header, _Elements], Any]) -> Any:
        check_numbers(length // 8, header.name, header.shape)
        with _damage_named():
            elements = _Elements(contents(), start.order)
            _header(elements)
            return reader(header, elements)

    if kind == _STRUCT and header.shape == (1, 1):
        return header.name, partial(load, _fields)
    if header.flags & _COMPLEX_FLAG:
        return header.name, "complex matrix"
    if kind == _SPARSE or kind in _NUMERIC:
        reader = _sparse if kind == _SPARSE else _dense
        return header.name, Saved(header.shape, numbers, partial(load, reader))
    return header.name, _OTHER_CLASSES.get(kind, "MATLAB object")


def _dense(header: _Header, elements: _Elements) -> Any:
    if len(values := elements.numbers()) != math.prod(header.shape):
        raise EOFError(f"{header.name} has the wrong number of entries")
    return values.reshape(header.shape, order="F")


def _sparse(header: _Header, elements: _Elements) -> Any:
    rows, starts = elements.integers(), elements.integers()
    if len(starts) != header.shape[1] + 1:
        raise EOFError(f"{header.name} has the wrong number of columns")
    is_logical = header.flags & _LOGICAL_FLAG
    values = elements.truths(len(rows), starts[-1]) if is_logical else elements.numbers()
    return matrices.from_columns(header.name, values, rows, starts, header.shape[0])


def _fields(header: _Header, elements: _Elements) -> Variables:
    width, names = max(int(elements.integers().sum()), 1), bytes(elements.next()[1])
    found: Variables = {}
    for start in range(0, len(names), width):
        name = names[start : start + width].partition(b"\0")[0].decode("latin-1")
        if contents := elements.next()[1]:
            field = _Elements(contents, elements.order)
            found[name] = _variable(field, len(contents), contents.toreadonly, name)[1]
        else:
            found[name] = Saved((0, 0), 0, partial(np.zeros, (0, 0)))
    return found
