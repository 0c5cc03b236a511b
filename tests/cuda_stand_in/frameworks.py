"""Send the launches of JAX and torch to the stand-in, though both are built for the CPU only.

Their CPU arrays pass for a device's. All of qpx's code runs as it would there; what is made up is
the stream that each library reports, that its arrays are on a CUDA device, and how it captures.
"""

import ctypes
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from tests.cuda_stand_in import runtime
from tests.cuda_stand_in.machine import DEVICES, machine

_Function = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_XLA_STREAMS = [machine.new_stream(device) for device in range(DEVICES)]
_handlers = {}  # XLA keeps them for as long as the process lives
traits = {}  # that each handler has told XLA


@contextmanager
def captured(stream):
    """The graph of what is put on `stream` within this."""
    runtime.cudaStreamBeginCapture(stream)
    try:
        yield machine.captures[stream]
    finally:
        del machine.captures[stream]


@contextmanager
def jax_on_it():
    """CPU device k is lowered for as CUDA device k. Yields each device's stream."""
    import jax
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules

    from qpx_backends.jax import cuda, host, primitive

    def register(name, capsule, platform, register=jax.ffi.register_ffi_target):
        if platform == "CUDA":
            handler = _Function(partial(_as_on_a_gpu, name, _inside(capsule)))
            capsule, platform = jax.ffi.pycapsule(_handlers.setdefault(name, handler)), "cpu"
        register(name, capsule, platform)

    own, devices = primitive._primitive, tuple(range(min(DEVICES, jax.local_device_count())))
    with ExitStack() as stack:
        stack.enter_context(patch.dict(rules["cpu"], {own: rules["cuda"][own]}))
        stack.enter_context(patch.object(cuda, "_devices", lambda: devices))
        stack.enter_context(patch.object(jax.ffi, "register_ffi_target", register))
        stack.enter_context(patch.object(host, "on_one_cpu", lambda arrays: False))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield _XLA_STREAMS


def _inside(capsule):
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return _Function(kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None))


def _as_on_a_gpu(name, handler, address):
    """Call a handler with XLA's own frame, but for a stream. As XLA may, capture it and replay."""
    from qpx_backends.jax import ffi

    frame = ffi._type("CallFrame").from_buffer_copy(ffi._type("CallFrame").from_address(address))
    if frame.extension_start:  # XLA asks for the metadata
        handler(address)
        extension = ffi._type("Metadata_Extension").from_address(frame.extension_start)
        traits[name] = ffi._type("Metadata").from_address(extension.metadata).traits
        return None
    stream = _XLA_STREAMS[ffi.Frame(address).device()]

    @_Function
    def get_stream(arguments):
        ffi._type("Stream_Get_Args").from_address(arguments).stream = stream

    api = ffi._type("Api").from_buffer_copy(ffi._type("Api").from_address(frame.api))
    api.Stream_Get, frame.api = ctypes.cast(get_stream, ctypes.c_void_p), ctypes.addressof(api)
    with machine.lock:
        with captured(stream) as graph:
            error = handler(ctypes.addressof(frame))
        graph.replay()
    return error


@contextmanager
def torch_on_it(device=0):
    """CPU tensors say that they are on `device`. Yields its current stream, a new one."""
    import torch

    def data_ptr(tensor):
        address = torch._C.TensorBase.data_ptr(tensor)
        if address:
            machine.lent[address] = tensor.untyped_storage()
        return address

    stream = SimpleNamespace(device_index=device, cuda_stream=machine.new_stream(device))
    with (
        patch.multiple(torch.Tensor, is_cpu=False, is_cuda=True, data_ptr=data_ptr),
        patch.object(torch.cuda, "current_stream", lambda device=None: stream),
        patch("qpx_backends.torch.backend._NVIDIA", "cpu"),
    ):
        yield stream.cuda_stream


@contextmanager
def torch_graph(device=0):
    """As `torch.cuda.graph`: a capture on a stream of its own, which keeps all that it allocates.

    Unlike that, torch's own operations also run while they are recorded.
    """
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves

    def again(operation, arguments, keywords, results):
        with torch.no_grad():
            found = operation(*arguments, **keywords)
            for old, new in zip(tree_leaves(results), tree_leaves(found), strict=True):
                old.data.copy_(new)

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            name = operation.__name__.partition(".")[0]
            if name in ("_local_scalar_dense", "lift_fresh"):  # a read, or an array from the host
                machine.refuse_in_capture(name)
            results = operation(*arguments, **(keywords := keywords or {}))
            if name == "empty":
                graph.destructors.append([results.zero_()].clear)
            elif not operation.is_view and name != "_unsafe_view":
                graph.steps.append(partial(again, operation, arguments, keywords, results))
            return results

    with torch_on_it(device) as stream, captured(stream) as graph, Recording():
        yield graph
