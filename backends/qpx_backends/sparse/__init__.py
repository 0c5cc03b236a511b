"""Sparse matrices whose members share a pattern: products, and the quasi-definite LDL'."""

from qpx_backends.sparse.pattern import Compressed, Pattern

__all__ = ["Compressed", "Pattern"]
