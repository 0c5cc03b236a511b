"""What `qpx backends` shows: the backends and devices present, and whether they work."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

from qpx.cli.precompile import is_prebuilt
from qpx.engine.known_batch import ALLOWED_ERROR, planted
from qpx.problem import Problem
from qpx.solving import solve
from qpx_backends import Backend, registry
from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.cuda import driver
from qpx_backends.placement import Placement
from qpx_backends.tree import tree_map

_MEMBERS, _VARIABLES, _ROWS = 1024, 6, 12


def describe_backends() -> list[str]:
    """A line for each backend, and one for each kernel compiler."""
    lines, targets = [], set[str | None]()
    for name, backend in _backends():
        if isinstance(backend, str):
            lines.append(f"{name:8} {backend}")
        else:
            devices = ", ".join(map(str, backend.devices()))
            lines.append(f"{name:8} devices: {devices}; dtypes: {', '.join(_precisions(backend))}")
            targets.update(map(backend.kernel_target, backend.devices()))
    if "cuda" in targets:
        lines.append(f"cuda     {_describe_nvrtc()}")
    if is_prebuilt():
        lines.append("kernels  of default solves and derivatives are built ahead of time")
    try:
        compiler.load("int works;")
        command, bits = " ".join(compiler.find_compiler()), 8 * compiler.vector_bytes()
        return [*lines, f"kernels  compiled by {command}, for {bits}-bit vectors"]
    except compiler.CompilerError as error:
        return [*lines, f"kernels  cannot be compiled. {error}"]


def check_backends() -> tuple[list[str], bool]:
    """Solve a batch with a known answer on every device. Returns a report, and if all agreed."""
    parts, x = planted(_MEMBERS, _VARIABLES, _ROWS)
    problem, lines, agreed = Problem(*parts), [], True
    for name, backend in _backends():
        if isinstance(backend, str):
            lines.append(f"{name:8} skipped: {backend}")
            continue
        precision = backend.default_dtype()
        for device in backend.devices():
            for fuse in (False, *_with_kernels(backend, device)):
                good, outcome = _try(Placement(backend, device, precision), problem, x, fuse)
                agreed &= good
                path = {False: "arrays", None: "built", True: "fused"}[fuse]
                lines.append(f"{name:8} {device!s:16} {precision} {path:6} {outcome}")
    return lines, agreed


def _describe_nvrtc() -> str:
    if reason := driver.why_missing("driver") or driver.why_missing("nvrtc"):
        return f"kernels cannot be compiled. {reason}"
    return "kernels compiled by NVRTC {}.{}".format(*driver.call("nvrtcVersion"))


def _backends() -> Iterator[tuple[str, Backend | str]]:
    """Each backend by name, or the reason that it cannot be used."""
    for name in registry.names():
        try:
            backend = registry.get(name)
            yield name, backend if backend.devices() else "installed, but it finds no device"
        except ImportError as error:
            missing = isinstance(error.__cause__, ModuleNotFoundError)
            yield name, "not installed" if missing else " ".join(str(error).split())


def _precisions(backend: Backend) -> Iterator[str]:
    for precision in ALLOWED_ERROR:
        try:
            backend.find_dtype(precision)
            yield precision
        except ValueError:
            yield f"({precision} is switched off)"


def _with_kernels(backend: Backend, device: Any) -> list[bool | None]:
    """The values of `fuse` that give a kernel there: one that is prebuilt, and one compiled now."""
    if (target := backend.kernel_target(device)) != "cpu":
        return [] if target is None else [True]
    prebuilt: list[bool | None] = [None] if is_prebuilt() else []
    try:
        compiler.find_compiler()
    except compiler.CompilerError:
        return prebuilt
    return [*prebuilt, True]


def _try(where: Placement, problem: Problem, x: Any, fuse: bool | None) -> tuple[bool, str]:
    try:
        placed = tree_map(where.put, problem)
        for _ in range(2):  # the first call compiles
            start = perf_counter()
            solution = solve(placed, fuse=fuse)
            found = where.backend.to_numpy(solution.x)
            microseconds = 1e6 * (perf_counter() - start) / _MEMBERS
    except Exception as error:  # a first run on a device can fail in any way, and the rest go on
        return False, f"FAILED with {type(error).__name__}: {error}"
    solved, distance = where.backend.to_numpy(solution.solved).sum(), abs(found - x).max()
    good = bool(solved == _MEMBERS and distance <= ALLOWED_ERROR[where.precision])
    return good, (
        f"{'ok' if good else 'WRONG'}: {solved} of {_MEMBERS} solved, error {distance:.0e}, "
        f"{microseconds:.2f} µs a problem"
    )
