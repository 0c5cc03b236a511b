"""Launch kernels on NumPy arrays."""

import ctypes
import math
from typing import Any

import numpy as np

from qpx_backends.fused import kernels
from qpx_backends.fused.source import Signature
from qpx_backends.program import batch_shape
from qpx_backends.progress import spans
from qpx_backends.tree import leaves, rebuild

# One call's share of a long batch, in input entries to the power 1.5, which tracks the work.
# Between calls Python can draw progress and see Ctrl-C.
_WORK_PER_CALL = 2**31


class Launch:
    """A program's kernels, ready for inputs of one set of shapes. Calls may overlap."""

    def __init__(self, signature: Signature, inputs: Any, rank: int) -> None:
        self._signature, self._rank, self._batch = signature, rank, batch_shape(inputs, rank)
        self._count = math.prod(self._batch)
        self._layout = signature.program.layout(signature.inputs)
        dtypes = {"real": signature.precision, "int": "int32", "bool": "bool"}
        self._outputs = [
            ((*self._batch, *output.shape), np.dtype(dtypes[output.kind]))
            for output in leaves(self._layout)
        ]
        self._span = 256 * max(1, int(_WORK_PER_CALL / (signature.entries + 100) ** 1.5) // 256)
        self._first = kernels.library(signature, 0).qpx_run

    def __call__(self, inputs: Any) -> Any:
        rank = self._rank
        given = [_with_dense_members(leaf, rank) for leaf in leaves(inputs)]
        results = [np.empty(shape, dtype) for shape, dtype in self._outputs]
        outputs = rebuild(self._layout, results)
        addresses = [array.ctypes.data for array in (*given, *results)]
        numbers = [rank, *self._batch]
        for array in given:
            numbers += [array.strides[axis] * (array.shape[axis] > 1) for axis in range(rank)]
        arrays = (ctypes.c_void_p * len(addresses))(*addresses)
        geometry = (ctypes.c_int64 * len(numbers))(*numbers)
        for first, last in spans(self._count, self._span):
            failed = self._first(arrays, geometry, first, last)
            for stage in range(1, len(self._signature.program.stages)):
                # A later stage is compiled only once some member needs it.
                if not failed and outputs.pending.reshape(-1)[first:last].any():
                    run = kernels.library(self._signature, stage).qpx_run
                    failed = run(arrays, geometry, first, last)
            if failed:
                raise MemoryError("There is no memory for the kernel's workspace.")
        return outputs


def _with_dense_members(array: Any, rank: int) -> Any:
    """The kernel follows any strides between members, but none within one."""
    flags = array.flags
    if flags.aligned and (flags.c_contiguous or array[(*[0] * rank, ...)].flags.c_contiguous):
        return array
    return np.array(array, order="C")
