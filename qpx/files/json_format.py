"""JSON: one object, with a list or a sparse matrix for each part."""

import json
import math
import re
from collections import Counter
from typing import IO, Any

import numpy as np

from qpx.files import layouts, matrices, streams
from qpx.files.model import Model
from qpx.files.streams import COMMA_HINT
from qpx.files.versions import (
    SPARSE_FIELDS,
    VERSION,
    VERSION_KEY,
    check_version,
    sparse_fields,
    version_for,
)
from qpx.inputs import Sparse
from qpx.inputs.arrays import NO_LIMIT

_DTYPES = ("float64", "float32")
# Common slips, by the text around the place of the error, which \0 marks.
_SLIPS = {
    r"\d,\0\d": COMMA_HINT,
    r",\0[\]}]|\0,": " Remove the extra comma.",
    r"\0(//|/\*|#)": " JSON has no comments.",
    r"\0``": " Remove the lines of backticks around it.",
}


def read(file: IO[bytes]) -> Model:
    """One problem or a batch. In a limit, null, Infinity and "inf" all mean that there is none."""
    document = _parse(streams.read_text(file))
    check_version(document.pop(VERSION_KEY, VERSION))
    dtype = document.pop("dtype", _DTYPES[0])
    if dtype not in _DTYPES:
        raise ValueError(f"dtype must be one of {_DTYPES}, got {dtype!r:.40}.")
    layout = layouts.identify(document)
    parts = {
        key: (_sparse if isinstance(value, dict) else _array)(key, value, dtype, layout.parts[key])
        for key, value in document.items()
        if value is not None and key in layout.parts
    }
    return Model(layouts.problem(layout, parts))


def _parse(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except RecursionError:
        raise ValueError("Its lists are nested too deeply.") from None
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated"):
            raise ValueError(f"The JSON is cut off at line {error.lineno}.") from None
        before, after = text[: error.pos].rstrip()[-2:], text[error.pos : error.pos + 2]
        hints = (hint for slip, hint in _SLIPS.items() if re.search(slip, f"{before}\0{after}"))
        hint = next(hints, "")
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"It is not valid JSON at {place}: {error.msg}.{hint}") from None
    if not isinstance(document, dict):
        raise ValueError('It must hold one JSON object, such as {"P": [[2]], "q": [1]}.')
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"The key {key[:40]!r} is given {count} times.")
    return dict(pairs)


def _sparse(name: str, fields: dict[str, Any], dtype: str, part: str) -> Sparse:
    if fields.keys() != set(SPARSE_FIELDS):
        raise ValueError(f"{name} must be a list, or an object with {', '.join(SPARSE_FIELDS)}.")
    values, *indices = (
        _array(f"{name}'s {key}", fields[key], dtype if key == "values" else "float64", part)
        for key in SPARSE_FIELDS
    )
    return matrices.checked(name, values, *indices)


def _array(name: str, value: Any, dtype: str, part: str) -> Any:
    cells = np.array(value, dtype=object)
    numbers = [cell if type(cell) is float else _number(name, cell, part) for cell in cells.ravel()]
    return np.array(numbers, dtype).reshape(cells.shape)


def _number(name: str, cell: Any, part: str) -> float:
    if cell is None and part in NO_LIMIT:
        return NO_LIMIT[part]
    if isinstance(cell, list):
        raise ValueError(f"{name} has no regular shape: its rows differ in length.")
    if isinstance(cell, str):
        try:
            return float(cell.replace("∞", "inf"))
        except ValueError:
            if "," in cell:
                raise ValueError(
                    f"{name} holds {cell!r:.40}: use a decimal point, no comma."
                ) from None
    raise ValueError(f"{name} holds {json.dumps(cell):.40}, which is not a number.")


def write(parts: dict[str, Any], file: IO[bytes]) -> None:
    """Strict JSON, one part a line. Infinities are the strings "inf" and "-inf"."""
    document: dict[str, Any] = {VERSION_KEY: version_for(parts)}
    numbers = [part.values if isinstance(part, Sparse) else part for part in parts.values()]
    if {array.dtype.name for array in numbers if array.dtype.kind == "f"} == {"float32"}:
        document["dtype"] = "float32"
    for name, part in parts.items():
        if 0 in part.shape:
            if name in ("P", "q"):
                raise ValueError("JSON cannot hold the shapes of an empty batch. Use .npz.")
        elif isinstance(part, Sparse):
            fields = {key: array.tolist() for key, array in sparse_fields(part).items()}
            document[name] = fields | {"values": _spelled(part.values.astype(float).tolist())}
        else:
            document[name] = _spelled(part.astype(float).tolist())
    lines = [f'  "{name}": {json.dumps(value)}' for name, value in document.items()]
    streams.write_text("{\n" + ",\n".join(lines) + "\n}\n", file)


def _spelled(value: Any) -> Any:
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    return value if math.isfinite(value) else str(value)
