"""The launches that run a program on a device: their grids and their workspace."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpx_backends.fused.cuda.forms import MOST_ENTRIES, Limits, form_of
from qpx_backends.fused.render.cuda import KERNEL, START_CLOCK, Source, cuda_source
from qpx_backends.fused.signature import Signature
from qpx_backends.program import Shape

_WAVES = 4  # of blocks with one member at hand, so that the device can even out their times
_USUAL_AXES = 4  # batches of up to this many axes share a kernel
_CLOCK_BYTES = 256  # before the workspace, as in cuda.h
# A display's driver kills a launch after two seconds. A member takes a multiprocessor about
# entries^1.5 cycles, and up to 50 times as many in the slower method on a card with slow float64.
_WORK_OF_A_LAUNCH = 2**24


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

    form: str  # one of `FORMS`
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
        batch, strides = _geometry(batches)
        count, axes = math.prod(batch), max(_USUAL_AXES, len(batch))
        chosen = form_of(signature, count, limits, form)
        # Strides take care of shared inputs.
        recipe = replace(signature, shared=frozenset()).recipe(within=chosen.members == 1)
        stages = range(len(recipe.program.stages))
        sources = [cuda_source(recipe, stage, chosen, axes) for stage in stages]
        slots = max(each.workspace(signature) for each in sources)
        block_bytes = chosen.members * max(1, slots) * np.dtype(signature.precision).itemsize
        resident = limits.multiprocessors * max(each.blocks for each in sources)
        waves = _WAVES if chosen.members == 1 else 1
        most_blocks = min(waves * resident, budget // block_bytes or 1)
        # A launch has at least one round of members, since fewer would take just as long.
        at_once = min(most_blocks, resident)
        step = int(limits.multiprocessors * _WORK_OF_A_LAUNCH / max(1, signature.entries) ** 1.5)
        step = max(step * at_once // resident, at_once * chosen.members)
        rows = (np.pad(each, (0, axes - len(batch))) for each in (batch, *strides))
        geometry = slots, len(batch), *np.concatenate(list(rows)).tolist()

        def blocks(members: int) -> int:
            return min(math.ceil(members / chosen.members), most_blocks)

        def launch(source: Source, first: int) -> Launch:
            end = min(first + step, count)
            numbers = struct.pack(f"{2 + len(geometry)}Q", first, end, *geometry)
            grid = blocks(end - first), chosen.threads, source.shared_bytes
            return Launch(source.text, KERNEL, *grid, numbers)

        launches = [launch(each, first) for each in sources for first in range(0, count, step)]
        if launches and any(each.reads_clock for each in sources):
            clock = launches[0]._replace(name=START_CLOCK, blocks=1, threads=1, shared_bytes=0)
            launches.insert(0, clock)
        workspace_bytes = _CLOCK_BYTES + blocks(min(count, step)) * block_bytes
        return cls(chosen.name, tuple(launches), workspace_bytes)


def _geometry(batches: Sequence[Shape]) -> tuple[list[int], list[list[int]]]:
    """The batch's axes that are not of length 1, or one axis, and each input's strides on them."""
    batches = [(1, *own) for own in batches]
    batch = np.broadcast_shapes(*batches)
    kept = [k for k, length in enumerate(batch) if length != 1] or [0]
    strides = [[math.prod(own[k + 1 :]) * (own[k] > 1) for k in kept] for own in batches]
    return [batch[k] for k in kept], strides
