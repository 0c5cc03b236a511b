"""CuPy 14: cuSOLVER and cuBLAS on the inputs' device and the current stream."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx

from qpx_backends.array import Native
from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cuda import launch
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves, tree_map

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


class CupyBackend(EagerBackend):
    """Kernels are used only with `fuse=True`."""

    kernel_targets = ("cuda",)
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

    def asarray(self, value: Any, dtype: Any, device: Any) -> Native:
        with self.find_device(None) if device is None else device:
            return cupy.asarray(value, dtype=dtype)

    def queue_of(self, like: Native) -> object:
        # A copy from the host is not waited for, so another stream could run ahead of it.
        return like.device.id, cupy.cuda.get_current_stream(like.device.id).ptr

    def snapshot(self, array: Native) -> Native:
        with array.device:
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
        with like.device, cupyx.errstate(linalg="ignore"), super().computing(like):  # "raise" waits
            yield

    def matmul(self, left: Native, right: Native) -> Native:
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
        with leaves(inputs)[0].device as device:
            if not mode.fuse:
                return super().run(program, inputs, rank, mode)
            stream = launch.Stream(device.id, cupy.cuda.get_current_stream().ptr)
            inputs = tree_map(partial(cupy.asarray, order="C"), inputs)
            return launch.run(self, program, inputs, rank, stream, attrgetter("data.ptr"))
