"""SciPy's BLAS and LAPACK, one member at a time, for matrices that NumPy would copy about.

SciPy has a BLAS of its own, whose threads would fight NumPy's for the cores. So every product that
is large enough for threads comes here. A row-major matrix is passed as its transpose.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from qpx_backends.array import Native


def _each(function: Callable[..., Native], *arrays: Native) -> Native:
    count = max(map(len, arrays))
    results = [function(*(array[k % len(array)] for array in arrays)) for k in range(count)]
    return results[0][None] if count == 1 else np.array(results)


def _routine(library: Any, name: str, like: Native) -> Any:
    return getattr(library, ("d" if like.itemsize == 8 else "s") + name)


def matvec(matrix: Native, vector: Native) -> Native:
    """`Operations.matvec`."""
    gemv, by_rows = _routine(blas, "gemv", matrix), matrix.strides[-1] == matrix.itemsize
    return _each(lambda M, v: gemv(1.0, M.T if by_rows else M, v, trans=by_rows), matrix, vector)


def gram(scaled: Native) -> Native:
    """The lower triangle of M'M."""
    syrk = _routine(blas, "syrk", scaled)
    return _each(lambda M: syrk(1.0, M.T).T, scaled)


def factor_in_place(matrix: Native) -> Native:
    """Overwrite each row-major member with its Cholesky factor. Returns whether it has one."""
    potrf = _routine(lapack, "potrf", matrix)
    return np.array([potrf(member.T, overwrite_a=True)[1] == 0 for member in matrix])


def solve_triangular(lower: Native, vector: Native, transpose: bool) -> Native:
    """`Operations.solve_triangular`."""
    trsv = _routine(blas, "trsv", lower)
    return _each(lambda L, v: trsv(L.T, v, trans=not transpose), lower, vector)
