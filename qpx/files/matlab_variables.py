"""The matrices in a .mat file, loaded by SciPy once it is safe to."""

import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import IO, Any

_NUMERIC_CLASSES = ("double", "single", "sparse", "logical", "int", "uint")
# From MathWorks' "MAT-File Format", level 5.
_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _COMPLEX_FLAG = 5, 0x800

Shapes = dict[str, tuple[int, ...]]


def shapes(file: IO[bytes], ignored: Collection[str]) -> Shapes:
    """The size of each variable, from its header alone."""
    from scipy.io import whosmat  # slow to import

    with _damage_named():
        listing = [entry for entry in whosmat(file) if entry[0] not in ignored]
    for name, shape, kind in listing:
        if not kind.startswith(_NUMERIC_CLASSES) or len(shape) != 2:
            raise ValueError(f"{name} must be a matrix or a vector, got a {kind} of size {shape}.")
    return {name: tuple(map(int, shape)) for name, shape, _ in listing}


def load(file: IO[bytes], wanted: Shapes) -> dict[str, Any]:
    """Those variables as dense arrays."""
    from scipy.io import loadmat, matlab, whosmat

    with _damage_named():
        if matlab.matfile_version(file)[0] == 1:
            _check_elements(file, [wanted.get(name) for name, _, _ in whosmat(file)])
        saved = loadmat(file, variable_names=list(wanted), spmatrix=False)
        return {name: _dense(saved[name]) for name in wanted}


def _dense(value: Any) -> Any:
    if not hasattr(value, "toarray"):
        return value
    value = value.tocsc()
    # toarray trusts the indices, and check_format passes any if the last column ends at 0.
    value.check_format()
    if (value.indptr[1:] < value.indptr[:-1]).any():
        raise ValueError("a sparse matrix's columns are out of order.")
    return value.toarray()


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            yield
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 is not supported. Save with the flag -v7.") from None
    except Exception as error:  # SciPy's reader raises a dozen kinds for damaged data
        reason = " ".join(str(error).split())
        raise ValueError(f"It is cut off, damaged or not a MATLAB file: {reason}") from None


def _check_elements(file: IO[bytes], sizes: list[tuple[int, ...] | None]) -> None:
    """SciPy trusts the type and length in each tag, and a wrong type crashes the interpreter."""
    file.seek(0)
    tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
    for shape in sizes:
        kind, length = tag.unpack(file.read(tag.size))
        if shape is None:
            file.seek(length, 1)
            continue
        body = file.read(length)
        if kind == _COMPRESSED:
            most = 24 * math.prod(shape) + 2**20  # a sparse complex entry, and the headers
            body = zlib.decompressobj().decompress(body, most)[tag.size :]
        _check_matrix(body, tag)


def _check_matrix(body: bytes, tag: struct.Struct) -> None:
    """Flags, size and name, then two arrays of indices if sparse, then one or two of values."""
    flags, _ = tag.unpack_from(body, tag.size)
    arrays = (3 if flags & 0xFF == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX_FLAG)
    position = 2 * tag.size
    for element in range(2 + arrays):
        kind, length = tag.unpack_from(body, position)
        if kind >> 16:  # up to four bytes are stored inside the tag
            kind, length = kind & 0xFFFF, 0
        position += tag.size + length
        if position > len(body) or (element >= 2 and kind not in _NUMBER_TYPES):
            raise ValueError("a variable's type or length is wrong.")
        position += -length % tag.size
