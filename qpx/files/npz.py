"""NumPy's .npz, with an array for each part, or four if it is sparse. Nothing is ever unpickled."""

import math
import pickletools
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from qpx.files import layouts, matrices
from qpx.files.model import Model
from qpx.files.sizes import Saved, check_numbers, load_all
from qpx.files.versions import SPARSE_FIELDS, VERSION_KEY, check_version, sparse_fields, version_for
from qpx.inputs import Sparse

# How the pickle of an object array ends when None is its only element.
_NONE_ALONE = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_PICKLED_NONE_BYTES = 1024
# What zipfile and NumPy's header parser raise for damaged or encrypted data.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError)


def read(file: IO[bytes]) -> Model:
    """One problem or a batch. A pickled None, as qpsolvers writes, is an absent part."""
    try:
        with zipfile.ZipFile(file) as archive:
            saved = dict(_contents(archive))
            if VERSION_KEY in saved:
                check_version(*load_all({VERSION_KEY: saved.pop(VERSION_KEY)}).values())
            layout = layouts.identify({_owner(key) for key in saved})
            arrays = load_all({k: v for k, v in saved.items() if _owner(k) in layout.parts})
    except _DAMAGE as error:
        raise ValueError(f"It is cut off, damaged or not an .npz archive: {error}.") from None
    parts = {name: _part(name, arrays) for name in map(_owner, arrays)}
    return Model(layouts.problem(layout, parts))


def _owner(key: str) -> str:
    """P for P itself, and for P.values and the other arrays of a sparse P."""
    name, _, field = key.rpartition(".")
    return name if field in SPARSE_FIELDS and name else key


def _part(name: str, arrays: dict[str, Any]) -> Any:
    keys = [f"{name}.{field}" for field in SPARSE_FIELDS]
    if {key for key in arrays if _owner(key) == name} == set(keys):
        return matrices.checked(name, *(arrays[key] for key in keys))
    if arrays.keys() & keys:
        raise ValueError(f"{name} must be one array, or the arrays {', '.join(keys)}.")
    return arrays[name]


def _contents(archive: zipfile.ZipFile) -> Iterator[tuple[str, Saved]]:
    """The arrays that are present, from their headers alone."""
    for entry in archive.infolist():
        name = entry.filename.removesuffix(".npy")
        with archive.open(entry) as stream:
            first = npy.read_magic(stream) == (1, 0)
            header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, _, dtype = header(stream)
            if dtype.hasobject and shape == () and _is_none(stream.read(_PICKLED_NONE_BYTES)):
                continue
        if dtype.hasobject:
            raise ValueError(
                f"{name:.40} is a pickled object, which is never loaded because it could run code. "
                "If it is a sparse matrix, save the problem with qpx.write(qpx.Problem(P, q, G, h, "
                "A, b, lb, ub, sparse=True), path), or save matrix.toarray() in its place."
            )
        numbers = math.prod(shape)
        if min(shape, default=0) < 0 or numbers * dtype.itemsize > entry.file_size:
            check_numbers(numbers, name, shape)
            raise ValueError(f"{name:.40} is cut off: it has too few bytes for its shape {shape}.")
        yield name, Saved(shape, numbers, partial(_array, archive, entry, name, dtype))


def _is_none(pickle: bytes) -> bool:
    """Reads the pickle's opcodes as data, and executes none."""
    try:
        names = [opcode.name for opcode, _, _ in pickletools.genops(pickle)]
    except ValueError:
        return False
    names = [name for name in names if name not in ("BINPUT", "MEMOIZE")]
    return names[-len(_NONE_ALONE) :] == _NONE_ALONE


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str, dtype: Any) -> Any:
    if dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, got dtype {dtype}.")
    with archive.open(entry) as stream:
        return npy.read_array(stream, allow_pickle=False)


def write(parts: dict[str, Any], file: IO[bytes]) -> None:
    """Arrays and sparse matrices, and the format's version."""
    arrays: dict[str, Any] = {VERSION_KEY: version_for(parts)}
    for name, part in parts.items():
        if isinstance(part, Sparse):
            arrays |= {f"{name}.{key}": array for key, array in sparse_fields(part).items()}
        else:
            arrays[name] = part
    with zipfile.ZipFile(file, "w") as archive:  # np.savez cannot take an array named "file"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(array), allow_pickle=False)
