"""The routines of cuBLAS and cuSOLVER that CuPy calls for qpx. Matrices are column-major.

An argument marked `int` has 32 bits. The others are pointers, handles or strides.
"""

import ctypes
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from tests.cuda_stand_in.machine import machine, put, put_int

REALS = {0: np.float32, 1: np.float64}  # cudaDataType
FAST_TF32 = 77  # cublasComputeType_t
LOWER = 0  # cublasFillMode_t

_handles = [None]


def cublasCreate(out):
    _handles.append({"device": machine.device, "stream": 0})
    put(out, len(_handles) - 1)


def cublasSetStream(handle, stream):
    _handles[handle]["stream"] = stream


def cublasGetMathMode(handle, out):
    put_int(out, 0)


def cublasDestroy():
    """Scalars are always read from the host, and handles are small."""


def cusolverGetProperty(kind: int, out):
    put_int(out, 12)


cusolverDnCreate, cusolverDnSetStream = cublasCreate, cublasSetStream
cublasGetPointerMode = cublasGetMathMode
cusolverDnCreateSyevjInfo = cusolverDnDestroySyevjInfo = cublasDestroy
cusolverDnDestroy = cublasSetMathMode = cublasSetPointerMode = cublasDestroy


def _launch(name, handle, *addresses):
    assert _handles[handle]["device"] == machine.device, f"{name}: another device's handle"
    assert None not in map(machine.owner, addresses), f"{name}: memory of the host"
    machine.launch(name, _handles[handle]["stream"], addresses)


def _view(real, address, shape=(), steps=()):
    size = np.dtype(real).itemsize
    entries = 1 + sum((length - 1) * step for length, step in zip(shape, steps, strict=True))
    memory = (ctypes.c_char * (entries * size)).from_address(address)
    return np.ndarray(shape, real, memory, strides=[step * size for step in steps])


def _matrices(real, address, rows, columns, lead, transposed=False, stride=0, count=1):
    steps = (lead, 1) if transposed else (1, lead)
    assert lead >= (columns if transposed else rows)
    return _view(real, address, (count, rows, columns), (stride, *steps))


def _pointers(address, count):
    return _view(np.uint64, address, (count,), (1,)).tolist()


def cublasGemmStridedBatchedEx(
    handle, turn_a: int, turn_b: int, m: int, n: int, k: int, alpha,
    a, kind: int, lda: int, stride_a, b, kind_b: int, ldb: int, stride_b, beta,
    c, kind_c: int, ldc: int, stride_c, count: int, compute: int,
):  # fmt: skip
    _launch("gemm", handle, a, b, c)
    real = REALS[kind]
    left = _matrices(real, a, m, k, lda, turn_a, stride_a, count)
    right = _matrices(real, b, k, n, ldb, turn_b, stride_b, count)
    if compute == FAST_TF32:
        left, right = ((x.view(np.int32) & -(2**13)).view(real) for x in (left, right))
    assert _view(real, beta) == 0
    _matrices(real, c, m, n, ldc, False, stride_c, count)[:] = _view(real, alpha) * (left @ right)


def cublasGemmEx(
    handle, turn_a: int, turn_b: int, m: int, n: int, k: int, alpha,
    a, kind: int, lda: int, b, kind_b: int, ldb: int, beta, c, kind_c: int, ldc: int, compute: int,
):  # fmt: skip
    cublasGemmStridedBatchedEx(
        handle, turn_a, turn_b, m, n, k, alpha,
        a, kind, lda, 0, b, kind_b, ldb, 0, beta, c, kind_c, ldc, 0, 1, compute,
    )  # fmt: skip


def _gemm_batched(
    real, handle, turn_a: int, turn_b: int, m: int, n: int, k: int, alpha,
    a, lda: int, b, ldb: int, beta, c, ldc: int, count: int,
):  # fmt: skip
    _launch("gemm", handle, a, b, c)
    assert _view(real, beta) == 0
    for left, right, out in zip(*(_pointers(each, count) for each in (a, b, c)), strict=True):
        product = _matrices(real, left, m, k, lda, turn_a) @ _matrices(
            real, right, k, n, ldb, turn_b
        )
        _matrices(real, out, m, n, ldc)[:] = _view(real, alpha) * product


def _trsm(
    real, batched, handle, right: int, fill: int, turn: int, unit: int, m: int, n: int, alpha,
    a, lda: int, b, ldb: int, count: int,
):  # fmt: skip
    _launch("trsm", handle, a, b)
    solve, order = get_blas_funcs("trsm", dtype=real), n if right else m
    pairs = zip(_pointers(a, count), _pointers(b, count), strict=True) if batched else [(a, b)]
    for triangle, sides in pairs:
        (matrix,), (x,) = (
            _matrices(real, triangle, order, order, lda),
            _matrices(real, sides, m, n, ldb),
        )
        x[:] = solve(_view(real, alpha), matrix, x, right, fill == LOWER, turn, unit)


def _potrf(real, handle, fill: int, n: int, a, lead: int, info, count: int):
    """What is left of a matrix that fails is unspecified, so here it looks like a factor."""
    _launch("potrf", handle, a, info)
    for k, address in enumerate(_pointers(a, count)):
        (matrix,) = _matrices(real, address, n, n, lead)
        factor, failure = get_lapack_funcs("potrf", dtype=real)(matrix, fill == LOWER, clean=False)
        matrix[:] = 1.5 * np.eye(n) if failure else factor
        put_int(info + 4 * k, failure)


def cusolverDnDsyevjBatched_bufferSize(handle, job: int, fill: int, n: int, a, lead: int, w, out):
    put_int(out, 1)


def cusolverDnDsyevjBatched(
    handle, job: int, fill: int, n: int, a, lead: int, w, work, room: int, info, how, count: int
):
    _launch("syevj", handle, a, w)
    assert job == 0, "only eigenvalues"
    matrices = _matrices(np.float64, a, n, n, lead, False, n * lead, count)
    values = np.linalg.eigvalsh(matrices, "L" if fill == LOWER else "U")
    _view(np.float64, w, (count, n), (n, 1))[:] = values
    ctypes.memset(info, 0, 4 * count)


for _letter, _real in (("S", np.float32), ("D", np.float64)):
    globals()[f"cublas{_letter}gemmBatched"] = partial(_gemm_batched, _real)
    globals()[f"cublas{_letter}trsm"] = partial(_trsm, _real, False)
    globals()[f"cublas{_letter}trsmBatched"] = partial(_trsm, _real, True)
    globals()[f"cusolverDn{_letter}potrfBatched"] = partial(_potrf, _real)
