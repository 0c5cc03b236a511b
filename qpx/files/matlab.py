"""MATLAB's .mat: a problem's arrays as separate variables, or as the fields of one struct."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from qpx import inputs
from qpx.files import layouts, matlab5, matlab73, matrices
from qpx.files.limits import with_infinities
from qpx.files.matlab5 import Variables
from qpx.files.model import Model
from qpx.files.sizes import Saved, check_numbers, load_all
from qpx.inputs import Sparse
from qpx.inputs.arrays import NO_LIMIT

_OCTAVE_STARTS = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF")


def read(file: IO[bytes]) -> Model:
    """One problem. Matrices may be sparse, vectors rows or columns, and [] is an absent part."""
    with _variables(file) as variables:
        saved = _problem_variables(variables)
        layout = layouts.identify(saved)
        arrays = load_all({k: _numeric(k, v) for k, v in saved.items() if k in layout.parts})
    arrays = {name: _part(name, layout.parts[name], array) for name, array in arrays.items()}
    P, q = list(layout.parts)[:2]
    if q not in arrays:
        raise ValueError(f"{q} is missing.")
    arrays = {name: array for name, array in arrays.items() if 0 not in array.shape}
    if P not in arrays and q in arrays:  # a linear program
        arrays[P] = matrices.zeros(arrays[q].size, arrays[q].size)
    elif q not in arrays and P in arrays:
        arrays[q] = np.zeros(arrays[P].shape[1])
    return Model(layouts.problem(layout, arrays))


@contextmanager
def _variables(file: IO[bytes]) -> Iterator[Variables]:
    header = file.read(matlab5.HEADER_BYTES)
    if header.startswith(_OCTAVE_STARTS):
        kind = "text" if header.startswith(b"#") else "binary or HDF5"
        raise ValueError(f"This is Octave's {kind} format. Save it again with: save -v7 FILE.mat")
    if header.endswith((b"\0\2IM", b"\2\0MI")):
        with matlab73.variables(file) as variables:
            yield variables
    elif 0 in header[:4]:  # later formats start with text
        yield _version4(file)
    else:
        yield matlab5.variables(header, file)


def _version4(file: IO[bytes]) -> Variables:
    """It has no compression, so its arrays are no larger than the file."""
    from scipy.io import loadmat  # slow to import

    def converted(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value
        return matrices.checked(name, value.data, value.row, value.col, value.shape)

    file.seek(0)
    with matlab5.damage_named(Exception), warnings.catch_warnings(action="error"):
        loaded = loadmat(file, spmatrix=False)  # it raises a dozen kinds for damaged data
    return {k: Saved(v.shape, v.size, partial(converted, k, v)) for k, v in loaded.items()}


def _problem_variables(variables: Variables) -> Variables:
    """The fields of the file's struct if it has nothing else, as quadprog takes them."""
    structs = {name: value for name, value in variables.items() if callable(value)}
    if len(structs) == 1 and variables.keys() - layouts.QUADPROG.unused == structs.keys():
        variables = structs.popitem()[1]()
    if (intcon := variables.pop("intcon", None)) and _numeric("intcon", intcon).numbers:
        raise ValueError("intcon marks integer variables, which are not supported.")
    return variables


def _numeric(name: str, value: Any) -> Saved:
    if isinstance(value, Saved) and len(value.shape) == 2:
        return value
    kind = "struct" if callable(value) else value
    found = f"an array of size {value.shape}" if isinstance(value, Saved) else f"a {kind}"
    raise ValueError(f"{name} must be a matrix or a vector of real numbers, got {found}.")


def _part(name: str, part: str, value: Any) -> Any:
    numbers = value.values if isinstance(value, Sparse) else value
    if numbers.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers.")
    numbers = numbers.astype(float)  # MATLAB stores whole numbers in the smallest type that fits
    value = value.with_values(numbers) if isinstance(value, Sparse) else numbers
    if inputs.CORE_RANK[part] == 2:
        return value
    if min(value.shape) > 1 or (part == "offset" and max(value.shape) > 1):
        raise ValueError(f"A .mat file holds one problem, but {name} has size {value.shape}.")
    check_numbers(math.prod(value.shape), name, value.shape)
    vector = matrices.as_dense(value).squeeze()
    return with_infinities(vector) if part in NO_LIMIT else vector
