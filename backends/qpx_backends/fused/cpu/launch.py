"""Launch kernels on NumPy arrays. A control loop pays for every line of `Launch.__call__`."""

import ctypes
import math
import struct
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.source import Signature
from qpx_backends.program import Output, Shape
from qpx_backends.progress import spans
from qpx_backends.tree import builder, leaves, rebuild

# One call's share of a long batch, in input entries to the power 1.5, which tracks the work.
# Between calls Python can draw progress and see Ctrl-C.
_WORK_PER_CALL = 2**29
_FINISHED, _OUT_OF_MEMORY = 0, -1  # otherwise a kernel has left some members pending
_ALIGNMENT = 64


def _address(writable: Any) -> int:
    """Quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(writable))


@lru_cache(maxsize=256)
class Launch:
    """A program's kernels, ready for a batch of one shape. Calls may overlap."""

    def __init__(self, signature: Signature, batch: Shape, every_stage: bool) -> None:
        self._signature, self._rank, self._count = signature, len(batch), math.prod(batch)
        self._span = 64 * max(1, int(_WORK_PER_CALL / (signature.entries + 100) ** 1.5) // 64)
        # A later stage waits until some member needs it, unless a control loop would stall then.
        first = kernels.libraries(signature)[0] if every_stage else kernels.library(signature, 0)
        self._first_stage = first.qpx_run

        # The results are views of one allocation.
        layout = signature.program.layout(signature.inputs)
        names = {"real": signature.precision, "int": "int32", "bool": "bool"}
        fields = [((*batch, *out.shape), np.dtype(names[out.kind])) for out in leaves(layout)]
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in fields]
        *offsets, self._bytes = accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
        placed = [(*field, at) for field, at in zip(fields, offsets, strict=True)]
        self._fields = [field for field in placed if all(field[0])]
        results = [np.empty(shape, dtype) if 0 in shape else Output() for shape, dtype in fields]
        self._build = builder(rebuild(layout, results), Output)

        # The table that a kernel reads: see `qpx_run` in tiles.h.
        self._fixed = struct.pack(f"{len(offsets) + 1 + len(batch)}q", *offsets, len(batch), *batch)
        inputs = len(leaves(signature.inputs))
        self._pack = struct.Struct(f"{inputs}q{len(self._fixed)}s{inputs * len(batch)}q").pack

    def expecting(self, arrays: list[Any]) -> Callable[[list[Any]], Any]:
        """This launch, quicker on those of `arrays` that come again."""
        known = {id(array): (array.ctypes.data, array) for array in arrays if array.flags.carray}
        return partial(self, known=known)

    def __call__(self, arrays: list[Any], known: Any = ()) -> Any:
        rank, addresses, strides, copies = self._rank, [], [], []
        for array in arrays:
            if id(array) in known:
                addresses.append(known[id(array)][0])
            elif array.flags.carray and array.size:
                addresses.append(_address(array))
            else:
                # A kernel follows strides along the batch, but not within a member.
                if not (array.flags.aligned and array[(*[0] * rank, ...)].flags.c_contiguous):
                    copies.append(array := np.array(array, order="C"))
                addresses.append(array.ctypes.data)
            if rank:
                strides += [array.strides[axis] * (array.shape[axis] > 1) for axis in range(rank)]
        table = self._pack(*addresses, self._fixed, *strides)
        block = np.empty(self._bytes, np.uint8).data
        if self._count <= self._span:
            self._run(table, _address(block), 0, self._count)
        else:
            for first, last in spans(self._count, self._span):
                self._run(table, _address(block), first, last)
        view = np.ndarray
        return self._build([view(shape, dtype, block, at) for shape, dtype, at in self._fields])

    def _run(self, table: bytes, block: int, first: int, last: int) -> None:
        outcome, stage = self._first_stage(table, block, first, last), 1
        while outcome != _FINISHED:
            if outcome == _OUT_OF_MEMORY:
                raise MemoryError("There is no memory for the kernel's workspace.")
            outcome = kernels.library(self._signature, stage).qpx_run(table, block, first, last)
            stage += 1
