"""CuPy 14: cuSOLVER and cuBLAS on the inputs' device and the current stream."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from qpx_backends.array import Native
from qpx_backends.fused.cuda.backend import CudaBackend
from qpx_backends.fused.cuda.driver import Stream
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves

_dot = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "dot")
_is_factor = cupy.ReductionKernel(
    "T pivot, T squares, T diagonal, T slack",
    "bool exists",
    "pivot > 0 && isfinite(squares) && abs(squares - diagonal) <= slack * diagonal",
    "a && b",
    "exists = a",
    "true",
    "is_factor",
)
_or_identity = cupy.ElementwiseKernel(
    "bool exists, T lower, int64 n",
    "T out",
    "out = exists ? lower : i / n % n == i % n",
    "or_identity",
)


def _namespace() -> Any:
    """array-api-compat's, but for its `sign` and `clip`, which index by a mask and so wait for the
    device, and its `vecdot`, which is a batch of matrix products and may round to TF32."""
    own = {"sign": cupy.sign, "clip": _clip, "vecdot": partial(_dot, axis=-1)}
    return SimpleNamespace(**vars(array_api_compat.cupy) | own)


def _clip(x: Native, min: Any = None, max: Any = None) -> Native:
    x = x if min is None else cupy.maximum(x, min)
    return x if max is None else cupy.minimum(x, max)


def _product_by_sums(left: Native, right: Native) -> Native:
    """`left @ right` without cuBLAS, which CuPy refuses to call during a capture."""
    if right.ndim == 1:
        return _dot(left, right, axis=-1)
    if left.ndim == 1:
        return _dot(left, right.mT, axis=-1)
    return _dot(left[..., None, :], right.mT[..., None, :, :], axis=-1)


class CupyBackend(CudaBackend):
    """All its work on arrays is within `_on`."""

    kernel_targets = () if cupy.cuda.runtime.is_hip else ("cuda",)
    chunk_entries = 2**26

    def __init__(self) -> None:
        super().__init__("cupy", _namespace())

    def owns(self, value: object) -> bool:
        return isinstance(value, cupy.ndarray)

    def devices(self) -> list[Any]:
        count = cupy.cuda.runtime.getDeviceCount() if cupy.is_available() else 0
        return [cupy.cuda.Device(number) for number in range(count)]

    def find_device(self, device: Any) -> Any:
        present = self.devices()
        if not present:
            raise ValueError(
                "backend='cupy' needs a CUDA GPU, and no device was found. Check the driver with "
                "nvidia-smi, or use backend='numpy' or 'jax' on the CPU."
            )
        if device is None or device in ("gpu", "cuda"):
            return cupy.cuda.Device()
        number = str(getattr(device, "id", device)).removeprefix("gpu:").removeprefix("cuda:")
        if not number.isdecimal() or int(number) >= len(present):
            raise ValueError(
                f"device={device!r} is not there: CuPy has 'cuda:0' to 'cuda:{len(present) - 1}'. "
                "For the CPU use backend='numpy'."
            )
        return present[int(number)]

    def stream_on(self, device: Any) -> Stream | None:
        handle = cupy.cuda.get_current_stream(device.id).ptr
        return Stream(device.id, handle) if self.kernel_targets else None

    def queue_of(self, like: Native) -> object:
        # A copy from the host is not waited for, so another stream could run ahead of it.
        return cupy.cuda.get_current_stream(like.device.id).ptr

    def contiguous(self, array: Native) -> Native:
        return cupy.asarray(array, order="C")

    def address(self, array: Native) -> int:
        return array.data.ptr

    @contextmanager
    def _on(self, device: Any) -> Iterator[bool]:
        """Make a device the current one. Gives whether its stream is being captured.

        CuPy's pool knows nothing of graphs, and would hand out again what a graph still uses.
        So during a capture all that is allocated here is kept for the graph.
        """
        with device:
            if (kept := self.kept_for_graph(device)) is None:
                yield False
                return
            allocate = cupy.cuda.get_allocator()

            def allocate_and_keep(size: int) -> Any:
                kept.append(memory := allocate(size))
                return memory

            with cupy.cuda.using_allocator(allocate_and_keep):
                yield True

    def asarray(self, value: Any, dtype: Any, device: Any) -> Native:
        device = self.find_device(None) if device is None else device
        if self.owns(value) and value.dtype == dtype and value.device == device:
            return value
        with self._on(device) as capturing:
            if capturing and not self.owns(value):
                return self.filled_like(np.asarray(value), dtype, device)
            return cupy.asarray(value, dtype=dtype)

    def snapshot(self, array: Native) -> Native:
        with self._on(array.device):
            return array.copy()

    def to_numpy(self, array: Native) -> Any:
        return array.get()

    def free_bytes(self, like: Native) -> int:
        """What the device has free, and what CuPy's pool holds there unused, within its limit."""
        with like.device:
            pool = cupy.get_default_memory_pool()
            free = like.device.mem_info[0] + pool.free_bytes()
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    @contextmanager
    def computing(self, like: Native) -> Iterator[None]:
        # With "raise", a factorisation would wait for the device.
        with self._on(like.device), cupyx.errstate(linalg="ignore"), super().computing(like):
            yield

    def matmul(self, left: Native, right: Native) -> Native:
        if self.kept_for_graph(left.device) is not None:
            return _product_by_sums(left, right)
        # CUPY_TF32 makes cuBLAS round float32 to 10 bits. It leaves float64 alone.
        if left.dtype != cupy.float32 or os.environ.get("CUPY_TF32", "0") in ("", "0"):
            return left @ right
        return (left.astype(cupy.float64) @ right.astype(cupy.float64)).astype(cupy.float32)

    def cholesky(self, matrix: Native) -> tuple[Native, Native]:
        # A failure is silent and leaves unspecified numbers, so diag(LL') is compared with M's.
        lower, n = cupy.linalg.cholesky(matrix), matrix.shape[-1]
        pivots, diagonal = (each.diagonal(0, -2, -1) for each in (lower, matrix))
        slack = 8 * n * float(cupy.finfo(matrix.dtype).eps)
        exists = _is_factor(pivots, _dot(lower, lower, axis=-1), diagonal, slack, axis=-1)
        return _or_identity(exists[..., None, None], lower, n), exists

    def _solve(self, lower: Native, sides: Native, trans: str) -> Native:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads cuBLAS

        batch = batch_shape((lower, sides), lower.ndim - 2)  # it does not broadcast
        return solve_triangular(
            self.broadcast_batch(lower, batch),
            self.broadcast_batch(sides, batch),
            trans=trans,
            lower=True,
        )

    def solve_triangular(self, lower: Native, vector: Native, *, transpose: bool = False) -> Native:
        trans = "T" if transpose else "N"
        if lower.ndim == 3 and len(lower) == 1:  # one factor, many right-hand sides
            return self._solve(lower[0], vector.T, trans).T
        return self._solve(lower, vector[..., None], trans)[..., 0]

    def invert_triangular(self, lower: Native) -> Native:
        identity = self.diagonal_matrix(self.full(lower, 1.0, lower.shape[:-1]))
        return self._solve(lower, identity, "N")

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        with self._on(leaves(inputs)[0].device):
            return super().run(program, inputs, rank, mode)
