"""The command line: `qpx solve`, `qpx export` and `qpx backends`."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qpx import plot
from qpx.cli import arguments, outputs, report
from qpx.cli.result import Result, solve_file
from qpx.engine.options import parse
from qpx_backends import placement

ALL_SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
# What the library raises, with a remedy in the message, for input that cannot be right.
_REFUSALS = (OSError, ValueError, TypeError, ImportError, RuntimeError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    given = arguments.parser().parse_args(argv)
    os.environ.setdefault("JAX_ENABLE_X64", "1")  # files hold float64
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may be in any alphabet
    try:
        with _warnings_as_lines():
            return {"solve": _solve, "export": _export, "backends": _backends}[given.command](given)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails
        return PIPE_CLOSED
    except _REFUSALS as error:
        _complain(_reason(error))
        return BAD_INPUT


def _backends(given: Namespace) -> int:
    from qpx.cli import diagnostics, precompile

    if given.every_cpu and given.compile is None:
        raise ValueError("--every-cpu goes with --compile.")
    if given.compile is None:
        print(*diagnostics.describe_backends(), sep="\n", flush=True)
    else:
        for line in precompile.compile_kernels(given.compile, every_cpu=given.every_cpu):
            print(report.printable(line), flush=True)
    if not given.check:
        return ALL_SOLVED
    lines, passed = diagnostics.check_backends()
    print("", *lines, sep="\n", flush=True)
    return ALL_SOLVED if passed else NOT_SOLVED


def _options(given: Namespace) -> dict[str, Any]:
    return {k: value for k in arguments.OPTIONS if (value := vars(given).get(k)) is not None}


def _export(given: Namespace) -> int:
    from qpx.cli.export import export_file

    with _warnings_as_lines(given.file):
        exported = export_file(given, _options(given))
    print(*map(report.printable, str(exported).split("\n")), sep="\n", flush=True)
    return ALL_SOLVED


def _solve(given: Namespace) -> int:
    options = _options(given)
    _check_before_solving(given, options)
    code, kept = ALL_SOLVED, list[Result]()
    for path in given.files:
        try:
            with _warnings_as_lines(path):
                result = solve_file(path, options, with_history=given.plot is not None)
        except _REFUSALS as error:
            _complain(_about(path, _reason(error)))
            code = BAD_INPUT
            continue
        print(outputs.as_json(result) if given.json else report.describe(result), flush=True)
        code = max(code, ALL_SOLVED if result.solution.solved.all() else NOT_SOLVED)
        if given.output or given.plot:
            kept.append(result)
    if kept and given.output:
        outputs.write_results(kept, given.output, several=len(given.files) > 1)
    if kept and given.plot:
        outputs.write_picture(kept, given.plot)
    return code


def _check_before_solving(given: Namespace, options: dict[str, Any]) -> None:
    """A fault that all files would share is reported once, and before any work."""
    parse(options)
    placement.infer({}, given.backend, given.device, given.dtype)
    if given.plot:
        plot.require_matplotlib()
        if len(given.files) > outputs.MOST_PLOTTED:
            raise ValueError(f"--plot draws at most {outputs.MOST_PLOTTED} files.")
    for target in filter(None, [given.output, given.plot]):
        if not target.parent.is_dir():
            raise ValueError(f"{target}: The folder {target.parent} does not exist.")
        if any(_same_file(target, path) for path in given.files):
            raise ValueError(f"{target}: This is an input, and would be overwritten.")


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


@contextmanager
def _warnings_as_lines(path: Path | None = None) -> Iterator[None]:
    """Show each warning once, though solving a file and bounding its error may both give it."""
    shown = set[str]()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _complain(f"warning: {_about(path, str(message))}")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield


def _about(path: Path | None, message: str) -> str:
    return message if path is None or message.startswith(f"{path}: ") else f"{path}: {message}"


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"There is not enough memory. {error}" if isinstance(error, MemoryError) else str(error)


def _complain(message: str) -> None:
    print("qpx:", report.printable(message.replace("\n", " ")), file=sys.stderr, flush=True)
