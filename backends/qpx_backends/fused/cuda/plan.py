"""The launches that run a program on a device: their form, grid and workspace."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpx_backends.fused.render.cuda import KERNEL, START_CLOCK, cuda_source
from qpx_backends.fused.signature import Signature
from qpx_backends.program import Shape

FORMS = ("thread",)
MOST_ENTRIES = 2**18  # of one member's inputs; past this one member would outlast the watchdog
_THREADS_PER_BLOCK = 64
_USUAL_AXES = 4  # batches of up to this many axes share a kernel
_CLOCK_BYTES = 256  # before the workspace, as in cuda.h


class Limits(NamedTuple):
    """What a device offers. The defaults hold on every device from compute capability 7.0 on."""

    multiprocessors: int = 80  # only the size of the grid depends on this one
    shared_bytes: int = 2**16  # the most shared memory that one block may have


class Launch(NamedTuple):
    """The kernel's one argument is the addresses of the workspace, the parameters, the inputs and
    the outputs, eight bytes each, and then `numbers`. All arrays are contiguous.
    """

    source: str
    name: str
    blocks: int
    threads: int
    shared_bytes: int
    numbers: bytes


class Plan(NamedTuple):
    """A program's launches for inputs of certain shapes. An empty batch has none.

    Only the device knows whether a later stage has any members, so each is launched.
    """

    form: str  # "thread", "warp" or "block": what solves one member
    launches: tuple[Launch, ...]
    workspace_bytes: int

    @classmethod
    def of(
        cls,
        signature: Signature,
        batches: Sequence[Shape],
        limits: Limits,
        budget: int,
        form: str | None = None,
    ) -> "Plan":
        """`batches` are the batch axes of each input. ValueError if there can be no kernel.

        The workspace keeps within `budget` bytes, unless one block needs more. The self-check and
        the benchmark name one of `FORMS`; by default the shapes and the limits choose, never
        the budget.
        """
        signature.require_kernel(MOST_ENTRIES)
        axes = max(_USUAL_AXES, len(batches[0]))
        batches = [(1,) * (axes - len(own)) + tuple(own) for own in batches]
        batch = np.broadcast_shapes(*batches)
        strides = [math.prod(own[k + 1 :]) * (own[k] > 1) for own in batches for k in range(axes)]
        recipe = replace(signature, shared=frozenset()).recipe()  # strides take care of those
        sources = [cuda_source(recipe, stage, axes) for stage in range(len(recipe.program.stages))]
        count, slots = math.prod(batch), max(each.workspace(signature) for each in sources)
        block_bytes = _THREADS_PER_BLOCK * max(1, slots) * np.dtype(signature.precision).itemsize
        blocks = min(math.ceil(count / _THREADS_PER_BLOCK), budget // block_bytes or 1)
        fields = (count, slots, *batch, *strides)
        numbers = struct.pack(f"{len(fields)}Q", *fields)
        grid = blocks, _THREADS_PER_BLOCK, 0
        launches = [Launch(each.text, KERNEL, *grid, numbers) for each in sources]
        if any(each.reads_clock for each in sources):
            launches.insert(0, Launch(sources[0].text, START_CLOCK, 1, 1, 0, numbers))
        return cls("thread", tuple(launches) if count else (), _CLOCK_BYTES + blocks * block_bytes)


def is_expected_to_win(signature: Signature, count: int, limits: Limits) -> bool:
    """Whether kernels can run a batch of `count` members, and should beat the array path."""
    program = signature.program
    return program.fusable and not program.observed and signature.entries <= MOST_ENTRIES
