"""Problems in files. The ending of a file's name chooses its format."""

import os
import warnings
from pathlib import Path

from qpx.files import highs, json_format, matlab, mps_writer, npz, storage
from qpx.files.model import Model, host_parts
from qpx.problem import Problem, as_problem

__all__ = ["Model", "read", "read_model", "write"]

_READERS = {
    ".qps": highs.read_mps,
    ".mps": highs.read_mps,
    ".lp": highs.read_lp,
    ".mat": matlab.read,
    ".npz": npz.read,
    ".json": json_format.read,
}
_WRITERS = {
    ".npz": npz.write,
    ".json": json_format.write,
    ".qps": mps_writer.write,
    ".mps": mps_writer.write,
}


def read(path: str | os.PathLike[str]) -> Problem:
    """The problem in a .qps, .mps, .lp, .mat, .npz or .json file, which may be gzipped.

    The parts are NumPy arrays. A maximisation comes back as the minimisation of its negative;
    `qpx.files.read_model` gives the sense and the names too. A file that cannot be opened raises
    OSError, and one that holds no valid problem ValueError, naming the file and the cause.

    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "batch.npz")
    >>> write(Problem([[2.0]], [[1.0], [3.0]], lb=0), path)
    >>> read(path)
    Problem(P=(1, 1), q=(2, 1), lb=(1,))
    """
    return _read(Path(path)).problem


def read_model(path: str | os.PathLike[str]) -> Model:
    """As `read`, with the file's names and its sense.

    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "farm.lp")
    >>> _ = path.write_text("Maximize\\n 3 oats\\nSubject To\\n land: oats <= 4\\nEnd\\n")
    >>> model = read_model(path)
    >>> model.variables, model.inequalities, model.maximise, model.problem.q
    (('oats',), ('land',), True, array([-3.]))
    """
    return _read(Path(path))


def _read(path: Path) -> Model:
    try:
        with storage.opened(path) as file:
            reader = _READERS.get(storage.ending(path))
            if reader is None:
                raise ValueError(f"The name must end in one of {', '.join(_READERS)} (and .gz).")
            model = reader(file)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for remark in model.remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    return model


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem as .npz, .json or .qps (also .mps), gzipped if the name ends in .gz.

    QPS holds one problem, the others a batch too. The file appears whole or not at all.

    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "problem.json")
    >>> write(Problem([[2.0]], [1.0]), path)
    >>> print(path.read_text(), end="")
    {
      "format_version": 1,
      "P": [[2.0]],
      "q": [1.0]
    }
    """
    parts, path = host_parts(as_problem(problem)), Path(path)
    try:
        writer = _WRITERS.get(storage.ending(path))
        if writer is None:
            raise ValueError(f"The name must end in one of {', '.join(_WRITERS)} (and .gz).")
        with storage.replacing(path) as file:
            writer(parts, file)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
