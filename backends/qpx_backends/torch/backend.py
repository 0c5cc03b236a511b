"""torch: its batched factorisations on any device, NumPy's kernels on the CPU, and autograd."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from qpx_backends import registry
from qpx_backends.base import Array
from qpx_backends.derivative import Differentiable, SymmetricSystem
from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.source import Signature
from qpx_backends.placement import precision_name
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.torch import derivative
from qpx_backends.tree import leaves, tree_map


class _Namespace:
    """array-api-compat's torch, whose `maximum` and `minimum` take no Python numbers."""

    def __init__(self) -> None:
        vars(self).update(vars(array_api_compat.torch))
        self.maximum = partial(self._pair, torch.maximum, torch.clamp_min)
        self.minimum = partial(self._pair, torch.minimum, torch.clamp_max)

    @staticmethod
    def _pair(of_tensors: Any, with_number: Any, a: Any, b: Any) -> Array:
        a, b = (a, b) if isinstance(a, torch.Tensor) else (b, a)
        return of_tensors(a, b) if isinstance(b, torch.Tensor) else with_number(a, b)


def _without_tf32(product: Callable[..., Array], *arrays: Array) -> Array:
    """A process may let cuBLAS round float32 to 10 bits. That leaves float64 alone."""
    first = arrays[0]
    if first.is_cuda and first.dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
        return product(*(array.double() for array in arrays)).float()
    return product(*arrays)


class TorchBackend(EagerBackend):
    """Conversions keep a tensor's history, so gradients reach whatever the caller passed."""

    def __init__(self) -> None:
        super().__init__("torch", _Namespace())

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def is_traced(self, array: Array) -> bool:
        return torch._C._functorch.is_functorch_wrapped_tensor(array)

    def is_on_host(self, array: Array) -> bool:
        # Inside a transform of torch.func, even a constant is wrapped as soon as it is read.
        return not self.is_traced(array.detach()) and array.device.type == "cpu"

    def device_of(self, array: Array) -> Any:
        return array.device

    def devices(self) -> list[Any]:
        gpus = [torch.device("cuda", number) for number in range(torch.cuda.device_count())]
        return [torch.device("cpu"), *gpus]

    def find_device(self, device: Any) -> Any:
        if str(device) in ("gpu", "cuda") and torch.cuda.is_available():
            return torch.device("cuda", torch.cuda.current_device())
        for present in self.devices():
            if str(device) == str(present):
                return present
        raise ValueError(
            f"device={device!r} is not there: torch sees {', '.join(map(str, self.devices()))}. "
            "Use one of those. A GPU needs its driver and a CUDA build of torch."
        )

    def default_dtype(self) -> str:
        return "float64" if torch.get_default_dtype() == torch.float64 else "float32"

    def asarray(self, value: Any, dtype: Any, device: Any) -> Array:
        if self.owns(value):
            return (value if value.layout == torch.strided else value.to_dense()).to(device, dtype)
        # A copy, since torch has no read-only tensors and no negative strides.
        return torch.as_tensor(np.array(value, precision_name(dtype), order="C"), device=device)

    def snapshot(self, array: Array) -> Array:
        return array.clone()

    def to_numpy(self, array: Array) -> Any:
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def take(self, vector: Array, indices: Array) -> Array:
        return torch.take_along_dim(vector, indices.long(), dim=-1)

    def pick_row(self, matrix: Array, index: Array) -> Array:
        return torch.take_along_dim(matrix, index.long()[..., None, None], dim=-2)[..., 0, :]

    def matvec(self, matrix: Array, vector: Array) -> Array:
        # einsum does not copy a matrix along the axes where it is shared, as matmul does.
        return _without_tf32(partial(torch.einsum, "...mn,...n->...m"), matrix, vector)

    def matmul(self, left: Array, right: Array) -> Array:
        return _without_tf32(torch.matmul, left, right)

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        lower, failure = torch.linalg.cholesky_ex(matrix)
        return self.flag_factor(torch.where((failure == 0)[..., None, None], lower, 0.0))

    def solve_triangular(self, lower: Array, vector: Array, *, transpose: bool = False) -> Array:
        solve = partial(torch.linalg.solve_triangular, upper=transpose)
        triangle = lower.mT if transpose else lower
        if lower.ndim == 3 and len(lower) == 1:  # one factor, many right-hand sides
            return solve(triangle[0], vector.T).T
        return solve(triangle, vector[..., None])[..., 0]

    def invert_triangular(self, lower: Array) -> Array:
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False)

    def computing(self, like: Array) -> AbstractContextManager[Any]:
        return torch.autocast(like.device.type, enabled=False)

    def chunk_runner(self, program: Program, mode: Mode) -> Callable[[Any], Any]:
        if mode.fuse:
            raise ValueError("fuse=True: torch has kernels only on the CPU. Leave fuse at None.")
        return super().chunk_runner(program, mode)

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        inputs = tree_map(torch.detach, inputs)
        first = leaves(inputs)[0]
        if first.is_cpu:
            signature = Signature.of(program, inputs, rank, precision_name(first.dtype))
            if kernels.should_fuse(signature, math.prod(batch_shape(inputs, rank)), mode):
                arrays = tree_map(self.to_numpy, inputs)  # the same memory
                results = registry.get("numpy").run(program, arrays, rank, mode)
                return tree_map(torch.from_numpy, results)
            mode = Mode(fuse=False)
        return super().run(program, inputs, rank, mode)

    def differentiable(self, function: Differentiable, inputs: Any) -> Any:
        return derivative.differentiable(function, inputs)

    def solve_symmetric(self, system: SymmetricSystem, parameters: Any, vector: Array) -> Array:
        return self.differentiable(derivative.Inverse(system), (parameters, vector))
