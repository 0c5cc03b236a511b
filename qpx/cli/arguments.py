"""What the command line accepts."""

from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable, Collection
from pathlib import Path

import qpx
from qpx.cli import outputs
from qpx.methods import CLASS_NAMES

# The flags that go to `qpx.solve` under their own names.
OPTIONS = (
    *("method", "backend", "device", "dtype", "sparse"),
    *("eps_abs", "eps_rel", "max_iter", "time_limit", "starts", "seed"),
)
_EXAMPLES = """\
examples:
  qpx solve examples/production.lp
  qpx solve examples/batch.npz --output results.csv
  qpx solve first.qps second.mps.gz third.mat --json
  qpx solve examples/two_variables.json --method barrier --plot path.png
  qpx export examples/production.lp --out solver --varying q h
  qpx backends --check
  qpx backends --compile

exit codes:
  0  every problem was solved
  1  some problem was not solved, or a backend failed its check
  2  a file or an argument is at fault
"""


def parser() -> ArgumentParser:
    """The parser of `qpx` and its commands."""
    top = ArgumentParser(
        prog="qpx",
        description="Solve quadratic programs, one at a time or in batches.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"qpx {qpx.__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")
    solve = commands.add_parser(
        "solve",
        help="solve the problems in files",
        description="Solve the problems in files, going on past any that cannot be read.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would break when a flag is added
    )
    _add_solve_arguments(solve)
    export = commands.add_parser(
        "export", help="write a solver for a file's problem as C", allow_abbrev=False
    )
    _add_export_arguments(export)
    backends = commands.add_parser("backends", help="show backends, devices and dtypes")
    backends.add_argument("--check", action="store_true", help="solve a test batch on each")
    backends.add_argument(
        "--compile",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="compile kernels now, for all default solves or for those like the files'",
    )
    backends.add_argument(
        "--every-cpu",
        action="store_true",
        help="with --compile: for every CPU of this architecture, not only for those like this one",
    )
    return top


def _add_method_arguments(add: Callable[..., object]) -> None:
    methods = ["auto", *CLASS_NAMES]
    add("--method", choices=methods, metavar="M", help=f"{', '.join(methods)} (default: auto)")
    add("--dtype", choices=["float32", "float64"], help="default: that of the file")
    add("--sparse", action=BooleanOptionalAction, help="default: sparse where that pays")
    add("--eps-abs", type=float, metavar="E", help="absolute tolerance")
    add("--eps-rel", type=float, metavar="E", help="relative tolerance")
    add("--max-iter", type=int, metavar="N", help="iteration limit")


def _add_export_arguments(export: ArgumentParser) -> None:
    add = export.add_argument
    add("file", type=Path, metavar="FILE", help="one problem, in any format that `solve` reads")
    add("--out", type=Path, required=True, metavar="FOLDER", help="it is made if it is missing")
    add("--name", default="qp", help="of the files, and the prefix in C (default: qp)")
    add("--varying", nargs="*", metavar="PART", help="the inputs of the C function (default: q h)")
    _add_method_arguments(export.add_argument_group("solving").add_argument)


def _add_solve_arguments(solve: ArgumentParser) -> None:
    solve.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help=".qps, .mps, .lp, .mat, .npz or .json, plain or with .gz, .bz2 or .xz",
    )
    _add_method_arguments(add := solve.add_argument_group("solving").add_argument)
    add("--backend", metavar="B", help="one that `qpx backends` lists (default: numpy)")
    add("--device", metavar="D", help="a device of that backend, such as cpu or gpu")
    add("--time-limit", type=float, metavar="S", help="seconds for solving each file")
    add("--starts", type=int, metavar="N", help="starting points, for potential-reduction")
    add("--seed", type=int, metavar="N", help="seed of those starting points")
    add = solve.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one line of JSON for each file")
    for flag, endings, purpose in [
        ("--output", outputs.WRITERS, "save the results"),
        ("--plot", outputs.PICTURES, "draw the iterations"),
    ]:
        add(flag, type=_path(endings), metavar="FILE", help=f"{purpose}: {', '.join(endings)}")


def _path(endings: Collection[str]) -> Callable[[str], Path]:
    def checked(text: str) -> Path:
        if Path(text).suffix.lower() not in endings:
            raise ArgumentTypeError(f"{text!r} must end in one of {', '.join(endings)}")
        return Path(text)

    return checked
