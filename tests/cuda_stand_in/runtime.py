"""The calls of the CUDA runtime, driver and NVRTC that CuPy and qpx make, under their C names.

An argument marked `int` has 32 bits. The others are pointers, handles or sizes.
"""

import ctypes
import re
from functools import partial
from itertools import count, takewhile
from typing import NamedTuple

from tests.cuda_stand_in import host_compiler
from tests.cuda_stand_in.machine import DEVICES, MEMORY_BYTES, Graph, machine, put, put_int

NO_DEVICE, INVALID_DEVICE, OUT_OF_MEMORY, COMPILATION_FAILED = 100, 101, 2, 6
# Compute capability 8.0 is 75 and 76, and the shared memory of a block is 97.
ATTRIBUTES = {1: 1024, 10: 32, 16: 2, 39: 2048, 75: 8, 76: 0, 97: 96 * 1024}
FIRST_CONTEXT = 0x100

_objects = [None]  # a handle is a position here


def _handle(value):
    with machine.lock:
        _objects.append(value)
        return len(_objects) - 1


# Devices and contexts


def cudaGetDeviceCount(out):
    put_int(out, DEVICES * machine.plugged_in)
    return 0 if machine.plugged_in else NO_DEVICE


def cudaGetDevice(out):
    put_int(out, machine.device)
    return 0 if machine.plugged_in else NO_DEVICE


def cudaSetDevice(device: int):
    if not 0 <= device < DEVICES:
        return INVALID_DEVICE
    machine.thread.devices[-1] = device
    return 0


def cudaDeviceGetAttribute(out, attribute: int, device: int):
    put_int(out, ATTRIBUTES.get(attribute, 0))


def cudaGetDeviceProperties(out, device: int):
    ctypes.memmove(out, b"stand-in".ljust(700, b"\0"), 700)
    put_int(out + 308, 32)  # warpSize


def cudaDeviceCanAccessPeer(out, device: int, peer: int):
    put_int(out, 0)


def cudaRuntimeGetVersion(out):
    put_int(out, 13000)


def cuInit(flags: int):
    return 0 if machine.plugged_in else NO_DEVICE


def cuDeviceGet(out, number: int):
    put_int(out, number)
    return 0 if 0 <= number < DEVICES else INVALID_DEVICE


def cuDevicePrimaryCtxRetain(out, device: int):
    put(out, FIRST_CONTEXT + device)


def cuCtxGetCurrent(out):
    put(out, FIRST_CONTEXT + machine.device)


def cuCtxPushCurrent(context):
    assert 0 <= context - FIRST_CONTEXT < DEVICES
    machine.thread.devices.append(context - FIRST_CONTEXT)


def cuCtxPopCurrent(out):
    put(out, FIRST_CONTEXT + machine.thread.devices.pop())


cudaDriverGetVersion = cuDriverGetVersion = cudaRuntimeGetVersion
cuDeviceGetAttribute, cuDeviceGetCount = cudaDeviceGetAttribute, cudaGetDeviceCount
cuCtxGetDevice = cudaGetDevice


# Memory


def cudaMalloc(out, size):
    if size > machine.free_bytes():
        return OUT_OF_MEMORY
    put(out, machine.allocate(size, machine.device))
    return 0


def cudaHostAlloc(out, size, flags: int):
    put(out, machine.allocate(size, None))


def cudaFree(address):
    machine.free(address)


def cudaMemGetInfo(free, total):
    machine.refuse_in_capture("asking what memory is free")
    put(free, machine.free_bytes())
    put(total, MEMORY_BYTES)


def cudaPointerGetAttributes(out, address):
    device = machine.owner(address)
    put_int(out, 0 if device is None else 2)  # unregistered, or on a device
    put_int(out + 4, device or 0)
    put(out + 8, address)
    put(out + 16, 0)


def cudaMemcpyAsync(to, source, size, kind: int, stream):
    if machine.owner(to) is None:
        machine.count("copies_to_host")
    elif machine.owner(source) is None:
        machine.count("copies_to_device")
    else:
        own = [at for at in (to, source) if machine.owner(at) == machine.device]
        machine.launch("copy", stream, own, partial(ctypes.memmove, to, source, size))
        return
    ctypes.memmove(to, source, size)


def cudaMemcpy(to, source, size, kind: int):
    cudaMemcpyAsync(to, source, size, kind, 0)
    if None in (machine.owner(to), machine.owner(source)):
        machine.count("waits")


def cudaMemcpyPeerAsync(to, to_device: int, source, source_device: int, size, stream):
    assert (machine.owner(to), machine.owner(source)) == (to_device, source_device)
    cudaMemcpyAsync(to, source, size, 0, stream)


def cudaMemcpyPeer(to, to_device: int, source, source_device: int, size):
    cudaMemcpyPeerAsync(to, to_device, source, source_device, size, 0)


def cudaMemsetAsync(to, value: int, size, stream):
    machine.launch("fill", stream, [to], partial(ctypes.memset, to, value, size))


def cudaMemset(to, value: int, size):
    cudaMemsetAsync(to, value, size, 0)


def cuMemcpyHtoD(to, source, size):
    cudaMemcpy(to, source, size, 0)


cudaFreeHost = cuMemFree = cudaFree
cuMemAlloc, cuMemcpyDtoH = cudaMalloc, cuMemcpyHtoD


# Streams and events


def cudaStreamCreate(out):
    put(out, machine.new_stream(machine.device))


def cudaEventCreate(out):
    put(out, 1)


def cudaDeviceSynchronize():
    machine.count("waits")


def cudaGetLastError():
    """Nothing is ever pending, so this and its other names below have nothing to do."""


