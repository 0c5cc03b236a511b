"""What each form of GPU kernel takes of a multiprocessor, by NVIDIA's compiler. It needs no GPU.

    python -m benchmarks.gpu_resources [--architectures 80 90] [--dtype float32]

Occupancy is the share of a multiprocessor's warps that its registers and shared memory allow.
"""

import argparse
import re
import time
from functools import partial
from typing import NamedTuple
from unittest import mock

import qpx
from benchmarks import workloads
from benchmarks.gpu import chain
from qpx_backends import registry
from qpx_backends.fused.cuda import driver
from qpx_backends.fused.cuda.forms import Limits
from qpx_backends.fused.cuda.plan import Plan
from qpx_backends.fused.render.cuda import KERNEL
from qpx_backends.fused.signature import Signature
from qpx_backends.tree import leaves

# From NVIDIA's "CUDA C++ Programming Guide": the A100, an RTX 30 or 40, and the H100.
DEVICES = {80: Limits(108, 163 * 1024), 86: Limits(82, 99 * 1024), 90: Limits(132, 227 * 1024)}
REGISTERS, RESERVED_BYTES = 2**16, 1024
MOST_WARPS = {80: 64, 86: 48, 90: 64}
CASES = {
    "(3, 6)": (partial(workloads.random, 3, 6, 2), "thread"),
    "sparse, n = 24": (partial(chain, 24, 2), "thread"),
    "(6, 24)": (partial(workloads.random, 6, 24, 2), None),
    "(16, 32)": (partial(workloads.random, 16, 32, 2), None),
    "(32, 64)": (partial(workloads.random, 32, 64, 2), None),
    "(100, 200)": (partial(workloads.random, 100, 200, 2), None),
}


class Resources(NamedTuple):
    registers: int  # of a thread
    spilled_bytes: int  # of a thread
    seconds: float  # of NVRTC
    image: bytes


def resources(source, architecture):
    """Compile to machine code, and read the assembler's report."""
    options = [f"--gpu-architecture=sm_{architecture}".encode(), b"-w", b"--ptxas-options=-v"]
    start = time.process_time()
    image, log = driver.compiled(source, [*options, b"--no-cache"], "CUBIN")
    report = log[log.index(f"entry function '{KERNEL}'") :]
    counts = (re.search(rf"(\d+) {unit}", report)[1] for unit in ("registers", "bytes spill"))
    return Resources(*map(int, counts), time.process_time() - start, image)


def plan_of(problem, limits, form=None, **options):
    """The launches that a solve would make on such a device."""
    backend = type(registry.get("numpy"))
    with mock.patch.object(backend, "run", autospec=True, side_effect=backend.run) as run:
        qpx.solve(problem, fuse=False, sparse=isinstance(problem.P, qpx.Sparse), **options)
    _, program, inputs, rank, _ = run.call_args_list[0].args
    arrays = leaves(inputs)
    signature = Signature.of(program, inputs, rank, arrays[0].dtype.name)
    return Plan.of(signature, [each.shape[:rank] for each in arrays], limits, 2**40, form)


def occupancy(launch, registers, architecture):
    shared_bytes = DEVICES[architecture].shared_bytes + RESERVED_BYTES
    by_registers = REGISTERS // (launch.threads * (registers + -registers % 8))
    blocks = min(by_registers, shared_bytes // (launch.shared_bytes + RESERVED_BYTES))
    return blocks * launch.threads / 32 / MOST_WARPS[architecture]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architectures", nargs="+", type=int, choices=DEVICES, default=[80, 90])
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    args = parser.parse_args()
    print("| problem | device | form | stage | threads | registers | spilled B |", end="")
    print(" shared KiB | occupancy | NVRTC s |\n|---|---|---|" + "--:|" * 7)
    for name, (make, form) in CASES.items():
        for architecture in args.architectures:
            plan = plan_of(make(), DEVICES[architecture], form, dtype=args.dtype)
            for stage, launch in enumerate(each for each in plan.launches if each.name == KERNEL):
                registers, spilled, seconds, _ = resources(launch.source, architecture)
                cells = name, f"sm_{architecture}", plan.form, stage + 1, launch.threads, registers
                share = f"{occupancy(launch, registers, architecture):.0%}"
                cells += spilled, f"{launch.shared_bytes / 1024:.1f}", share, f"{seconds:.1f}"
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
