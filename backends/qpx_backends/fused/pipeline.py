"""From a recipe to a kernel that is ready to be rendered."""

from typing import NamedTuple

from qpx_backends.fused.loops import Statement
from qpx_backends.fused.lower.base import Lowering
from qpx_backends.fused.passes.fusion import fuse
from qpx_backends.fused.passes.layout import Layout, lay_out
from qpx_backends.fused.passes.outlining import Function, outline
from qpx_backends.fused.record.stages import Recording, record
from qpx_backends.fused.signature import Recipe


class Kernel(NamedTuple):
    """One stage of a program."""

    recording: Recording
    functions: dict[Function, str]  # with their names
    body: tuple[Statement, ...]
    layout: Layout


def kernel_of(recipe: Recipe, stage: int, form: Lowering) -> Kernel:
    """NotSymbolic if the recipe is for any shape, and the program needs fixed sizes."""
    recording = record(recipe, stage)
    sharing = set(recipe.shared), recipe.often_shared
    body = fuse(form.lower(recording.top, recording.outputs, *sharing))
    slots, computed = lay_out(body)
    return Kernel(recording, *outline(body), Layout(slots + form.overhang(), computed))
