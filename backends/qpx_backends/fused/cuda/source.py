"""The CUDA file of one stage's kernel. It includes no header, so it needs no CUDA toolkit."""

from functools import cache
from typing import NamedTuple

from qpx_backends.fused.headers import defines, header
from qpx_backends.fused.signature import Recipe
from qpx_backends.fused.source import Body, print_stage

KERNEL, START_CLOCK = "qpx_kernel", "qpx_start_clock"


class Source(NamedTuple):
    text: str
    body: Body

    @property
    def reads_clock(self) -> bool:
        return any("OVERDUE(" in part for part in (*self.body.functions, *self.body.lines))


@cache
def cuda_source(recipe: Recipe, stage: int, axes: int) -> Source:
    """For a batch of `axes` axes, and a recipe in which nothing is shared."""
    body = print_stage(recipe, stage)
    real, whole = ("double", "long long") if recipe.precision == "float64" else ("float", "int")
    text = [
        f"typedef {real} real;\ntypedef {whole} whole;",
        defines({**body.definitions, "AXES": axes, "TILE": 2, "BAND": 4}),
        header("cuda/cuda.h"),
        header("algebra.h"),
        *body.headers,
        *body.functions,
        f'extern "C" __global__ void {KERNEL}(Job given) {{',
        "Job *job = &given;\nTile tile = before_first_tile();\nslot *a = own_slots(job);",
        *body.lines,
        "}\n",
    ]
    return Source("\n".join(text), body)
