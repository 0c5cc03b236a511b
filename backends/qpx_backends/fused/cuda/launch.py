"""Print a program as CUDA, one problem a thread, and launch it."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.base import Backend
from qpx_backends.fused.source import Signature, defines, header, print_stage
from qpx_backends.program import Program, batch_shape
from qpx_backends.tree import leaves, rebuild

KERNEL_NAME = "qpx_kernel"
THREADS_PER_BLOCK = 64
MOST_ENTRIES = 2**13  # of one member's inputs; past this one thread a problem is too few

# (source, name) -> a function of (grid, block, arguments), as `cupy.RawKernel` is.
Build = Callable[[str, str], Callable[..., None]]


class Source(NamedTuple):
    text: str
    slots: int


@cache
def cuda_source(signature: Signature, stage: int) -> Source:
    """One stage, for NVRTC. It includes no header, so it needs no CUDA toolkit."""
    body = print_stage(signature, stage, hoist_shared=False)
    real, whole = ("double", "long long") if signature.precision == "float64" else ("float", "int")
    count = len(leaves((signature.inputs, signature.program.layout(signature.inputs))))
    names = [f"array{position}" for position in range(count)]
    shared = sum(1 << position for position in signature.shared)
    text = [
        f"typedef {real} real;\ntypedef {whole} whole;",
        defines({**body.definitions, "SHARED": f"{shared}ULL", "TILE": 2, "BAND": 4}),
        header("cuda/cuda.h"),
        header("algebra.h"),
        *body.functions,
        f'extern "C" __global__ void {KERNEL_NAME}(long long count, real *workspace, '
        f"{', '.join(f'void *{name}' for name in names)}) {{",
        "long long member = (long long)blockIdx.x * blockDim.x + threadIdx.x;",
        "if (member >= count) return;",
        f"void *const arrays[] = {{{', '.join(names)}}};",
        "const Job own = {arrays, count, member}, *job = &own;",
        "Tile tile = {0};",
        "slot *a = slots_of(workspace, member);",
        *body.lines,
        "}\n",
    ]
    return Source("\n".join(text), body.slots)


def launch(backend: Backend, build: Build, program: Program, inputs: Any) -> Any:
    """Run every stage on inputs with one batch axis. Nothing here waits for the device."""
    xp, real = backend.xp, leaves(inputs)[0].dtype
    signature = Signature.of(program, inputs, 1, real.name)
    signature.require_kernel(MOST_ENTRIES)
    (count,), layout = batch_shape(inputs, 1), program.layout(inputs)
    given = [xp.ascontiguousarray(xp.moveaxis(leaf, 0, -1)) for leaf in leaves(inputs)]
    results = [
        xp.empty((*output.shape, count), dtype=backend.output_dtype(output.kind, real))
        for output in leaves(layout)
    ]
    sources = [cuda_source(signature, stage) for stage in range(len(program.stages))]
    blocks = math.ceil(count / THREADS_PER_BLOCK)
    slots = max(source.slots for source in sources)
    workspace = xp.empty(blocks * THREADS_PER_BLOCK * slots, dtype=real)
    for source in sources:
        kernel = build(source.text, KERNEL_NAME)
        kernel((blocks,), (THREADS_PER_BLOCK,), (np.int64(count), workspace, *given, *results))
    return rebuild(layout, (xp.moveaxis(result, -1, 0) for result in results))
