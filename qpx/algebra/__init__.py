"""The form that methods work on. Only this folder knows how a matrix is stored."""

from qpx.algebra import sparse  # noqa: F401  (it registers its format)
