"""Kernels on torch's CUDA tensors, on its current stream."""

from typing import Any

import torch

from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cuda import launch
from qpx_backends.program import Program
from qpx_backends.tree import leaves, tree_map


def takes(tensor: torch.Tensor) -> bool:
    """Whether a CUDA kernel can read `tensor`. torch calls AMD's devices "cuda" too."""
    return tensor.is_cuda and torch.version.hip is None


def run(backend: EagerBackend, program: Program, inputs: Any, rank: int) -> Any:
    """`Backend.run` with `fuse=True`."""
    stream = torch.cuda.current_stream(leaves(inputs)[0].device)
    inputs = tree_map(lambda tensor: tensor.resolve_neg().contiguous(), inputs)
    where = launch.Stream(stream.device_index, stream.cuda_stream)
    return launch.run(backend, program, inputs, rank, where, torch.Tensor.data_ptr)
