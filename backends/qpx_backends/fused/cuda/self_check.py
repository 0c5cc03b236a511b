"""Before a form of kernel first runs on a device, it must get a known batch right there.

The check uses the driver alone, so it is the same for every library, and JAX can make it while it
lowers a program.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.driver import DriverError, Stream
from qpx_backends.fused.cuda.graphs import CaptureError
from qpx_backends.fused.cuda.launch import compile_all, launch_all
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.signature import Signature
from qpx_backends.program import KnownBatch, batch_shape
from qpx_backends.tree import leaves, rebuild

_BUDGET = 2**24  # bytes
_ALIGNMENT = 256  # as the libraries' allocators give

_faults: dict[tuple[str, str, int], str | None] = {}  # by form, precision and device


def require_passed(
    plan: Plan,
    precision: str,
    device: int,
    known_batch: Callable[[str], KnownBatch],
    *,
    capturing: bool,
) -> None:
    """CompilerError unless the plan's form passes, which is tried once in a process."""
    key = plan.form, precision, device
    if key not in _faults:
        if capturing:
            raise CaptureError("it is the first of its kind. Make it once before the capture.")
        _faults[key] = _fault(known_batch(precision), plan, precision, device)
    if fault := _faults[key]:
        raise CompilerError(
            f"Kernels with a {plan.form} for each problem failed their self-check on device "
            f"{device}, in {precision}: {fault}"
        )


def _fault(known: KnownBatch, wanted: Plan, precision: str, device: int) -> str | None:
    signature = Signature.of(known.program, known.inputs, 1, precision)
    batches = [array.shape[:1] for array in leaves(known.inputs)]
    plan = Plan.of(signature, batches, driver.limits(device), _BUDGET, wanted.form)
    compile_all([plan, wanted], device)  # so that the check adds little to the first call
    try:
        outputs = _run(plan, signature, known, device)
    except DriverError as error:
        return str(error)
    return None if known.is_right(outputs) else "they got a known batch wrong."


def _run(plan: Plan, signature: Signature, known: KnownBatch, device: int) -> Any:
    layout, batch = known.program.layout(known.inputs), batch_shape(known.inputs, 1)
    dtypes = {"real": signature.precision, "int": "int32", "bool": "bool"}
    results = [np.zeros((*batch, *out.shape), dtypes[out.kind]) for out in leaves(layout)]
    workspace = np.full(plan.workspace_bytes, 0xFF, np.uint8)  # NaN, if it is read unwritten
    inputs = map(np.ascontiguousarray, leaves(known.inputs))
    arrays = [workspace, signature.parameters, *inputs, *results]
    sizes = (array.nbytes + -array.nbytes % _ALIGNMENT for array in arrays)
    *offsets, size = accumulate(sizes, initial=0)
    with driver.current(device):
        start = int(driver.call("cuMemAlloc", size))
        addresses = [start + offset for offset in offsets]
        filled = [(at, array) for at, array in zip(addresses, arrays, strict=True) if array.size]
        try:
            for at, array in filled:
                driver.call("cuMemcpyHtoD", at, array.ctypes.data, array.nbytes)
            launch_all(plan, Stream(device, 0), addresses)
            for at, array in filled:
                if any(array is result for result in results):
                    driver.call("cuMemcpyDtoH", array.ctypes.data, at, array.nbytes)
        finally:
            driver.call("cuMemFree", start)
    return rebuild(layout, results)
