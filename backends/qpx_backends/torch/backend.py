"""torch: its batched factorisations on any device, NumPy's kernels on the CPU, and autograd."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch import Tensor

from qpx_backends import lending, registry
from qpx_backends.array import Native
from qpx_backends.derivative import Differentiable, SymmetricSystem
from qpx_backends.fused.cuda.backend import CudaBackend
from qpx_backends.fused.cuda.driver import Stream
from qpx_backends.placement import precision_name
from qpx_backends.program import Mode, Program, Shape
from qpx_backends.torch import derivative, tracing
from qpx_backends.torch.precision import in_full_precision
from qpx_backends.tree import leaves, tree_map

_NVIDIA = None if torch.version.hip else "cuda"  # its devices' type, which AMD's build borrows
# The small constants of the program that is running. None of them is ever changed.
_made: ContextVar[dict[Any, Native] | None] = ContextVar("made", default=None)
_matmul = in_full_precision(torch.matmul)
_solve_triangular = in_full_precision(torch.linalg.solve_triangular)
# einsum does not copy a matrix along the axes where it is shared, as matmul does.
_matvec = in_full_precision(partial(torch.einsum, "...mn,...n->...m"))


def _once(key: Any, make: Callable[[], Native]) -> Native:
    """`make()`, which within a program is launched only the first time."""
    if (made := _made.get()) is None:
        return make()
    if key not in made:
        made[key] = make()
    return made[key]


def _gather(array: Native, indices: Native, axis: int) -> Native:
    """`take_along_dim`, clipped: on a GPU, one stray index of an idle member ends the process."""
    indices = indices.long().clamp(0, array.shape[axis] - 1)
    lengths = [b if a == 1 else a for a, b in zip(array.shape, indices.shape, strict=True)]
    lengths[axis] = -1
    return torch.gather(array.expand(lengths), axis, indices.expand(lengths))


class _Namespace:
    """array-api-compat's torch, with four functions replaced."""

    def __init__(self) -> None:
        vars(self).update(vars(array_api_compat.torch))
        # Its `maximum` and `minimum` take no Python numbers.
        self.maximum = partial(self._pair, torch.maximum, torch.clamp_min)
        self.minimum = partial(self._pair, torch.minimum, torch.clamp_max)
        # Its `vecdot` is a matrix product, which may round to TF32.
        self.vecdot = lambda a, b: (a * b).sum(-1)
        self.where = self._where

    @staticmethod
    def _where(mask: Native, a: Any, b: Any) -> Native:
        """torch would make a tensor of a number, in a launch of its own."""
        if isinstance(a, Tensor) != isinstance(b, Tensor):
            like, number = (a, b) if isinstance(a, Tensor) else (b, a)
            if like.is_floating_point() or (like.dtype != torch.bool and isinstance(number, int)):
                make = partial(torch.full, (), number, dtype=like.dtype, device=like.device)
                tensor = _once((repr(number), like.dtype), make)
                a, b = (a, tensor) if like is a else (tensor, b)
        return array_api_compat.torch.where(mask, a, b)

    @staticmethod
    def _pair(of_tensors: Any, with_number: Any, a: Any, b: Any) -> Native:
        a, b = (a, b) if isinstance(a, torch.Tensor) else (b, a)
        return of_tensors(a, b) if isinstance(b, torch.Tensor) else with_number(a, b)


