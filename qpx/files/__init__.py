"""Problems in files. The ending of a file's name chooses its format."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from qpx.files import json_format, lp, matlab, mps, mps_writer, npz, streams
from qpx.files.model import Model, host_parts, in_form
from qpx.inputs.hints import optional_bool
from qpx.problem import Problem, as_problem

__all__ = ["Model", "read", "read_model", "write"]

_READERS = {
    ".qps": mps.read,
    ".mps": mps.read,
    ".lp": lp.read,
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
_PACKED = f"(and then {', '.join(streams.COMPRESSIONS)} if it is compressed)"


def read(path: str | os.PathLike[str], *, sparse: bool | None = None) -> Problem:
    """The problem in a .qps, .mps, .lp, .mat, .npz or .json file, which may be compressed.

    The parts are NumPy arrays. P, G and A are each a `Sparse` if `sparse` is True, or if they are
    too large to be dense, which `sparse=False` refuses. A maximisation comes back as the
    minimisation of its negative; `qpx.files.read_model` gives the sense and the names too. A file
    that cannot be opened raises OSError, and one that holds no valid problem ValueError, naming
    the file and the cause.

    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "batch.npz")
    >>> write(Problem([[2.0]], [[1.0], [3.0]], lb=0), path)
    >>> read(path)
    Problem(P=(1, 1), q=(2, 1), lb=(1,))
    """
    return read_in_form(Path(path), _form(sparse)).problem


def read_model(path: str | os.PathLike[str], *, sparse: bool | None = None) -> Model:
    """As `read`, with the file's names and its sense.

    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "farm.lp")
    >>> _ = path.write_text("Maximize\\n 3 oats\\nSubject To\\n land: oats <= 4\\nEnd\\n")
    >>> model = read_model(path)
    >>> model.variables, model.inequalities, model.maximise, model.problem.q
    (('oats',), ('land',), True, array([-3.]))
    """
    return read_in_form(Path(path), _form(sparse))


def _form(sparse: bool | None) -> Callable[[Problem], Problem]:
    return partial(in_form, sparse=optional_bool("sparse", sparse))


def read_in_form(path: Path, form: Callable[[Problem], Problem]) -> Model:
    """For qpx's own use. `form` converts the problem from the storage that its file has."""
    try:
        with streams.opened(path) as file, np.errstate(all="ignore"):  # a file may hold any value
            reader = _READERS.get(streams.ending(path))
            if reader is None:
                raise ValueError(f"The name must end in one of {', '.join(_READERS)} {_PACKED}.")
            model = reader(file)
        model = model._replace(problem=form(model.problem))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for remark in model.remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    return model


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem as .npz, .json or .qps (also .mps), compressed if .gz, .bz2 or .xz follows.

    QPS holds one problem, the others a batch too. Sparse matrices are written sparsely. The file
    appears whole or not at all.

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
        writer = _WRITERS.get(streams.ending(path))
        if writer is None:
            raise ValueError(f"The name must end in one of {', '.join(_WRITERS)} {_PACKED}.")
        with streams.replacing(path) as file:
            writer(parts, file)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
