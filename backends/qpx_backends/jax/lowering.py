"""The two things that a program becomes on one JAX device: custom calls, or plain XLA."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qpx_backends.array import Native
from qpx_backends.base import Backend
from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.signature import Signature
from qpx_backends.jax import cpu
from qpx_backends.jax.settings import own_settings
from qpx_backends.memory import entries_within, working_entries
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves, rebuild

CHUNK_ENTRIES_ON_CPU = 2**20  # of the members that plain XLA solves together, to stay in cache
_BYTES_IF_UNKNOWN = 2**31  # on a device that is not here, or does not tell


@dataclass(frozen=True)
class Call:
    """The static part of one use of the primitive."""

    backend: Backend
    program: Program
    inputs: Any  # a skeleton
    rank: int
    mode: Mode

    def __repr__(self) -> str:
        return type(self.program).__name__

    def result_shapes(self, arrays: Any) -> list[jax.ShapeDtypeStruct]:
        batch, real = batch_shape(tuple(arrays), self.rank), arrays[0].dtype
        return [
            jax.ShapeDtypeStruct((*batch, *out.shape), self.backend.output_dtype(out.kind, real))
            for out in leaves(self.program.layout(rebuild(self.inputs, arrays)))
        ]

    def signature(self, arrays: Any) -> Signature:
        inputs = rebuild(self.inputs, arrays)
        return Signature.of(self.program, inputs, self.rank, arrays[0].dtype.name)


@own_settings()
def as_plain_xla(call: Call, chunk_entries: int, *arrays: Native) -> list[Native]:
    """The array path. A long batch goes through it in chunks, so its memory does not grow."""
    batch, shapes = batch_shape(arrays, call.rank), call.result_shapes(arrays)
    count = math.prod(batch)
    if count == 0:
        return [jnp.zeros(like.shape, like.dtype) for like in shapes]

    def run(arrays: Any, rank: int) -> list[Native]:
        return leaves(call.backend.run_stages(call.program, rebuild(call.inputs, arrays), rank))

    most = max(1, chunk_entries // working_entries(rebuild(call.inputs, arrays), call.rank))
    symbolic, chunks = jax.export.is_symbolic_dim(count), (count + most - 1) // most
    if chunks == 1 or call.program.observed:
        return run(arrays, call.rank)
    size = jax.core.min_dim(count, most) if symbolic else math.ceil(count / chunks)

    def fill(chunk: Native, results: list[Native]) -> list[Native]:
        first = jnp.minimum(chunk * size, count - size)  # the last chunk steps back to fit
        window = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        parts = run(call.backend.members(arrays, batch, window), 1)
        pairs = zip(results, parts, strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(old, new, first, 0) for old, new in pairs]

    empty = [jnp.zeros((count, *like.shape[call.rank :]), like.dtype) for like in shapes]
    filled = jax.lax.fori_loop(0, chunks, fill, empty)
    return [flat.reshape(like.shape) for flat, like in zip(filled, shapes, strict=True)]


def on_cpu(call: Call, *arrays: Native) -> list[Native]:
    """Kernels wherever they fit, however small the batch: they compile sooner than plain XLA."""
    if call.mode.fuse is not False:  # before the signature, which analyses sparse patterns
        count = math.prod(batch_shape(arrays, call.rank))
        choice = kernels.choose(call.signature(arrays), count, call.mode, traced=True)
        if choice and cpu.layout():
            return cpu.launch(choice, call.rank, call.result_shapes(arrays), arrays)
    return as_plain_xla(call, CHUNK_ENTRIES_ON_CPU, *arrays)


def on_accelerator(call: Call, *arrays: Native) -> list[Native]:
    """Plain XLA, in chunks that suit the free memory."""
    return as_plain_xla(call, entries_within(free_bytes(), arrays[0].dtype.itemsize), *arrays)


def free_bytes() -> int:
    """The room on the fullest accelerator, down to a power of two so that programs are reused."""
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    if not all("bytes_limit" in report for report in reports):
        return _BYTES_IF_UNKNOWN
    if jax.process_count() > 1:  # all must lower the same program, whatever each has in use
        free = min(report["bytes_limit"] for report in reports) // 4
    else:
        free = min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)
    return 2 ** (max(free, 1).bit_length() - 1)