cudaStreamCreateWithFlags = cudaStreamCreateWithPriority = cudaStreamCreate
cudaEventCreateWithFlags = cudaEventCreate
cudaStreamSynchronize = cudaEventSynchronize = cudaDeviceSynchronize
cudaEventRecord = cudaEventQuery = cudaEventDestroy = cudaStreamWaitEvent = cudaGetLastError
cudaStreamDestroy = cudaStreamQuery = cuModuleUnload = nvrtcDestroyProgram = cudaGetLastError


# Graphs


def cudaStreamBeginCapture(stream):
    assert stream in machine.streams and stream not in machine.captures
    machine.captures[stream] = Graph()
    _handle(machine.captures[stream])


def cudaStreamEndCapture(stream, out):
    put(out, _objects.index(machine.captures.pop(stream)))


def cudaStreamIsCapturing(stream, out):
    put_int(out, stream in machine.captures)


def cuStreamGetCaptureInfo(stream, status, number, graph):
    cudaStreamIsCapturing(stream, status)
    if stream in machine.captures:
        for out in (number, graph):
            put(out, _objects.index(machine.captures[stream]))


def cuUserObjectCreate(out, pointer, destructor, references: int, flags: int):
    assert references == flags == 1
    put(out, _handle(partial(ctypes.CFUNCTYPE(None, ctypes.c_void_p)(destructor), pointer)))


def cuGraphRetainUserObject(graph, owned, references: int, flags: int):
    assert references == flags == 1  # the caller's one reference is moved
    _objects[graph].destructors.append(_objects[owned])


def cudaGraphInstantiate(out, graph):
    _objects[graph].references += 1
    put(out, graph)


def cudaGraphLaunch(graph, stream):
    machine.launch("graph", stream, work=_objects[graph].replay)


def cudaGraphDestroy(graph):
    _objects[graph].release()


cudaGraphInstantiateWithFlags, cudaGraphExecDestroy = cudaGraphInstantiate, cudaGraphDestroy


# Kernels. The binary that this NVRTC hands out is the source itself.


def nvrtcVersion(major, minor):
    put_int(major, 13)
    put_int(minor, 999)  # no real release, so no cache takes this one's binaries for real ones


def nvrtcCreateProgram(out, source):
    put(out, _handle({"source": ctypes.string_at(source), "log": b""}))


def nvrtcCompileProgram(program):
    source = _objects[program]["source"].decode()
    try:
        if source:
            host_compiler.module(source)
    except RuntimeError as error:
        _objects[program]["log"] = str(error).encode()
        return COMPILATION_FAILED
    return 0


def _getters(part):
    def size(program, out):
        put(out, len(_objects[program][part]) + 2)

    def content(program, out):
        text = _objects[program][part] + b"\0\0"  # CuPy drops one
        ctypes.memmove(out, text, len(text))

    return size, content


nvrtcGetCUBINSize, nvrtcGetCUBIN = nvrtcGetPTXSize, nvrtcGetPTX = _getters("source")
nvrtcGetProgramLogSize, nvrtcGetProgramLog = _getters("log")


def nvrtcGetNumSupportedArchs(out):
    put_int(out, 1)


def nvrtcGetSupportedArchs(out):
    put_int(out, 80)


class _Function(NamedTuple):
    name: str
    device: int
    entry: object
    sizes: list[int]  # of its arguments
    has_barriers: bool
    most_shared_bytes: int = 48 * 1024


def cuModuleLoadData(out, image):
    put(out, _handle((ctypes.string_at(image).decode(), machine.device)))


def cuModuleGetFunction(out, module, name):
    (source, device), name = _objects[module], ctypes.string_at(name).decode()
    library = host_compiler.module(source)
    list_sizes = library[f"sizes_{name}"]
    list_sizes.restype = ctypes.POINTER(ctypes.c_long)
    sizes = list(takewhile(bool, map(list_sizes().__getitem__, count())))
    has_barriers = bool(re.search("__sync(threads|warp)", source))
    put(out, _handle(_Function(name, device, library[f"run_{name}"], sizes, has_barriers)))


def cuFuncSetAttribute(function, attribute: int, value: int):
    assert attribute == 8 and value <= ATTRIBUTES[97]  # the most dynamic shared memory
    _objects[function] = _objects[function]._replace(most_shared_bytes=value)


def cuLaunchKernel(
    function, gx: int, gy: int, gz: int, bx: int, by: int, bz: int, shared: int, stream, arguments
):
    name, device, entry, sizes, has_barriers, most_shared_bytes = _objects[function]
    assert shared <= most_shared_bytes
    assert device == machine.device, f"{name} was loaded on another device"
    assert gx * gy * gz > 0 and 0 < bx * by * bz <= 1024 and sum(sizes) <= 4096
    addresses = (ctypes.c_uint64 * len(sizes)).from_address(arguments)
    values = list(map(ctypes.string_at, addresses, sizes))  # copied, as the driver does
    words = []
    if name.startswith("qpx"):  # CuPy checks the devices of its own kernels' arguments
        words = memoryview(values[0]).cast("Q").tolist()
    elif stream in machine.captures:  # an array of CuPy's starts with its address
        words = [int.from_bytes(value[:8], "little") for value in values]
    shape = (ctypes.c_uint * 6)(gx, gy, gz, bx, by, bz)

    def run():
        copies = (ctypes.c_char_p * len(values))(*values)
        with machine.lock:
            failed = host_compiler.threads().run_grid(entry, copies, shape, has_barriers, shared)
        # Some threads of CuPy's own kernels leave early.
        assert not (failed and name.startswith("qpx")), "threads parted ways, or overran memory"

    machine.launch(name, stream, words, run)
