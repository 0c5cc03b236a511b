"""Orders of elimination that keep a factor sparse. Both come from libraries."""

import ctypes
import math
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.sparse.pattern import Integers, starts_of


class Graph(NamedTuple):
    """The entries of a symmetric matrix off its diagonal, in both triangles."""

    start: Integers  # where each vertex's neighbours begin, and their end
    neighbours: Integers

    @property
    def n(self) -> int:
        """The number of vertices."""
        return len(self.start) - 1


def minimum_degree(graph: Graph) -> Integers:
    """Amestoy, Davis and Duff's approximate minimum degree order, which puts dense rows last."""
    order = np.arange(graph.n, dtype=np.int64)
    if not len(graph.neighbours):
        return order
    if (routine := _amd()) is None:
        return nested_dissection(graph)
    if routine(graph.n, *(part.ctypes.data for part in (*graph, order)), None, None) < 0:
        raise MemoryError("There is no memory to order the sparse matrix.")
    return order


@cache
def _amd() -> Any:
    """AMD's C routine, from the copy that qdldl ships; None where that does not export it.

    qdldl's own interface shows the order only after a factorisation, which may be just what is
    too large to attempt.
    """
    library = find_spec("qdldl")
    routine = getattr(ctypes.CDLL(library.origin), "amd_l_order", None) if library else None
    if routine is not None:
        routine.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 5]
    return routine


def nested_dissection(graph: Graph) -> Integers:
    """METIS's order. It is slower to find, but has a low tree and suits large meshes."""
    import pymetis

    degrees = np.diff(graph.start)
    dense = degrees > max(16, 10 * math.sqrt(graph.n))  # AMD's rule
    owners = np.repeat(np.arange(graph.n), degrees)
    kept = ~dense[owners] & ~dense[graph.neighbours]
    owners, neighbours = owners[kept], graph.neighbours[kept]
    linked = np.bincount(owners, minlength=graph.n) > 0  # METIS is slow on lone vertices
    inner, number = np.flatnonzero(linked), np.cumsum(linked) - 1
    if len(inner):
        adjacency = pymetis.CSRAdjacency(starts_of(number[owners], len(inner)), number[neighbours])
        inner = inner[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    return np.concatenate([np.flatnonzero(~linked & ~dense), inner, np.flatnonzero(dense)])
