"""Sparse matrices whose members share a pattern: products, and the quasi-definite LDL'."""

from qpx_backends.sparse.operations import SparseOperations, operations
from qpx_backends.sparse.pattern import Compressed, Pattern
from qpx_backends.sparse.system import System

__all__ = ["Compressed", "Pattern", "SparseOperations", "System", "operations"]
