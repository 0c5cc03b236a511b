"""From what people pass to arrays of checked shapes, placed on one backend and device."""

from qpx.inputs.arrays import MOST_ENTRIES, check_size
from qpx.inputs.shapes import CORE_RANK, as_arrays, as_vector, batch_shape, normalise
from qpx.inputs.sparse import Sparse

__all__ = [
    "CORE_RANK",
    "MOST_ENTRIES",
    "Sparse",
    "as_arrays",
    "as_vector",
    "batch_shape",
    "check_size",
    "normalise",
]
