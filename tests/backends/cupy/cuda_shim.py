"""Stands in for `cupy.RawKernel`: the same CUDA source, built for the host, thread by thread."""

import ctypes
import re

import numpy as np

from qpx_backends import EagerBackend
from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.cuda import launch as cuda
from qpx_backends.numpy.backend import NumpyBackend

SHIM = """
#include <math.h>
#include <string.h>
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
GRID = """
extern "C" void run_grid(unsigned blocks, unsigned threads, long long count, void **arrays) {
  blockDim.x = threads;
  for (blockIdx.x = blocks; blockIdx.x--;)  // any order must do
    for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) %s(count, (real *)%s);
}
"""


def host_kernel(source, name):
    pointers = 1 + int(re.search(r"#define ARRAYS (\d+)", source)[1])
    arguments = ", ".join(f"arrays[{k}]" for k in range(pointers))
    library = compiler.load(SHIM + source + GRID % (name, arguments), ["-O0", "-x", "c++"])

    def launch(grid, block, arguments):
        count, *arrays = arguments
        assert type(count) is np.int64
        assert len(arrays) == pointers
        assert all(array.flags.c_contiguous for array in arrays)
        addresses = (ctypes.c_void_p * pointers)(*(array.ctypes.data for array in arrays))
        library.run_grid(*grid, *block, ctypes.c_longlong(count), addresses)

    return launch


class CudaOnHost(NumpyBackend):
    """NumPy arrays as device memory, driven by the launch code that CuPy uses."""

    run = EagerBackend.run

    def owns(self, value):
        return False

    def chunk_runner(self, program, mode):
        return lambda inputs: cuda.launch(self, host_kernel, program, inputs)