class TorchBackend(CudaBackend):
    """Conversions keep a tensor's history, so gradients reach whatever the caller passed."""

    kernel_targets = ("cpu", "cuda") if _NVIDIA else ("cpu",)

    def __init__(self) -> None:
        super().__init__("torch", _Namespace())

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def is_traced(self, array: Native) -> bool:
        return tracing.is_transformed(array) or tracing.is_compiled(array)

    def is_on_host(self, array: Native) -> bool:
        # Inside a transform of torch.func, even a constant is wrapped as soon as it is read.
        return array.is_cpu and not self.is_traced(array.detach())

    def device_of(self, array: Native) -> Any:
        return array.device

    def devices(self) -> list[Any]:
        counts = {
            "cuda": torch.cuda.device_count(),
            "xpu": torch.xpu.device_count(),
            "mps": int(torch.backends.mps.is_available()),
        }
        others = [torch.device(kind, k) for kind, count in counts.items() for k in range(count)]
        return [torch.device("cpu"), *others]

    def find_device(self, device: Any) -> Any:
        present, name = self.devices(), str(device).replace("cpu:0", "cpu")
        for candidate in present:
            kind = candidate.type
            if name == str(candidate):
                return candidate
            if name == kind or (name == "gpu" and kind != "cpu"):
                current = 0 if kind == "mps" else getattr(torch, kind).current_device()
                return torch.device(kind, current)
        raise ValueError(
            f"device={device!r} is not there: torch sees {', '.join(map(str, present))}. "
            "Use one of those. A GPU needs its driver and a build of torch for it."
        )

    def free_bytes(self, like: Native) -> int | None:
        device = like.device
        if device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        if device.type not in ("cuda", "xpu"):
            return None
        library = getattr(torch, device.type)
        cached = library.memory_reserved(device) - library.memory_allocated(device)
        return library.mem_get_info(device)[0] + cached

    def default_dtype(self) -> str:
        return "float64" if torch.get_default_dtype() == torch.float64 else "float32"

    def has_float64(self, like: Native) -> bool:
        return like.device.type != "mps"

    def asarray(self, value: Any, dtype: Any, device: Any) -> Native:
        if dtype == torch.float64 and device is not None and device.type == "mps":
            raise ValueError("An MPS device has no float64. Pass dtype='float32', or use the CPU.")
        if self.owns(value):
            return (value if value.layout == torch.strided else value.to_dense()).to(device, dtype)
        # A copy, since torch has no read-only tensors and no negative strides.
        copy = np.array(value, precision_name(dtype), order="C")
        if device is not None and self.kept_for_graph(device) is not None:
            return self.filled_like(copy, dtype, device)
        if device is not None and device.type == "cuda":  # `as_tensor` would wait for the stream
            return torch.as_tensor(copy, device="cpu").to(device, non_blocking=True)
        return torch.as_tensor(copy, device=device)

    def constant(self, host: Any, like: Native) -> Native:
        # Autograd refuses to save a tensor that was made in inference mode.
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            return super().constant(host, like)

    def queue_of(self, like: Native) -> object:
        # A copy from the host is not waited for, so another stream could run ahead of it.
        return torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None

    def stream_on(self, device: Any) -> Stream | None:
        if device.type != _NVIDIA:
            return None
        current = torch.cuda.current_stream(device)
        return Stream(current.device_index, current.cuda_stream)

    def contiguous(self, array: Native) -> Native:
        return array.resolve_neg().contiguous()

    def address(self, array: Native) -> int:
        return array.data_ptr()

    def stop_gradient(self, array: Native) -> Native:
        return array.detach()

    def snapshot(self, array: Native) -> Native:
        return array.clone()

    def to_numpy(self, array: Native) -> Any:
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def full(self, like: Native, value: bool | int | float, shape: Shape | None = None) -> Native:
        # Only vectors are cached, since the sparse code writes into arrays with more axes.
        if shape is None or len(shape) != 1:
            return super().full(like, value, shape)
        return _once(
            ("full", repr(value), like.dtype, shape), partial(super().full, like, value, shape)
        )

    def arange(self, n: int, like: Native) -> Native:
        return _once(("arange", n), partial(super().arange, n, like))

    def run_stages(self, program: Program, inputs: Any, rank: int) -> Any:
        token = _made.set({})
        try:
            return super().run_stages(program, inputs, rank)
        finally:
            _made.reset(token)

    def take(self, vector: Native, indices: Native) -> Native:
        return _gather(vector, indices, -1)

    def pick_row(self, matrix: Native, index: Native) -> Native:
        return _gather(matrix, index[..., None, None], -2)[..., 0, :]

    def matvec(self, matrix: Native, vector: Native) -> Native:
        return _matvec(matrix, vector)

    def matmul(self, left: Native, right: Native) -> Native:
        return _matmul(left, right)

    def cholesky(self, matrix: Native) -> tuple[Native, Native]:
        lower, failure = torch.linalg.cholesky_ex(matrix)
        return self.flag_factor(torch.where((failure == 0)[..., None, None], lower, 0.0))

    def solve_triangular(self, lower: Native, vector: Native, *, transpose: bool = False) -> Native:
        solve = partial(_solve_triangular, upper=transpose)
        triangle = lower.mT if transpose else lower
        if lower.ndim == 3 and len(lower) == 1:  # one factor, many right-hand sides
            return solve(triangle[0], vector.T).T
        return solve(triangle, vector[..., None])[..., 0]

    def invert_triangular(self, lower: Native) -> Native:
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        return _solve_triangular(lower, identity, upper=False)

    def can_lend(self, arrays: Sequence[Native]) -> bool:
        return tracing.can_lend(arrays)

    def from_numpy(self, results: list[Any], lent: Sequence[Native]) -> list[Native]:
        return list(map(torch.from_numpy, results))

    def computing(self, like: Native) -> AbstractContextManager[Any]:
        return derivative.without_autocast(like)

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        arrays = leaves(inputs)
        if not tracing.are_plain(arrays):
            arrays = leaves(inputs := tree_map(torch.Tensor.detach, inputs))
            if any(map(tracing.is_transformed, arrays)):
                return derivative.mappable(partial(self.run, program, mode=mode), inputs, rank)
            if any(map(tracing.is_compiled, arrays)):
                compiling = import_module("qpx_backends.torch.compiling")  # it loads the compiler
                return compiling.run(self, program, inputs, rank, mode)
        if arrays[0].is_cpu and mode.fuse is not False:
            run = partial(registry.get("numpy").run, program, rank=rank, mode=mode)
            return lending.lend(self, run, inputs)
        return super().run(program, inputs, rank, mode)

    def differentiable(self, function: Differentiable, inputs: Any) -> Any:
        return derivative.differentiable(function, inputs)

    def solve_symmetric(self, system: SymmetricSystem, parameters: Any, vector: Native) -> Native:
        return self.differentiable(derivative.Inverse(system), (parameters, vector))
