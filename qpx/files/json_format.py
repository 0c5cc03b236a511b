"""JSON: one object with the names of `Problem`'s parts."""

import json
import math
import re
from collections import Counter
from typing import IO, Any

import numpy as np

from qpx.files import model, storage
from qpx.files.model import NO_LIMIT, VERSION, VERSION_KEY, Model
from qpx.problem import Problem

_DTYPES = ("float64", "float32")


def read(file: IO[bytes]) -> Model:
    """One problem or a batch. In a limit, null, Infinity and "inf" all mean that there is none."""
    document = _parse(storage.read_text(file))
    model.check_version(document.pop(VERSION_KEY, VERSION))
    dtype = document.pop("dtype", _DTYPES[0])
    if dtype not in _DTYPES:
        raise ValueError(f"dtype must be one of {_DTYPES}, got {dtype!r:.40}.")
    model.check_keys(document, Problem._fields, required=("P", "q"))
    present = {name: value for name, value in document.items() if value is not None}
    model.check_keys(present, Problem._fields, required=("P", "q"))
    return Model(
        model.build_problem({name: _array(name, present[name], dtype) for name in present})
    )


def _parse(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except RecursionError:
        raise ValueError("Its lists are nested too deeply.") from None
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated"):
            raise ValueError(f"The JSON is cut off at line {error.lineno}.") from None
        comma = re.search(r"\d,\d$", text[max(error.pos - 2, 0) : error.pos + 1])
        hint = " Use a decimal point, not a decimal comma." if comma else ""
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


def _array(name: str, value: Any, dtype: str) -> Any:
    cells = np.array(value, dtype=object)
    numbers = [cell if type(cell) is float else _number(name, cell) for cell in cells.ravel()]
    with np.errstate(over="ignore"):
        return np.array(numbers, dtype).reshape(cells.shape)


def _number(name: str, cell: Any) -> float:
    if cell is None and name in NO_LIMIT:
        return NO_LIMIT[name]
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
    document: dict[str, Any] = {VERSION_KEY: VERSION}
    if {part.dtype.name for part in parts.values() if part.dtype.kind == "f"} == {"float32"}:
        document["dtype"] = "float32"
    for name, part in parts.items():
        if part.size:
            document[name] = _spelled(part.astype(float).tolist())
        elif name in ("P", "q"):
            raise ValueError("JSON cannot hold the shapes of an empty batch. Use .npz.")
    lines = [f'  "{name}": {json.dumps(value)}' for name, value in document.items()]
    storage.write_text("{\n" + ",\n".join(lines) + "\n}\n", file)


def _spelled(value: Any) -> Any:
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    return value if math.isfinite(value) else str(value)
