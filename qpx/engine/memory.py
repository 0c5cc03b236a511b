"""Refusing at once a dense problem that would run out of memory after minutes of work."""

from qpx.inputs.data import Data
from qpx.methods import Method
from qpx_backends.memory import room_on_host
from qpx_backends.placement import Placement

# The copies of a dense P, and of dense rows, that a solve holds at its peak, as measured. The
# active-set method may do without those of the rows.
_COPIES_OF_P, _COPIES_OF_ROWS = 4, 3
_FEW_BYTES = 2**26  # a solve that needs fewer fails soon enough by itself


def require_memory(method: Method, data: Data, where: Placement) -> None:
    """Raise MemoryError if one member cannot fit, with `method` as the first to run."""
    if data.is_sparse or not where.backend.is_on_host(data.q):
        return
    n, rows = data.q.shape[-1], sum(data.sizes[:2])
    entries = n * (_COPIES_OF_P * n + _COPIES_OF_ROWS * rows * (method.curvature != "definite"))
    if (needed := entries * (8 if where.precision == "float64" else 4)) < _FEW_BYTES:
        return
    room, limit = room_on_host()
    if needed > room:
        raise MemoryError(
            f"A dense problem with {n:,} variables and {rows:,} rows needs about "
            f"{needed / 2**30:.2f} GiB more to solve, and {limit} leaves this process "
            f"{max(room, 0) / 2**30:.2f} GiB. Allow more memory, or pass sparse matrices if "
            "they are mostly zeros."
        )
