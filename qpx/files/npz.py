"""NumPy's .npz, with one array for each part of a `Problem`. Nothing is ever unpickled."""

import math
import pickletools
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from qpx.files import model
from qpx.files.model import VERSION, VERSION_KEY, Model
from qpx.problem import Problem

# How the pickle of an object array ends when None is its only element.
_NONE_ALONE = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
_PICKLED_NONE_BYTES = 1024
# What zipfile and NumPy's header parser raise for damaged or encrypted data.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError)


def read(file: IO[bytes]) -> Model:
    """One problem or a batch. A pickled None, as qpsolvers writes, is an absent part."""
    try:
        with zipfile.ZipFile(file) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            shapes = {name: _shape(name, archive, entry) for name, entry in entries.items()}
            present = {name: shape for name, shape in shapes.items() if shape is not None}
            model.check_shapes(present)
            if present.pop(VERSION_KEY, None) is not None:
                model.check_version(_array(archive, entries[VERSION_KEY]))
            model.check_keys(present, Problem._fields, required=("P", "q"))
            parts = {name: _array(archive, entries[name]) for name in present}
    except _DAMAGE as error:
        raise ValueError(f"It is cut off, damaged or not an .npz archive: {error}.") from None
    return Model(model.build_problem(parts))


def _shape(name: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> tuple[int, ...] | None:
    """From the header alone; None for an absent part."""
    with archive.open(entry) as stream:
        first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            if shape == () and _is_none(stream.read(_PICKLED_NONE_BYTES)):
                return None
            raise ValueError(
                f"{name} is a pickled object, which is never loaded because it could run code. "
                "Save a dense array of numbers, such as matrix.toarray()."
            )
        if dtype.kind not in "fiub" and name in (*Problem._fields, VERSION_KEY):
            raise ValueError(f"{name} must hold real numbers, got dtype {dtype}.")
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > entry.file_size:
            model.check_shapes({name: shape})
            raise ValueError(f"{name} is cut off: it has too few bytes for its shape {shape}.")
        return shape


def _is_none(pickle: bytes) -> bool:
    """Reads the pickle's opcodes as data, and executes none."""
    try:
        names = [opcode.name for opcode, _, _ in pickletools.genops(pickle)]
    except ValueError:
        return False
    names = [name for name in names if name not in ("BINPUT", "MEMOIZE")]
    return names[-len(_NONE_ALONE) :] == _NONE_ALONE


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    with archive.open(entry) as stream:
        return npy.read_array(stream, allow_pickle=False)


def write(arrays: dict[str, Any], file: IO[bytes]) -> None:
    """The arrays and the format's version."""
    with zipfile.ZipFile(file, "w") as archive:  # np.savez cannot take an array named "file"
        for name, array in {VERSION_KEY: VERSION, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(array), allow_pickle=False)
