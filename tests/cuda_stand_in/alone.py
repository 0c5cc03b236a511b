"""Run a plan's kernels on NumPy's arrays, with no driver: in this process, or under a sanitizer."""

import ctypes
import os
import struct
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

from qpx_backends import registry
from qpx_backends.fused.cuda import forms, plan
from qpx_backends.fused.signature import Signature
from qpx_backends.program import batch_shape
from qpx_backends.tree import leaves, rebuild
from tests.cuda_stand_in import host_compiler

LIMITS = forms.Limits(multiprocessors=1, shared_bytes=96 * 1024)
# It reads the launch and then the arrays, and writes the arrays back.
_MAIN = """
#include <stdio.h>
#include <stdlib.h>
extern "C" int run_grid(void (*)(void **), void **, const dim3 *, int, int);
int main(int, char **paths) {
  FILE *file = fopen(paths[1], "r+");
  struct { dim3 shape[2]; int shared_bytes, is_clock; long bytes[ARRAYS + 2]; Job job; } launch;
  fread(&launch, sizeof launch, 1, file);
  void **arrays = (void **)&launch.job, *argument = &launch.job;
  for (int k = 0; k < ARRAYS + 2; k++)
    fread(arrays[k] = malloc(launch.bytes[k]), 1, launch.bytes[k], file);
  auto entry = launch.is_clock ? run_qpx_start_clock : run_qpx_kernel;
  if (run_grid(entry, &argument, launch.shape, 1, launch.shared_bytes)) return 1;
  fseek(file, sizeof launch, SEEK_SET);
  for (int k = 0; k < ARRAYS + 2; k++) fwrite(arrays[k], 1, launch.bytes[k], file);
}
"""


class Race(AssertionError):
    """ThreadSanitizer has seen two threads touch one address with no barrier between."""


def in_turns(launch, arrays):
    """The threads are stacks in this process."""
    job = struct.pack(f"{len(arrays)}Q", *(each.ctypes.data for each in arrays)) + launch.numbers
    shape = (ctypes.c_uint * 6)(launch.blocks, 1, 1, launch.threads, 1, 1)
    entry = host_compiler.module(launch.source)[f"run_{launch.name}"]
    grid = entry, (ctypes.c_char_p * 1)(job), shape, "__sync" in launch.source, launch.shared_bytes
    assert not host_compiler.threads().run_grid(*grid), "threads parted ways, or overran memory"


def as_real_threads(launch, arrays, **variables):
    """In a program of its own, under ThreadSanitizer."""
    scheduler = (host_compiler.HERE / "threads.c").read_text()
    built = host_compiler.build(scheduler, "-c", "-O1", "-DREAL_THREADS", "-x", "c", name="turns.o")
    source = host_compiler.for_the_host(launch.source) + _MAIN
    program = host_compiler.build(
        source, str(built), *host_compiler.kernel_flags("-fsanitize=thread")
    )
    shape = launch.blocks, 1, 1, launch.threads, 1, 1
    head = struct.pack("8I", *shape, launch.shared_bytes, launch.name == "qpx_start_clock")
    head += struct.pack(f"{2 * len(arrays)}Q", *[each.nbytes for each in arrays] * 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "launch")
        path.write_bytes(b"".join([head, launch.numbers, *(each.tobytes() for each in arrays)]))
        # ThreadSanitizer needs its own addresses to be free, so none may be random.
        command = ["setarch", "-R", program, path]
        settings = {"PATH": os.environ["PATH"], "TSAN_OPTIONS": "halt_on_error=1", **variables}
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=settings)
        if "data race" in done.stderr:
            raise Race(done.stderr[:3000])
        assert not done.returncode, done.stderr[:3000] or "threads parted ways, or overran memory"
        at, content = len(head) + len(launch.numbers), path.read_bytes()
    for each in arrays:
        each.reshape(-1).view(np.uint8)[:] = np.frombuffer(content, np.uint8, each.nbytes, at)
        at += each.nbytes


def run(program, inputs, rank, launcher=in_turns, limits=LIMITS, form=None, budget=2**28):
    """As `Backend.run`. The results and the workspace start out poisoned."""
    arrays = [np.array(leaf, order="C") for leaf in leaves(inputs)]
    signature = Signature.of(program, inputs, rank, arrays[0].dtype.name)
    planned = plan.Plan.of(signature, [each.shape[:rank] for each in arrays], limits, budget, form)
    dtypes = {"real": arrays[0].dtype, "int": np.int32, "bool": np.bool_}
    batch, layout = batch_shape(inputs, rank), program.layout(inputs)
    results = [np.full((*batch, *out.shape), -7, dtypes[out.kind]) for out in leaves(layout)]
    workspace = np.full(planned.workspace_bytes, 255, np.uint8)
    for launch in planned.launches:
        launcher(launch, [workspace, signature.parameters.copy(), *arrays, *results])
    return rebuild(layout, results)


@contextmanager
def in_place_of_numpy(**options):
    """Within this, NumPy's calls with `fuse=True` take the kernels of a GPU. It lists them."""
    backend, programs = type(registry.get("numpy")), []
    own = backend.run

    def redirected(self, program, inputs, rank, mode):
        if not mode.fuse:
            return own(self, program, inputs, rank, mode)
        programs.append(program)
        return run(program, inputs, rank, **options)

    with mock.patch.multiple(backend, run=redirected, bind=lambda *_: None):
        yield programs
