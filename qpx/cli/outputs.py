"""Results for other programs: JSON, npz, CSV and pictures."""

import csv
import io
import json
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpx import plot
from qpx.cli.conflict import conflict
from qpx.cli.report import printable
from qpx.cli.result import Result
from qpx.files import npz, streams
from qpx.files.versions import VERSION, VERSION_KEY
from qpx.solution import Status

PICTURES = (".png", ".svg", ".pdf")
MOST_PLOTTED = 12
_FIELDS = (
    *("objective", "x", "y", "z", "z_box", "solved", "usable", "iterations"),
    *("primal_residual", "dual_residual", "duality_gap"),
)
# A spreadsheet takes these for formulas, numbers, truth values or dates.
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ .]?\d+$",
    re.IGNORECASE,
)


def _arrays(result: Result) -> dict[str, Any]:
    model, solution = result.model, result.solution
    arrays = {
        "file": np.array(printable(str(result.path))),
        "status": np.asarray(solution.status_name),
        **{name: getattr(solution, name) for name in _FIELDS},
        "error_bound": result.error_bound,
        "sense": np.array("maximise" if model.maximise else "minimise"),
        "variables": np.array(model.variables, str),
        "equalities": np.array(model.equalities, str),
        "inequalities": np.array(model.inequalities, str),
    }
    if solution.lower_bound is not None:
        arrays["global_bound"] = solution.lower_bound
    return arrays


def as_json(result: Result) -> str:
    """One line of strict JSON, with null for what is not finite."""
    document: dict[str, Any] = {VERSION_KEY: VERSION}
    for name, array in _arrays(result).items():
        is_float = array.dtype.kind == "f"
        cells = np.where(np.isfinite(array), array, np.array(None)) if is_float else array
        document[name] = cells.tolist()
    if document["status"] == Status.PRIMAL_INFEASIBLE.name:
        document["conflict"] = conflict(result)
    return json.dumps(document, allow_nan=False)


def _write_json(results: list[Result], file: IO[bytes], several: bool) -> None:
    text = ",\n".join(map(as_json, results))
    file.write((f"[\n{text}\n]\n" if several else f"{text}\n").encode())


def _write_npz(results: list[Result], file: IO[bytes], several: bool) -> None:
    arrays = {
        f"{i}/{name}" if several else name: array
        for i, result in enumerate(results)
        for name, array in _arrays(result).items()
    }
    npz.write(arrays, file)


def _write_csv(results: list[Result], file: IO[bytes], several: bool) -> None:
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")  # Excel needs the mark to see UTF-8
    writer = csv.writer(text)
    writer.writerow(["file", "member", "status", "objective", "variable", "value"])
    for path, model, solution, *_ in results:
        source, names = _as_text(str(path)), [_as_text(name) for name in model.variables]
        for i, member in enumerate(np.ndindex(solution.status.shape)):
            status = Status(solution.status[member]).name
            shared = [source, i, status, solution.objective[member]]
            writer.writerows(
                [*shared, *pair] for pair in zip(names, solution.x[member], strict=True)
            )
    text.detach()


def _as_text(name: str) -> str:
    return ("'" if _NOT_TEXT.match(name) else "") + printable(name)


WRITERS = {".npz": _write_npz, ".json": _write_json, ".csv": _write_csv}


def write_results(results: list[Result], path: Path, *, several: bool) -> None:
    """`several` is whether several files were asked for, so that a bad one keeps the layout."""
    with streams.replacing(path) as file:
        WRITERS[path.suffix.lower()](results, file, several)


def write_picture(results: list[Result], path: Path) -> None:
    """A row for each file: its convergence and, for one problem in two variables, its path."""
    from matplotlib.figure import Figure

    planar = [bool(each.history and each.history["x"].shape[1:] == (2,)) for each in results]
    columns = 1 + any(planar)
    figure = Figure(figsize=(6 * columns, 4.5 * len(results)), layout="constrained")
    for row, (source, model, _, _, history) in enumerate(results):
        axes = figure.add_subplot(len(results), columns, row * columns + 1)
        axes.set_title(printable(source.name), parse_math=False)
        if not history:
            axes.text(0.5, 0.5, "No iteration was taken.", ha="center")
            axes.set_axis_off()
            continue
        plot.convergence(history, ax=axes)
        if planar[row]:
            axes = figure.add_subplot(len(results), columns, row * columns + 2)
            plot.iterates(model.problem, history, ax=axes)
            axes.set_xlabel(printable(model.variables[0]), parse_math=False)
            axes.set_ylabel(printable(model.variables[1]), parse_math=False)
    # Drawn in memory, since matplotlib's PDF writer hides a failed write behind errors of its own.
    picture = io.BytesIO()
    try:
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=120)
    except Exception as error:  # fonts and the user's matplotlibrc can fail in any way
        raise ValueError(f"{path}: The picture cannot be drawn: {error}") from None
    with streams.replacing(path) as file:
        file.write(picture.getbuffer())
