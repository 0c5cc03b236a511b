"""The CUDA file of one stage's kernel. It includes no header, so it needs no CUDA toolkit."""

from functools import cache
from typing import NamedTuple

from qpx_backends.fused.headers import header
from qpx_backends.fused.loops import Apply, find
from qpx_backends.fused.lower.across import AcrossMembers
from qpx_backends.fused.lower.warp import AcrossThreads
from qpx_backends.fused.pipeline import kernel_of
from qpx_backends.fused.render.kernel import body, defines, definition, skip_member, table_routines
from qpx_backends.fused.signature import Recipe, Signature
from qpx_backends.fused.sizes import Length, evaluate
from qpx_backends.tree import leaves

KERNEL, START_CLOCK = "qpx_kernel", "qpx_start_clock"
_WIDEST_PRODUCT = 4  # results that a thread computes at once; more would take too many registers
_RESERVED, _GRANULE = 1024, 256  # bytes of shared memory: what a block costs, and its unit
_TRANSFERS = (
    "TRANSFERS(real, real, r, +) TRANSFERS(int, int, i, +) TRANSFERS(bool, unsigned char, i, -)"
)


class Form(NamedTuple):
    """How a kernel uses a block of threads."""

    threads: int
    members: int  # that a block solves at once: one for each thread, or one
    blocks: int  # that must fit in a multiprocessor's registers
    shared_bytes: int = 0  # the most that a block may take

    @property
    def name(self) -> str:
        """What solves one member."""
        return {1: "thread", 32: "warp"}.get(self.threads // self.members, "block")


class Source(NamedTuple):
    text: str
    slots: Length
    shared_bytes: int
    blocks: int  # that fit on a multiprocessor
    reads_clock: bool

    def workspace(self, signature: Signature) -> int:
        """The slots that one member needs."""
        return evaluate(self.slots, lambda name: int(signature.parameters[int(name[1:])]))


@cache
def cuda_source(recipe: Recipe, stage: int, form: Form, axes: int) -> Source:
    """For a batch of up to `axes` axes, and a recipe in which nothing is shared."""
    real, size = ("double", 8) if recipe.precision == "float64" else ("float", 4)
    shares = [(form.shared_bytes + _RESERVED) // k - _RESERVED for k in range(1, form.blocks + 1)]
    if form.name == "thread":
        kernel = kernel_of(recipe, stage, AcrossMembers(_WIDEST_PRODUCT))
        integer = "long long" if real == "double" else "int"  # dense.h copies slots as integers
        headers, linkage = ["cuda/thread.h", "dense.h"], "ROUTINE"
    else:
        capacities = [share // _GRANULE * _GRANULE // size for share in shares]
        lowering = AcrossThreads(form.threads, len(leaves(recipe.inputs)), capacities[0])
        kernel = kernel_of(recipe, stage, lowering, capacities)
        integer = "int"
        headers, linkage = ["cuda/warp.h", "cuda/warp_dense.h"], "INLINE"
    layout, shared_bytes = kernel.layout, kernel.layout.shared_slots * size
    blocks = sum(share >= shared_bytes for share in shares) if shared_bytes else form.blocks
    macros = {"AXES": axes, "THREADS": form.threads, "REGISTERS": layout.registers}
    text = [
        f"typedef {real} real;\ntypedef {integer} integer;",
        defines(kernel.recording, macros),
        *map(header, ["cuda/cuda.h", "scalar.h", "algebra.h", *headers]),
        _TRANSFERS,
        *skip_member(kernel.recording),
        *table_routines(kernel.recording),
        *(f"{linkage} {definition(*each)}" for each in kernel.functions.items()),
        f'extern "C" __global__ void __launch_bounds__(THREADS, {blocks})',
        f"{KERNEL}(const __grid_constant__ Job given) {{",
        "const Job *job = &given;\nBEGIN(job);",
        *body(kernel),
        "}\n",
    ]
    reads_clock = any(each.operation == "overdue" for each in find(Apply, kernel.body))
    return Source("\n".join(text), layout.slots, shared_bytes, blocks, reads_clock)
