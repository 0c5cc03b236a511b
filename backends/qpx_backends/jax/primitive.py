"""A program as one JAX primitive.

`vmap` only adds a batch axis to it, so a mapped call is the natively batched one: shared
inputs stay shared and `cond` stays a branch. The choice between a kernel and plain XLA waits
until lowering, when the whole batch, the platform and the devices are known.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding

from qpx_backends import lending, registry
from qpx_backends.array import Native
from qpx_backends.base import Backend
from qpx_backends.jax import host, lowering, sharding
from qpx_backends.jax.lowering import Call
from qpx_backends.program import Mode, Program, Shape
from qpx_backends.tree import leaves, rebuild, skeleton

# XLA's CPU code for one solve takes over a thousand of the 65,530 memory mappings that Linux
# gives a process, so calls outside `jit` must not keep every such program for ever.
PLAIN_PROGRAMS_KEPT = 16


def run(backend: Backend, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
    """`Backend.run`."""
    call = Call(backend, program, skeleton(inputs), rank, mode)
    return rebuild(program.layout(inputs), _primitive.bind(*leaves(inputs), call=call))


@partial(jax.jit, static_argnames="call")
def _compiled(*arrays: Native, call: Call) -> list[Native]:
    return _primitive.bind(*arrays, call=call)


@lru_cache(maxsize=PLAIN_PROGRAMS_KEPT)
def _evictable(call: Call, shapes: tuple[Shape, ...], dtype: Any) -> Callable[..., list[Native]]:
    """`_compiled` for one set of shapes. JAX frees the code along with the function."""
    return jax.jit(lambda *arrays: _primitive.bind(*arrays, call=call))


def _evaluate(*arrays: Native, call: Call) -> list[Native]:
    """Outside `jit`."""
    on_host = host.on_one_cpu(arrays)
    if on_host and call.mode.fuse is not False:
        run = partial(registry.get("numpy").run, call.program, rank=call.rank, mode=call.mode)
        shaped = (a if isinstance(a, jax.Array) else np.asarray(a) for a in arrays)  # a literal
        return leaves(lending.lend(call.backend, run, rebuild(call.inputs, shaped)))
    with jax.disable_jit(False):
        if on_host:
            return _evictable(call, tuple(array.shape for array in arrays), arrays[0].dtype)(
                *arrays
            )
        return _compiled(*arrays, call=call)


def _result_types(*arrays: Any, call: Call) -> list[Any]:
    """Results are split as the batch is, and vary over every mesh axis that an input does."""
    axes = sharding.batch_axes([array.sharding for array in arrays], call.rank)
    mesh = next((a.sharding.mesh for a in arrays if not a.sharding.mesh.empty), None)
    widest = max(arrays, key=lambda array: len(array.manual_axis_type.varying))
    varying = frozenset().union(*(array.manual_axis_type.varying for array in arrays))
    return [
        jax.core.ShapedArray(
            like.shape,
            like.dtype,
            sharding=mesh and NamedSharding(mesh, sharding.spec_of(like, axes)),
            manual_axis_type=widest.manual_axis_type.update(varying=varying),
        )
        for like in call.result_shapes(arrays)
    ]


def _add_batch_axis(arrays: list[Native], axes: list[int | None], *, call: Call) -> Any:
    fronted = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    results = _primitive.bind(*fronted, call=replace(call, rank=call.rank + 1))
    return results, [0] * len(results)


def _lower(on_device: Callable[..., Any], context: Any, *operands: Any, call: Call) -> Any:
    inputs, results, module = context.avals_in, context.avals_out, context.module_context
    exported = module.lowering_parameters.for_export
    if exported and call.mode.fuse is None:  # a kernel cannot leave its process
        call = replace(call, mode=Mode(fuse=False))
    function: Any = partial(on_device, call)
    if any(sharding.batch_axes([results[0].sharding], call.rank)):
        function = sharding.over_explicit_axes(function, inputs, results, call.rank)
    else:
        if not call.program.observed:
            function = sharding.over_automatic_axes(function, inputs, results, call.rank, module)
        # On one device's share, the types' shardings no longer matter.
        context = context.replace(avals_in=_local(inputs), avals_out=_local(results))
    if call.program.observed:  # its reports keep their order, by a token that starts here
        (effect,) = jax.make_jaxpr(lambda: jax.debug.callback(print, ordered=True))().effects
        context = context.replace(tokens_in=mlir.TokenSet({effect: stablehlo.create_token()}))
    return mlir.lower_fun(function)(context, *operands)


def _on_cuda(call: Call, *arrays: Native) -> list[Native]:
    from qpx_backends.jax import cuda  # it brings in the generator, which a full cache never needs

    return cuda.on_cuda(call, *arrays)


def _local(types: Any) -> list[Any]:
    return [jax.core.ShapedArray(like.shape, like.dtype) for like in types]


_primitive = Primitive("qpx_program")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _add_batch_axis
mlir.register_lowering(_primitive, partial(_lower, lowering.on_accelerator))
mlir.register_lowering(_primitive, partial(_lower, lowering.on_cpu), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, _on_cuda), platform="cuda")
sharding.require_devices(_primitive)
