"""Launch a program's kernels, for CuPy, JAX and torch alike: one launch a stage, and no wait.

The library allocates all memory and names the stream. This code sees only addresses.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cuda import driver
from qpx_backends.fused.render.cuda import KERNEL, START_CLOCK, cuda_source
from qpx_backends.fused.signature import Signature
from qpx_backends.placement import precision_name
from qpx_backends.program import Program, Shape, batch_shape
from qpx_backends.tree import leaves, rebuild

MOST_ENTRIES = 2**18  # of one member's inputs; past this a single thread would work for minutes
MOST_WORKSPACE_BYTES = 2**30
THREADS_PER_BLOCK = 64
MOST_BLOCKS = 2**13  # more threads than any device holds at once
USUAL_AXES = 4  # batches of up to this many axes share a kernel
_CLOCK_BYTES = 256  # before the workspace, and so many that it stays aligned


class Stream(NamedTuple):
    """A device's number, and the handle of one of its streams."""

    device: int
    handle: int


class Plan(NamedTuple):
    """A program's launches for inputs of certain shapes."""

    sources: tuple[str, ...]  # of each stage
    timed: bool
    members: int
    slots: int  # of one thread
    blocks: int
    workspace_bytes: int
    geometry: tuple[int, ...]  # `batch` and `strides` of cuda.h

    @classmethod
    def of(
        cls, signature: Signature, batches: Sequence[Shape], budget: int = MOST_WORKSPACE_BYTES
    ) -> "Plan":
        """`batches` are the batch axes of each input. ValueError if there can be no kernel."""
        signature.require_kernel(MOST_ENTRIES)
        axes = max(USUAL_AXES, len(batches[0]))
        batches = [(1,) * (axes - len(own)) + tuple(own) for own in batches]
        batch = np.broadcast_shapes(*batches)
        strides = [math.prod(own[k + 1 :]) * (own[k] > 1) for own in batches for k in range(axes)]
        recipe = replace(signature, shared=frozenset()).recipe()  # strides take care of those
        sources = [cuda_source(recipe, stage, axes) for stage in range(len(recipe.program.stages))]
        count, slots = math.prod(batch), max(each.workspace(signature) for each in sources)
        block_bytes = THREADS_PER_BLOCK * max(1, slots) * np.dtype(signature.precision).itemsize
        blocks = min(math.ceil(count / THREADS_PER_BLOCK), MOST_BLOCKS, budget // block_bytes or 1)
        return cls(
            sources=tuple(each.text for each in sources),
            timed=any(each.reads_clock for each in sources),
            members=count,
            slots=slots,
            blocks=blocks,
            workspace_bytes=_CLOCK_BYTES + blocks * block_bytes,
            geometry=(*batch, *strides),
        )

    def compile(self, device: int) -> None:
        """Do now what the first launch would have to."""
        for source in self.sources:
            driver.binary(source, driver.capability(device))

    def launch(
        self, stream: Stream, arrays: Sequence[int], parameters: int, workspace: int
    ) -> None:
        """`arrays` are the addresses of the inputs and then the outputs, all contiguous.

        Only the device knows whether a later stage has any members, so each is launched.
        """
        places = (workspace, workspace + _CLOCK_BYTES, parameters, parameters, *arrays)
        fields = (self.members, self.slots, *places, *self.geometry)
        job = struct.pack(f"{len(fields)}Q", *fields)
        self.compile(stream.device)  # or the clock would run meanwhile
        if self.timed:
            driver.launch(self.sources[0], START_CLOCK, 1, 1, job, *stream)
        for source in self.sources:
            driver.launch(source, KERNEL, self.blocks, THREADS_PER_BLOCK, job, *stream)


def run(
    backend: EagerBackend,
    program: Program,
    inputs: Any,
    rank: int,
    stream: Stream,
    address: Callable[[Any], int],
) -> Any:
    """`Backend.run` on contiguous inputs, for a library that allocates in the order of `stream`.

    Such a library may be given the workspace back while the kernel still runs.
    """
    xp, arrays = backend.xp, leaves(inputs)
    like, batch, layout = arrays[0], batch_shape(inputs, rank), program.layout(inputs)

    def empty(shape: Shape, dtype: Any) -> Any:
        return xp.empty(shape, dtype=dtype, device=backend.device_of(like))

    results = [
        empty((*batch, *output.shape), backend.output_dtype(output.kind, like.dtype))
        for output in leaves(layout)
    ]
    signature = Signature.of(program, inputs, rank, precision_name(like.dtype))
    free = backend.free_bytes(like)
    budget = MOST_WORKSPACE_BYTES if free is None else min(MOST_WORKSPACE_BYTES, free // 2)
    plan = Plan.of(signature, [array.shape[:rank] for array in arrays], budget)
    if plan.members:
        parameters = backend.constant(signature.parameters, like)
        workspace = empty((plan.workspace_bytes,), xp.uint8)
        addresses = [address(array) for array in (*arrays, *results)]
        plan.launch(stream, addresses, address(parameters), address(workspace))
    return rebuild(layout, results)
