"""Kernels or the array path, for a call on NVIDIA's devices from any library."""

import math
import warnings
from collections.abc import Callable, Hashable
from functools import lru_cache

from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.cuda import driver, self_check
from qpx_backends.fused.cuda.driver import DriverError
from qpx_backends.fused.cuda.forms import Limits, is_expected_to_win
from qpx_backends.fused.cuda.launch import compile_all, load_all
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.signature import NotSymbolic, Signature
from qpx_backends.program import Mode, Shape, broadcast_shapes

SMALL_WORKSPACE_BYTES = 2**24  # taken without asking what is free, which is slow beside a launch
_UNLIMITED = 2**62
# The last two are from a caller's own method, which the array path may well run.
_FAILURES = CompilerError, DriverError, NotImplementedError, NotSymbolic

_failed: set[Hashable] = set()  # so that no later call spends seconds on the same compile


def choose(
    signature: Signature,
    batches: tuple[Shape, ...],
    mode: Mode,
    devices: tuple[int, ...],
    free_bytes: Callable[[], int],
    *,
    capturing: bool = False,
) -> Plan | None:
    """A plan that is checked and loaded on all of `devices`, or None for the array path.

    For `fuse` True or None. What makes the first raise makes the second warn, once in a process.
    """

    def prepared() -> Plan:
        limits = _limits(devices)
        if devices and (reason := driver.why_missing("nvrtc")):  # before seconds of recording
            raise CompilerError(reason)
        plan = _plan(signature, batches, limits, _UNLIMITED)
        if plan.workspace_bytes > SMALL_WORKSPACE_BYTES:
            plan = _plan(signature, batches, limits, _budget(free_bytes()))
        for device in devices if plan.launches else ():
            if mode.known_batch:
                self_check.require_passed(
                    plan, signature.precision, device, mode.known_batch, capturing=capturing
                )
            _load(plan, device)
        return plan

    if mode.fuse:
        return prepared()
    count = math.prod(broadcast_shapes(*batches))
    if not count or (_failed and (signature.recipe(), devices) in _failed):
        return None
    try:
        return prepared() if is_expected_to_win(signature) else None
    except _FAILURES as error:
        is_first = not _failed
        _failed.add((signature.recipe(), devices))
        if is_first:
            message = f"qpx is using its slower array path. {error} Pass fuse=False to silence it."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def _limits(devices: tuple[int, ...]) -> Limits:
    """What all of them offer. With none, a program is being lowered for another machine."""
    return Limits(*map(min, zip(*map(driver.limits, devices), strict=True)))


def _budget(free_bytes: int) -> int:
    """At most half of what is free, and a power of two so that plans are used again."""
    return 2 ** (free_bytes // 4).bit_length()


@lru_cache(maxsize=128)
def _plan(signature: Signature, batches: tuple[Shape, ...], limits: Limits, budget: int) -> Plan:
    return Plan.of(signature, batches, limits, budget)


@lru_cache(maxsize=128)
def _load(plan: Plan, device: int) -> None:
    """Now, so that a kernel which the driver refuses leads to the array path too."""
    compile_all([plan], device)
    load_all(plan, device)
