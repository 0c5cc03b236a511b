"""From what people pass to arrays of checked shapes, placed on one backend and device."""

from qpx.inputs.shapes import (
    CORE_RANK,
    MOST_ENTRIES,
    as_arrays,
    as_vector,
    batch_shape,
    check_size,
    normalise,
)

__all__ = [
    "CORE_RANK",
    "MOST_ENTRIES",
    "as_arrays",
    "as_vector",
    "batch_shape",
    "check_size",
    "normalise",
]
