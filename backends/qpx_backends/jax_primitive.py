"""A program as one JAX primitive.

`vmap` only adds a batch axis to it, so a mapped call is the natively batched one: shared
inputs stay shared and `cond` stays a branch. The choice between a kernel and plain XLA waits
until lowering, when the whole batch and the platform are known.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from qpx_backends.base import Array, Backend
from qpx_backends.fused import kernels
from qpx_backends.fused.compiler import CompilerError
from qpx_backends.fused.source import Signature
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves, rebuild, skeleton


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


def run(backend: Backend, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
    """`Backend.run`."""
    call = Call(backend, program, skeleton(inputs), rank, mode)
    return rebuild(program.layout(inputs), _primitive.bind(*leaves(inputs), call=call))


@partial(jax.jit, static_argnames="call")
def _compiled(*arrays: Array, call: Call) -> list[Array]:
    return _primitive.bind(*arrays, call=call)


def _evaluate(*arrays: Array, call: Call) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*arrays, call=call)


def _result_types(*arrays: Any, call: Call) -> list[Any]:
    batch = batch_shape(arrays, call.rank)
    return [
        jax.core.ShapedArray(
            (*batch, *output.shape), call.backend.output_dtype(output.kind, arrays[0].dtype)
        )
        for output in leaves(call.program.layout(rebuild(call.inputs, arrays)))
    ]


def _add_batch_axis(arrays: list[Array], axes: list[int | None], *, call: Call) -> Any:
    fronted = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    results = _primitive.bind(*fronted, call=replace(call, rank=call.rank + 1))
    return results, [0] * len(results)


def _as_array_program(*arrays: Array, call: Call) -> list[Array]:
    if math.prod(batch_shape(arrays, call.rank)) == 0:
        return [jnp.zeros(like.shape, like.dtype) for like in _result_types(*arrays, call=call)]
    # The default would be TF32 on a GPU and bfloat16 on a TPU.
    with jax.default_matmul_precision("highest"):
        inputs = rebuild(call.inputs, arrays)
        return leaves(call.backend.run_stages(call.program, inputs, call.rank))


def _as_kernels_or_array_program(*arrays: Array, call: Call) -> list[Array]:
    inputs = rebuild(call.inputs, arrays)
    signature = Signature.of(call.program, inputs, call.rank, arrays[0].dtype.name)
    if kernels.should_fuse(signature, math.prod(batch_shape(arrays, call.rank)), call.mode):
        try:
            first, *later = _custom_calls(signature)
        except CompilerError as error:
            kernels.excuse(error, call.mode)
        else:
            types = _result_types(*arrays, call=call)
            results = jax.ffi.ffi_call(first, types)(*arrays)
            in_place = {len(arrays) + k: k for k in range(len(types))}
            for name in later:
                stage = jax.ffi.ffi_call(name, types, input_output_aliases=in_place)
                results = stage(*arrays, *results)
            return list(results)
    return _as_array_program(*arrays, call=call)


@cache
def _custom_calls(signature: Signature) -> list[str]:
    """Compile the stages side by side, and register each with XLA under its file's name."""
    build = partial(kernels.library, signature, xla_headers=jax.ffi.include_dir())
    with ThreadPoolExecutor() as pool:
        libraries = list(pool.map(build, range(len(signature.program.stages))))
    names = [f"qpx_{Path(library._name).stem}" for library in libraries]
    for name, library in zip(names, libraries, strict=True):
        if name not in _registered:
            _registered.add(name)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.qpx_xla), platform="cpu")
    return names


_registered: set[str] = set()
_primitive = Primitive("qpx_program")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _add_batch_axis
mlir.register_lowering(_primitive, mlir.lower_fun(_as_array_program))
mlir.register_lowering(_primitive, mlir.lower_fun(_as_kernels_or_array_program), platform="cpu")
