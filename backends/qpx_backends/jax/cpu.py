"""Kernels on JAX's CPU devices: one custom call, which xla.c handles.

A stage is compiled when a member first needs it, as from NumPy. The first compiles while XLA does.
"""

import atexit
import ctypes
import hashlib
import threading
from functools import cache
from typing import Any

import jax
import numpy as np

from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.cpu.once import once
from qpx_backends.fused.signature import Recipe
from qpx_backends.jax import ffi
from qpx_backends.private import warn_of_change

_TARGET = "qpx_kernel"
# In the order of `qpx_xla_state` in xla.c.
_CONSTANTS = (
    "API_MAJOR API_MINOR Extension_Metadata Error_Code_INVALID_ARGUMENT "
    "Error_Code_RESOURCE_EXHAUSTED Error_Code_INTERNAL"
)
_FIELDS = (
    "CallFrame.extension_start CallFrame.api CallFrame.args.size CallFrame.args.args "
    "CallFrame.rets.size CallFrame.rets.rets Buffer.data Buffer.rank Buffer.dims "
    "Metadata_Extension.extension_base.type Metadata_Extension.metadata "
    "Metadata.api_version.major_version Metadata.api_version.minor_version Metadata.traits "
    "Api.Error_Create Error_Create_Args.struct_size "
    "Error_Create_Args.message Error_Create_Args.errc"
)
_SHAPES, _FIRST_STAGE = 6, 7  # where they are in a plan

_plans: dict[int, tuple[Any, Recipe]] = {}  # XLA may use them for as long as the process lives
_failures: dict[str, Any] = {}  # likewise, each message as a string of C
_adding = threading.Lock()


@cache
def layout() -> list[int] | None:
    """What xla.c needs of XLA's header. If that cannot be read, this warns."""
    try:
        constants = [*map(ffi.constant, _CONSTANTS.split()), ffi.size("Error_Create_Args")]
        return [*constants, *map(ffi.offset, _FIELDS.split())]
    except (OSError, LookupError, AttributeError) as error:
        warn_of_change("XLA's interface for custom calls", error, "`jit` runs plain XLA")
        return None


def launch(choice: kernels.Choice, rank: int, shapes: Any, arrays: Any) -> list[Any]:
    """The results, of those `shapes`."""
    signature, recipe = choice
    key = np.array([_planned(recipe, rank, signature.sources)]).view(np.int32)
    return list(jax.ffi.ffi_call(_TARGET, shapes)(*arrays, signature.parameters, key))


@once
def _planned(recipe: Recipe, rank: int, sources: tuple[int, ...]) -> np.int64:
    """The key of an `XlaPlan`. It is the same in every process, for JAX's compilation cache."""
    digest = hashlib.sha256(repr((kernels.identity(recipe), rank, sources)).encode()).digest()
    key, stages = np.frombuffer(digest, np.int64)[0], len(recipe.program.stages)
    head = 0, key, rank, len(sources), stages, np.dtype(recipe.precision).itemsize, 0
    plan, state = np.array([*head, *[0] * stages, *sources], np.int64), _state()
    with _adding:
        if int(key) not in _plans:
            _plans[int(key)] = plan, recipe
            plan[0], state[0] = state[0], plan.ctypes.data
    threading.Thread(target=_load, args=(int(key), 0), name="qpx compiler").start()
    return key


def _load(key: int, stage: int) -> int | None:
    """Fill in a stage of a plan. If that fails, the address of the reason."""
    try:
        plan, recipe = _plans[key]
        library = kernels.library(recipe, stage)
        if stage == 0:
            plan[_SHAPES] = kernels.address(library.qpx_shapes)
        plan[_FIRST_STAGE + stage] = kernels.address(library.qpx_run)
    except BaseException as error:  # ctypes would drop it, and the handler call a null pointer
        text = f"qpx: {error!r}"
        return ctypes.addressof(
            _failures.setdefault(text, ctypes.create_string_buffer(text.encode()))
        )
    return None


_load_from_c = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)(_load)


@once
def _state() -> Any:
    """`qpx_xla_state`, filled in, once the handler is registered."""
    bridge = kernels.runtime().bridge
    words: list[Any] = [0, kernels.address(_load_from_c), *(layout() or ())]
    state = (ctypes.c_int64 * len(words)).in_dll(bridge, "qpx_xla_state")
    state[:] = words
    atexit.register(state.__setitem__, 1, 0)  # XLA may still be at work when Python has ended
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(bridge.qpx_xla), platform="cpu")
    return state
