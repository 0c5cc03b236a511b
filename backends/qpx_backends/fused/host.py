"""Launch kernels on NumPy arrays. A control loop pays for every line of `__call__`."""

import ctypes
import math
import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from qpx_backends.fused import kernels
from qpx_backends.fused.source import Signature
from qpx_backends.program import batch_shape
from qpx_backends.progress import spans
from qpx_backends.tree import builder, leaves

# One call's share of a long batch, in input entries to the power 1.5, which tracks the work.
# Between calls Python can draw progress and see Ctrl-C.
_WORK_PER_CALL = 2**29
_ALIGNMENT = 64
_FINISHED, _OUT_OF_MEMORY = 0, -1  # otherwise a kernel has left some members pending


def _address(writable: Any) -> int:
    """Quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(writable))


class Launch:
    """A program's kernels, ready for inputs of one set of shapes. Calls may overlap."""

    def __init__(self, signature: Signature, inputs: Any, rank: int, *, every_stage: bool) -> None:
        self._signature, self._rank, batch = signature, rank, batch_shape(inputs, rank)
        self._count = math.prod(batch)
        self._span = 256 * max(1, int(_WORK_PER_CALL / (signature.entries + 100) ** 1.5) // 256)
        # A later stage waits until some member needs it, unless a control loop would stall then.
        first = kernels.libraries(signature)[0] if every_stage else kernels.library(signature, 0)
        self._first_stage = first.qpx_run

        # The results are views of one allocation.
        layout = signature.program.layout(signature.inputs)
        names = {"real": signature.precision, "int": "int32", "bool": "bool"}
        fields = [((*batch, *out.shape), np.dtype(names[out.kind])) for out in leaves(layout)]
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in fields]
        *self._offsets, self._bytes = accumulate(
            (size + -size % _ALIGNMENT for size in sizes), initial=0
        )
        self._fields = [(*field, at) for field, at in zip(fields, self._offsets, strict=True)]
        self._build = builder(layout)

        self._seen = [self._describe(leaf) for leaf in leaves(inputs)]
        self._shape = (rank, *batch)
        numbers = len(fields) + len(self._seen) * (1 + rank) + len(self._shape)
        self._pack = struct.Struct(f"{numbers}q").pack

    def _describe(self, array: Any) -> tuple[Any, int, Sequence[int]]:
        """The array, its address and its batch strides. Within a member a kernel follows none."""
        rank = self._rank
        if not (rank == 0 and array.flags.carray and array.size):
            if not (array.flags.aligned and array[(*[0] * rank, ...)].flags.c_contiguous):
                array = np.array(array, order="C")
            strides = [array.strides[axis] * (array.shape[axis] > 1) for axis in range(rank)]
            return array, array.ctypes.data, strides
        return array, _address(array), ()

    def __call__(self, arrays: list[Any]) -> Any:
        given = [
            seen if array is seen[0] else self._describe(array)
            for array, seen in zip(arrays, self._seen, strict=True)
        ]
        block = np.empty(self._bytes, np.uint8)
        start = _address(block)
        table = self._pack(
            *[address for _, address, _ in given],
            *[start + offset for offset in self._offsets],
            *self._shape,
            *[stride for _, _, strides in given for stride in strides],
        )
        if self._count <= self._span:
            self._run(table, 0, self._count)
        else:
            for first, last in spans(self._count, self._span):
                self._run(table, first, last)
        view = np.ndarray
        return self._build([view(shape, dtype, block, at) for shape, dtype, at in self._fields])

    def _run(self, table: bytes, first: int, last: int) -> None:
        outcome, stage = self._first_stage(table, first, last), 1
        while outcome != _FINISHED:
            if outcome == _OUT_OF_MEMORY:
                raise MemoryError("There is no memory for the kernel's workspace.")
            outcome = kernels.library(self._signature, stage).qpx_run(table, first, last)
            stage += 1
