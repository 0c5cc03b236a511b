"""Solve one batch across several hosts, and differentiate through it.

Start it once on each host, with the address of the first, their number, and its own:

    python examples/multi_host.py localhost:12355 2 0 &
    python examples/multi_host.py localhost:12355 2 1
"""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import qpx

coordinator, hosts, this_host = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(coordinator, hosts, this_host, coordinator_bind_address=coordinator)
mesh = jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(AxisType.Auto,))

# Each host makes only its own share of the batch: points to project onto the simplex.
local = np.random.default_rng(this_host).standard_normal((1024, 4), dtype=np.float32)
points = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("batch")), local)


def mean_square(points):
    solution = qpx.solve(np.eye(4), -points, A=np.ones(4), b=1, lb=0, method="active-set")
    return (solution.x**2).sum(axis=1).mean(), solution.solved.sum()


(value, solved), gradient = jax.jit(jax.value_and_grad(mean_square, has_aux=True))(points)
held = sum(len(shard.data) for shard in gradient.addressable_shards)
print(f"{solved} of {len(points)} solved, mean square {value:.4f}; this host has {held} gradients")
