"""The variables in a .mat file of version 7.3, which is HDF5 with its axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from qpx.files import matrices
from qpx.files.matlab5 import Variables, damage_named
from qpx.files.sizes import Saved

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_OTHER_CLASSES = {"cell": "cell array", "char": "text"}
_damage_named = partial(damage_named, Exception)  # h5py raises many kinds


@contextmanager
def variables(file: IO[bytes]) -> Iterator[Variables]:
    """From the description of each variable alone. They can be loaded while this is open."""
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "MATLAB's format 7.3 needs h5py, the extra 'matlab': pip install h5py. "
            "Or save with the flag -v7."
        ) from None
    try:
        root = h5py.File(file, "r")
    except Exception as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"It is cut off or damaged ({reason}). Save it again with -v7.") from None
    with root:
        yield _members(root)


def _members(group: Any) -> Variables:
    with _damage_named():
        # Names that start with # hold the contents of cells and objects.
        return {name: _variable(name, _inside(group, name)) for name in group if name[0] != "#"}


def _inside(group: Any, name: str) -> Any:
    """HDF5 can refer to other files, which MATLAB never does and which must not be read."""
    import h5py

    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        node = group[name]
        if isinstance(node, h5py.Group) or not (node.external or node.is_virtual):
            return node
    raise ValueError(f"{name} is not stored in the file.")


def _variable(name: str, node: Any) -> Any:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode("latin-1")
    if node.attrs.get("MATLAB_empty"):  # then the data is its size
        return Saved((0, 0), 0, partial(np.zeros, (0, 0)))
    if kind == "struct":
        return partial(_members, node)
    if not kind.startswith(_NUMERIC_CLASSES):
        return _OTHER_CLASSES.get(kind, "MATLAB object")
    is_sparse = "MATLAB_sparse" in node.attrs
    # A sparse matrix with no entries has only jc, the start of each column.
    arrays = {key: _inside(node, key) for key in node} if is_sparse else {"data": node}
    if any(array.dtype.kind not in "fiub" for array in arrays.values()):
        return "complex matrix"
    if not is_sparse:
        return Saved(node.shape[::-1], int(node.size), lambda: _load(node).T)
    shape = int(node.attrs["MATLAB_sparse"]), int(arrays["jc"].size) - 1

    def load() -> Any:
        values, rows, starts = (
            _load(arrays.get(key, np.zeros(0))).ravel() for key in ("data", "ir", "jc")
        )
        return matrices.from_columns(name, values, rows, starts, shape[0])

    return Saved(shape, max(int(array.size) for array in arrays.values()), load)


def _load(dataset: Any) -> Any:
    with _damage_named():
        return dataset[()]
