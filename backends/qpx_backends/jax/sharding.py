"""Run a batched function shard by shard, with JAX's own partitioners.

Members are independent, so each device loops over its own until they are done: nothing is
gathered, and no stop flag is shared.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
from jax.experimental.custom_partitioning import SdyShardingRule, custom_partitioning
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from qpx_backends.array import Native

Batched = Callable[..., Sequence[Native]]


def batch_axes(shardings: Sequence[Any], rank: int) -> list[Any]:
    """For each batch axis, the mesh axes that some array is split over there, or None."""
    axes: list[Any] = [None] * rank
    used: set[Any] = set()
    for sharding in shardings:
        for axis, names in enumerate(tuple(getattr(sharding, "spec", ()))[:rank]):
            split = set(names if isinstance(names, tuple) else [names]) - {None}
            if split and axes[axis] is None and not split & used:
                axes[axis] = names
                used |= split
    return axes


def spec_of(array: Any, axes: Sequence[Any]) -> PartitionSpec:
    """Split an array along `axes`, except where it is shared."""
    split = [
        None if length == 1 else names for length, names in zip(array.shape, axes, strict=False)
    ]
    return PartitionSpec(*split, *[None] * (len(array.shape) - len(axes)))


def over_explicit_axes(function: Batched, inputs: Any, results: Any, rank: int) -> Batched:
    """For a mesh whose shardings are part of the arrays' types."""
    mesh = results[0].sharding.mesh
    axes = batch_axes([results[0].sharding], rank)
    mapped = _shard_map(function, mesh, axes, inputs, results)
    wanted = tuple(NamedSharding(mesh, spec_of(like, axes)) for like in inputs)
    return lambda *arrays: mapped(*jax.sharding.reshard(arrays, wanted))


def over_automatic_axes(
    function: Batched, inputs: Any, results: Any, rank: int, module: Any
) -> Batched:
    """For shardings that only the compiler knows. `module` is the context of the lowering."""
    devices, batch = getattr(module.axis_context, "num_devices", 1), results[0].shape[:rank]
    if devices == 1 or math.prod(batch) == 1:
        return function
    if _allows_callback(module):
        return _custom_partitioned(function, inputs, results, rank)
    # Split the batch over every axis of the mesh that divides it. The compiler moves the rest.
    given = module.axis_context.abstract_mesh
    mesh = (
        AbstractMesh((devices,), ("members",))
        if given is None
        else AbstractMesh(given.axis_sizes, given.axis_names)
    )
    lengths = list(batch)
    axes: list[tuple[Any, ...]] = [()] * rank
    for name, size in mesh.shape.items():
        for axis in [axis for axis in range(rank) if lengths[axis] % size == 0][:1]:
            lengths[axis] //= size
            axes[axis] += (name,)
    mapped = _shard_map(function, mesh, [names or None for names in axes], inputs, results)

    def call(*arrays: Native) -> Sequence[Native]:
        with jax.sharding.use_abstract_mesh(mesh):
            return mapped(*arrays)

    return call


def _shard_map(function: Batched, mesh: Any, axes: Any, inputs: Any, results: Any) -> Batched:
    return jax.shard_map(
        lambda *shards: list(function(*shards)),
        mesh=mesh,
        in_specs=tuple(spec_of(like, axes) for like in inputs),
        out_specs=[spec_of(like, axes) for like in results],
        check_vma=False,
    )


def require_devices(primitive: Any) -> None:
    """`custom_partitioning` needs them in a lowering. JAX has no public way to say so."""
    with suppress(ImportError):  # then `_allows_callback` finds no devices
        from jax._src.dispatch import prim_requires_devices_during_lowering

        prim_requires_devices_during_lowering.add(primitive)


def _allows_callback(module: Any) -> bool:
    """Whether the compiler may call back into Python, once it knows how the batch is split."""
    config = jax.config
    # The module then holds a Python object's address in place of the solve, so a cache on disk
    # would never find it again or, told to ignore that address, would take it for another solve.
    cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    return (
        set(module.platforms) <= {"cpu", "cuda", "rocm"}
        and config.jax_use_shardy_partitioner
        and module.axis_context.device_assignment is not None
        and not (cached or module.lowering_parameters.for_export)
    )


def _custom_partitioned(function: Batched, inputs: Any, results: Any, rank: int) -> Batched:
    def partition(mesh: Any, given: Any, wanted: Any) -> Any:
        axes = batch_axes([like.sharding for like in (*given, *wanted)], rank)

        def shardings(likes: Any) -> Any:
            return tuple(NamedSharding(mesh, spec_of(like, axes)) for like in likes)

        return mesh, on_shard, shardings(wanted), shardings(given)

    def on_shard(*arrays: Native) -> tuple[Native, ...]:
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # a shard knows of no mesh
            # `custom_partitioning` refuses constants, such as a kernel's tables, unless so hidden.
            return tuple(jax.jit(function)(*arrays))

    # Batch axes are common to all arrays. Every other axis stays whole.
    factors = [
        tuple(
            f"b{axis}" if axis < rank and length > 1 else f"a{number}_{axis}"
            for axis, length in enumerate(like.shape)
        )
        for number, like in enumerate((*inputs, *results))
    ]
    rule = SdyShardingRule(
        tuple(factors[: len(inputs)]),
        tuple(factors[len(inputs) :]),
        need_replication_factors=tuple(f for own in factors for f in own if f.startswith("a")),
    )
    partitioned = custom_partitioning(on_shard)
    partitioned.def_partition(partition=partition, sharding_rule=rule)
    return partitioned
