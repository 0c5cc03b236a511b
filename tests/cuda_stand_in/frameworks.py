"""Send the launches of JAX and torch to the stand-in, though both are built for the CPU only.

Their CPU arrays pass for a device's. All of qpx's code runs as it would there; what is made up is
only the stream that each library reports, and that its arrays are on a CUDA device.
"""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from tests.cuda_stand_in.machine import DEVICES, machine


@contextmanager
def jax_on_it():
    """CPU device k is lowered for as CUDA device k. Yields each device's stream."""
    import jax
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules

    from qpx_backends.jax import cuda, ffi, host, primitive

    streams = [machine.new_stream(device) for device in range(DEVICES)]
    own = primitive._primitive
    with ExitStack() as stack:
        stack.enter_context(patch.dict(rules["cpu"], {own: rules["cuda"][own]}))
        stack.enter_context(patch.object(cuda, "PLATFORM", "cpu"))
        stack.enter_context(patch.object(ffi.Frame, "stream", lambda at: streams[at.device()]))
        stack.enter_context(patch.object(host, "can_lend", lambda arrays: False))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield streams


@contextmanager
def torch_on_it(device=0):
    """CPU tensors say that they are on `device`. Yields its current stream."""
    import torch

    stream = SimpleNamespace(device_index=device, cuda_stream=machine.new_stream(device))
    with (
        patch.multiple(torch.Tensor, is_cpu=False, is_cuda=True),
        patch.object(torch.cuda, "current_stream", lambda device=None: stream),
    ):
        yield stream.cuda_stream
