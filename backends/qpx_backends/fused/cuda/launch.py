"""Launch a program's kernels, for CuPy, JAX and torch alike: one launch a stage, and no wait.

The library allocates all memory and names the stream. This code sees only addresses.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.signature import Signature
from qpx_backends.placement import precision_name
from qpx_backends.program import Program, Shape, batch_shape
from qpx_backends.tree import leaves, rebuild

MOST_WORKSPACE_BYTES = 2**30


class Stream(NamedTuple):
    """A device's number, and the handle of one of its streams."""

    device: int
    handle: int


def compile_all(plan: Plan, device: int) -> None:
    """Do now what the first launch would have to."""
    for each in plan.launches:
        driver.binary(each.source, driver.capability(device))


def launch_all(plan: Plan, stream: Stream, addresses: Sequence[int]) -> None:
    """`addresses` are those of the workspace, the parameters, the inputs and the outputs."""
    compile_all(plan, stream.device)  # or the clock would run meanwhile
    for each in plan.launches:
        driver.launch(each, struct.pack(f"{len(addresses)}Q", *addresses) + each.numbers, *stream)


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
    batches = [array.shape[:rank] for array in arrays]
    plan = Plan.of(signature, batches, driver.limits(stream.device), budget)
    if plan.launches:
        parameters = backend.constant(signature.parameters, like)
        workspace = empty((plan.workspace_bytes,), xp.uint8)
        launch_all(plan, stream, [*map(address, (workspace, parameters, *arrays, *results))])
    return rebuild(layout, results)
