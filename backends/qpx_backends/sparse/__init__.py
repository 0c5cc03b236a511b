"""Sparse matrices whose members share a pattern: products, and the quasi-definite LDL'.

pattern, kkt        the pattern of one matrix, and of the blocks of a matrix to be factored
cache               what has been derived from a pattern, kept under its content
ordering, symbolic  a fill-reducing order; the elimination tree and the factor's pattern
compiled            the library of their routines in C
interface           the operations; `operations(backend)` gives one of the two below
operations          in a kernel: calls of products.h and ldl.h, whose table `supernodes` makes
arrays, libraries   on the array path: gathers and scatter-adds, which `levels` schedules
"""

from qpx_backends.sparse.interface import SparseOperations
from qpx_backends.sparse.kkt import KKTPattern
from qpx_backends.sparse.operations import operations
from qpx_backends.sparse.pattern import Compressed, Pattern

__all__ = ["Compressed", "KKTPattern", "Pattern", "SparseOperations", "operations"]
