"""The warnings of a layer. It gives each once, since a training loop would repeat them."""

import inspect
import warnings
from collections import Counter
from traceback import walk_stack

from qpx.solution import Status
from qpx_backends import Backend, Native


class Warner:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def of_tolerance(self, asked: float, precision: str) -> None:
        self._warn(
            "tolerance",
            f"{precision} cannot reach a tolerance of {asked:g}. The layer returns the best answer "
            "that it can, with its derivatives. Leave out eps_abs and eps_rel"
            f"{', or use float64' if precision == 'float32' else ''}.",
        )

    def of_failures(self, backend: Backend, usable: Native, status: Native) -> None:
        """If there are any, and they can be seen without waiting for a device."""
        if "failures" in self._given or not backend.is_on_host(usable):
            return
        if (seen := backend.to_numpy(usable)).all():
            return
        failed = Counter(backend.to_numpy(status)[~seen].tolist())
        counts = ", ".join(f"{count} {Status(code).name}" for code, count in sorted(failed.items()))
        self._warn(
            "failures",
            f"The layer returns NaN, with derivatives of 0, for {failed.total()} of {seen.size} "
            f"problems ({counts}). layer.solve(...) gives each one's status, and does not warn.",
        )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._given:
            warnings.warn(message, RuntimeWarning, stacklevel=_depth_of_caller())
            self._given.add(topic)


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside qpx and torch, which may wrap a call."""
    frames = walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__package__") or "" for frame, _ in frames)
    inside = ("qpx", "qpx_backends", "torch")
    return next((k for k, name in enumerate(packages) if name.split(".")[0] not in inside), 1)
