"""What a file holds, and the checks that all formats share."""

import math
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from qpx import inputs
from qpx.inputs.data import parts_of
from qpx.problem import Problem
from qpx_backends import registry

VERSION_KEY = "format_version"
VERSION = 1
# In MPS, LP and MATLAB files a limit of 1e20 stands for none, even after a sum has nibbled at it.
INFINITE = 0.999999e20
NO_LIMIT = {"h": math.inf, "ub": math.inf, "h_lower": -math.inf, "lb": -math.inf}


class Model(NamedTuple):
    """A problem with what its file says about it. Names are empty where the format has none.

    >>> Model(Problem([[1.0]], [0.0]), variables=("speed",)).maximise
    False
    """

    problem: Problem  # always a minimisation
    maximise: bool = False  # if so, the file's objective is the negative of the problem's
    variables: tuple[str, ...] = ()
    inequalities: tuple[str, ...] = ()  # the rows of G
    equalities: tuple[str, ...] = ()  # the rows of A
    remarks: tuple[str, ...] = ()  # on entries that were ignored, or look like slips


def check_keys(keys: Collection[str], known: Collection[str], required: Collection[str]) -> None:
    """Refuse a key that would be ignored, or the lack of one that is needed."""
    for key in (key for key in keys if key not in known):
        close = [name for name in known if name.lower() == key.lower().strip()]
        close = close or get_close_matches(key, known, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"The key {key[:40]!r} is unknown. {hint}Known: {', '.join(known)}.")
    for key in (key for key in required if key not in keys):
        raise ValueError(f"{key} is missing.")


def check_version(version: Any) -> None:
    """Refuse a format that a later release wrote."""
    if np.ndim(version) or version != VERSION:
        raise ValueError(
            f"Its {VERSION_KEY} is {version!s:.40}, and this release reads {VERSION}. "
            "Upgrade qpx-solver."
        )


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse arrays that are too large together, before any of them is unpacked."""
    entries = sum(math.prod(shape) for shape in shapes.values())
    if entries > inputs.MOST_ENTRIES:
        name = max(shapes, key=lambda name: math.prod(shapes[name]))
        raise ValueError(
            f"It is too large for dense storage: {name} has shape {shapes[name]}, and all arrays "
            f"need {8 * entries / 2**30:,.1f} GiB of memory. The limit for a file is "
            f"{inputs.MOST_ENTRIES:,} entries."
        )


def build_problem(parts: Mapping[str, Any]) -> Problem:
    """The problem with these parts. Integers become floats, and a fault is a ValueError."""
    try:
        problem = Problem(**{name: _floats(part) for name, part in parts.items()})
    except TypeError as error:
        raise ValueError(str(error)) from None
    # Small arrays can broadcast into a vast batch.
    rows = sum(matrix.shape[-2] for matrix in (problem.G, problem.A) if matrix is not None)
    check_shapes({"the solution": (*problem.batch_shape, problem.n + rows)})
    return problem


def _floats(part: Any) -> Any:
    if not isinstance(part, np.ndarray):
        return part
    single = part.dtype.kind == "f" and part.dtype.itemsize <= 4
    return part.astype(np.float32 if single else np.float64, copy=False)


def split_rows(rows: Any, lower: Any, upper: Any) -> tuple[dict[str, Any], Any]:
    """lower ≤ rows·x ≤ upper as the parts G, h, h_lower, A and b; and which rows went to A."""
    equal = (lower == upper) & np.isfinite(upper)
    parts: dict[str, Any] = {}
    if equal.any():
        parts |= {"A": rows[equal], "b": upper[equal]}
    if not equal.all():
        parts |= {"G": rows[~equal], "h": upper[~equal]} | finite_limits(h_lower=lower[~equal])
    return parts, equal


def finite_limits(**limits: Any) -> dict[str, Any]:
    """Those of the named limits that restrict anything."""
    return {name: limit for name, limit in limits.items() if np.any(limit != NO_LIMIT[name])}


def on_host(value: Any) -> Any:
    """Any backend's array as a NumPy array."""
    backend = registry.owner(value)
    return np.asarray(value) if backend is None else backend.to_numpy(value)


def host_parts(problem: Problem) -> dict[str, Any]:
    """The parts that are present, as NumPy arrays."""
    return {name: on_host(part) for name, part in parts_of(problem).items()}
