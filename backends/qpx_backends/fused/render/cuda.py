"""The CUDA file of one stage's kernel. It includes no header, so it needs no CUDA toolkit."""

from functools import cache
from typing import NamedTuple

from qpx_backends.fused.headers import header
from qpx_backends.fused.loops import Apply, find
from qpx_backends.fused.lower.across import AcrossMembers
from qpx_backends.fused.pipeline import kernel_of
from qpx_backends.fused.render.kernel import body, defines, definition, table_routines
from qpx_backends.fused.signature import Recipe, Signature
from qpx_backends.fused.sizes import Length, evaluate

KERNEL, START_CLOCK = "qpx_kernel", "qpx_start_clock"


class Source(NamedTuple):
    text: str
    slots: Length
    reads_clock: bool

    def workspace(self, signature: Signature) -> int:
        """The slots that one member needs."""
        return evaluate(self.slots, lambda name: int(signature.parameters[int(name[1:])]))


@cache
def cuda_source(recipe: Recipe, stage: int, axes: int) -> Source:
    """For a batch of `axes` axes, and a recipe in which nothing is shared."""
    kernel = kernel_of(recipe, stage, AcrossMembers())
    real, integer = ("double", "long long") if recipe.precision == "float64" else ("float", "int")
    text = [
        f"typedef {real} real;\ntypedef {integer} integer;",
        defines(kernel.recording, {"AXES": axes, "TILE": 2, "BAND": 4}),
        *map(header, ["cuda/cuda.h", "algebra.h", "dense.h"]),
        *table_routines(kernel.recording),
        *(f"ROUTINE {definition(*each)}" for each in kernel.functions.items()),
        f'extern "C" __global__ void {KERNEL}(Job given) {{',
        "Job *job = &given;\nTile tile = before_first_tile();\nslot *a = own_slots(job);",
        *body(kernel),
        "}\n",
    ]
    reads_clock = any(each.operation == "overdue" for each in find(Apply, kernel.body))
    return Source("\n".join(text), kernel.layout.slots, reads_clock)
