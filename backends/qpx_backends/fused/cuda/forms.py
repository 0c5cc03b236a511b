"""Which form of kernel a call takes on a device. Its shapes and the device's limits decide."""

from typing import NamedTuple

from qpx_backends.fused.loops import WARP
from qpx_backends.fused.render.cuda import Form
from qpx_backends.fused.signature import Signature

FORMS = ("thread", "warp", "block")  # what solves one member

# Limits on the entries of one member's inputs. With twice as many rows as variables, the first
# three are at 3, 28 and 72 variables.
MOST_FOR_A_THREAD, MOST_FOR_A_WARP, MOST_FOR_FOUR_WARPS = 40, 2500, 2**14
MOST_ENTRIES = 2**18  # past this the array path's launches matter little, and it has every core
MOST_SPARSE = 2**14  # past this one thread should take longer than the array path's launches

_RESIDENT_THREADS = 512  # on a multiprocessor, which leaves each 128 registers
_THREADS_WITH_A_MEMBER_EACH = 64  # of a block


class Limits(NamedTuple):
    """What a device offers. The defaults hold on every device from compute capability 7.0 on."""

    multiprocessors: int = 80
    shared_bytes: int = 2**16  # the most shared memory that one block may have


def form_of(signature: Signature, count: int, limits: Limits, name: str | None = None) -> Form:
    """For `count` members. A caller may `name` the form, unless the problem is sparse."""
    entries = signature.entries
    if name is None:
        fills_device = count >= _RESIDENT_THREADS // 4 * limits.multiprocessors
        is_tiny = fills_device and entries <= MOST_FOR_A_THREAD
        name = "thread" if is_tiny else "warp" if entries <= MOST_FOR_A_WARP else "block"
    if name == "thread" or signature.tables:
        threads = _THREADS_WITH_A_MEMBER_EACH
        return Form(threads, threads, _RESIDENT_THREADS // threads)
    threads = WARP * (1 if name == "warp" else 4 if entries <= MOST_FOR_FOUR_WARPS else 8)
    return Form(threads, 1, _RESIDENT_THREADS // threads, limits.shared_bytes)


def is_expected_to_win(signature: Signature) -> bool:
    """Whether kernels can run the program, and should beat the array path."""
    program, most = signature.program, MOST_SPARSE if signature.tables else MOST_ENTRIES
    return program.fusable and not program.observed and signature.entries <= most
