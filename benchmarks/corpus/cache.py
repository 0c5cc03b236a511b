"""Named tuples of arrays, kept on disk for as long as the code that made them is unchanged."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

HERE = Path(__file__).parent
Record = TypeVar("Record", bound=tuple)


def cached(
    record: type[Record], name: str, sources: tuple[str, ...], make: Callable[[], Record]
) -> Record:
    """`sources` are the files of this package on which the result depends."""
    folder = Path(os.environ.get("QPX_CORPUS_CACHE", HERE.parents[1] / "build" / "corpus"))
    path = folder / f"{name}-{_digest(sources)}.npz"
    if not path.exists():
        _save(path, make())
    with np.load(path, allow_pickle=False) as file:
        return record(*(_field(file, field) for field in record._fields))


@cache
def _digest(sources: tuple[str, ...]) -> str:
    versions = " ".join(map(version, ("cvxpy", "numpy", "scipy"))).encode()
    text = b"".join((HERE / source).read_bytes() for source in sources)
    return hashlib.sha256(versions + text).hexdigest()[:12]


def _save(path: Path, record: Any) -> None:
    arrays = {}
    for name, value in record._asdict().items():
        if sp.issparse(value):
            pieces = ("data", "indices", "indptr", "shape")
            arrays |= {f"{name}.{piece}": getattr(value, piece) for piece in pieces}
        else:
            arrays[name] = value
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        np.savez(file, allow_pickle=False, **arrays)
    os.replace(file.name, path)


def _field(file: Any, name: str) -> Any:
    if name in file:
        return file[name][()]
    pieces = tuple(file[f"{name}.{piece}"] for piece in ("data", "indices", "indptr"))
    return sp.csr_array(pieces, shape=tuple(file[f"{name}.shape"]))
