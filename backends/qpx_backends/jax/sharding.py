"""Run a batched function shard by shard, with JAX's own partitioners.

Members are independent, so each device loops over its own until they are done: nothing is
gathered, and no stop flag is shared.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental.custom_partitioning import SdyShardingRule, custom_partitioning
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from qpx_backends.base import Array

Batched = Callable[..., Sequence[Array]]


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
    in_specs = tuple(spec_of(like, axes) for like in inputs)
    mapped = jax.shard_map(
        lambda *shards: list(function(*shards)),
        mesh=mesh,
        in_specs=in_specs,
        out_specs=[spec_of(like, axes) for like in results],
        check_vma=False,
    )

    def call(*arrays: Array) -> Sequence[Array]:
        return mapped(
            *jax.sharding.reshard(arrays, tuple(NamedSharding(mesh, s) for s in in_specs))
        )

    return call


def over_compiler_axes(function: Batched, inputs: Any, results: Any, rank: int) -> Batched:
    """For shardings that only the compiler knows."""

    def partition(mesh: Any, given: Any, wanted: Any) -> Any:
        axes = batch_axes([like.sharding for like in (*given, *wanted)], rank)

        def shardings(likes: Any) -> Any:
            return tuple(NamedSharding(mesh, spec_of(like, axes)) for like in likes)

        return mesh, whole, shardings(wanted), shardings(given)

    def whole(*arrays: Array) -> tuple[Array, ...]:
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # a shard knows of no mesh
            return tuple(function(*arrays))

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
    partitioned = custom_partitioning(whole)
    partitioned.def_partition(partition=partition, sharding_rule=rule)
    return partitioned
