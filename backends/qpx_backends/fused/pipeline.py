"""From a recipe to a kernel that is ready to be rendered."""

from collections.abc import Sequence
from typing import NamedTuple

from qpx_backends.fused.loops import Statement
from qpx_backends.fused.lower.base import Lowering
from qpx_backends.fused.passes.barriers import synchronise
from qpx_backends.fused.passes.fusion import fuse
from qpx_backends.fused.passes.layout import Layout, lay_out, without_needless_copies
from qpx_backends.fused.passes.on_chip import lay_out_on_chip
from qpx_backends.fused.passes.outlining import Function, outline
from qpx_backends.fused.record.stages import Recording, record
from qpx_backends.fused.signature import Recipe


class Kernel(NamedTuple):
    """One stage of a program."""

    recording: Recording
    functions: dict[Function, str]  # with their names
    body: tuple[Statement, ...]
    layout: Layout


def kernel_of(recipe: Recipe, stage: int, form: Lowering, capacities: Sequence[int] = ()) -> Kernel:
    """NotSymbolic if the recipe is for any shape, and the program needs fixed sizes.

    Threads that share a member may take one of the `capacities` of shared memory, in slots.
    """
    recording = record(recipe, stage)
    sharing = set(recipe.shared), recipe.groups
    body = fuse(form.lower(recording.top, recording.outputs, *sharing))
    layout = lay_out_on_chip(body, capacities) if capacities else lay_out(body)
    body = tuple(without_needless_copies(body))
    if capacities:
        body = synchronise(body)
    return Kernel(recording, *outline(body), layout._replace(slots=layout.slots + form.overhang()))
