"""What CuPy and torch share on NVIDIA's devices: they allocate all memory, and name the stream."""

from abc import abstractmethod
from functools import partial
from typing import Any

from qpx_backends.array import Native
from qpx_backends.eager import EagerBackend
from qpx_backends.fused.cuda import graphs
from qpx_backends.fused.cuda.choice import SMALL_WORKSPACE_BYTES, choose
from qpx_backends.fused.cuda.driver import Stream
from qpx_backends.fused.cuda.graphs import CaptureError
from qpx_backends.fused.cuda.launch import launch_all
from qpx_backends.fused.signature import Signature
from qpx_backends.placement import precision_name
from qpx_backends.program import Mode, Program, Shape, batch_shape
from qpx_backends.tree import leaves, rebuild


class CudaBackend(EagerBackend):
    """For a library that allocates in the order of a stream.

    Such a library may be given the workspace back while the kernel still runs.
    """

    def __init__(self, name: str, xp: Any) -> None:
        super().__init__(name, xp)
        self._last_free_bytes: dict[str, int] = {}  # by device

    @abstractmethod
    def stream_on(self, device: Any) -> Stream | None:
        """The device's current stream; None if it is not one of NVIDIA's."""

    @abstractmethod
    def contiguous(self, array: Native) -> Native:
        """The values in C's order, copied only if they must be."""

    @abstractmethod
    def address(self, array: Native) -> int:
        """Of its first entry."""

    def kept_for_graph(self, device: Any) -> list[Any] | None:
        """`graphs.kept_for_graph` of the device's current stream."""
        stream = self.stream_on(device)
        return None if stream is None else graphs.kept_for_graph(stream)

    def filled_like(self, host: Any, dtype: Any, device: Any) -> Native:
        """`asarray` during a capture. A graph can hold a number, such as lb=0, but no array."""
        first = host.flat[0] if host.size else host.dtype.type()
        if host.tobytes() != first.tobytes() * host.size:
            raise CaptureError(
                f"an array of shape {host.shape} would be copied from the host. Put the inputs on "
                "the device, and make the same call once before the capture."
            )
        return self.xp.full(host.shape, first.item(), dtype=dtype, device=device)

    def constant(self, host: Any, like: Native) -> Native:
        if (kept := self.kept_for_graph(like.device)) is None or self.is_traced(like):
            return super().constant(host, like)
        # The call before the capture has finished, so its copy will do, whatever its stream was.
        copy = next(iter(self.copies_of(host, like).values()), None)
        if copy is None:
            return self.asarray(host, self.constant_dtype(host, like), like.device)
        kept.append(copy)
        return copy

    def run(self, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
        arrays = leaves(inputs)
        like = arrays[0]
        if (stream := self.stream_on(like.device)) is None:
            return super().run(program, inputs, rank, mode)
        plan, kept = None, graphs.kept_for_graph(stream)
        if capturing := kept is not None:
            kept.extend(arrays)  # some are ours, such as a `Solver`'s copy of its problem
        if mode.fuse is not False:
            signature = Signature.of(program, inputs, rank, precision_name(like.dtype))
            batches = tuple([tuple(array.shape[:rank]) for array in arrays])
            free = partial(self._free_for_workspace, like, capturing)
            plan = choose(signature, batches, mode, (stream.device,), free, capturing=capturing)
        batch = batch_shape(inputs, rank)
        if plan is None:
            if capturing and all(batch):
                raise CaptureError("the array path waits for the device. Pass fuse=True.")
            return super().run(program, inputs, rank, mode)

        def empty(shape: Shape, dtype: Any) -> Native:
            return self.xp.empty(shape, dtype=dtype, device=like.device)

        layout = program.layout(inputs)
        results = [
            empty((*batch, *output.shape), self.output_dtype(output.kind, like.dtype))
            for output in leaves(layout)
        ]
        if plan.launches:
            parameters = self.constant(signature.parameters, like)
            workspace = empty((plan.workspace_bytes,), self.xp.uint8)
            given = workspace, parameters, *map(self.contiguous, arrays), *results
            launch_all(plan, stream, [*map(self.address, given)])
        return rebuild(layout, results)

    def _free_for_workspace(self, like: Native, capturing: bool) -> int:
        """CUDA does not promise that a capture may ask, so that takes the answer from before it."""
        device = str(like.device)
        if not capturing and (free := self.free_bytes(like)) is not None:
            self._last_free_bytes[device] = free
        return self._last_free_bytes.get(device, 2 * SMALL_WORKSPACE_BYTES)
