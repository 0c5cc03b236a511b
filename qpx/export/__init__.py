"""A solver for one form of problem, as plain C with no Python."""

from qpx.export.problem import export_c
from qpx.export.report import Export

__all__ = ["Export", "export_c"]
