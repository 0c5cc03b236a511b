"""Writing free-format QPS, with enough digits to read back the same numbers."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from qpx import inputs
from qpx.files import matrices, streams
from qpx.files.limits import FILE_INFINITY
from qpx.files.versions import VERSION, VERSION_KEY
from qpx.inputs import Sparse
from qpx.inputs.arrays import NO_LIMIT
from qpx.inputs.storage import as_sparse


def write(parts: dict[str, Any], file: IO[bytes]) -> None:
    """One problem, with variables x0, x1, ... and rows G0, ..., A0, ..."""
    if batch := inputs.batch_shape(parts):
        raise ValueError(f"QPS holds one problem, not a batch of {batch}. Use .npz or .json.")
    parts = {name: _in_float64(name, part) for name, part in parts.items()}
    for name, part in parts.items():
        part = part.values if isinstance(part, Sparse) else part
        fits = abs(part) < (math.inf if name in ("P", "q", "G", "A", "offset") else FILE_INFINITY)
        if name in NO_LIMIT:
            fits |= np.sign(NO_LIMIT[name]) * part > 0
        if not fits.all():
            raise ValueError(f"QPS cannot hold {part[~fits][0]} in {name}. Use .npz or .json.")
    streams.write_text("\n".join(_lines(parts)) + "\n", file)


def _in_float64(name: str, part: Any) -> Any:
    if inputs.CORE_RANK[name] < 2:
        return part.astype(float)
    return matrices.summed(matrices.to_scipy(as_sparse(part)))


def _lines(parts: dict[str, Any]) -> Iterator[str]:
    P, q = matrices.symmetric_part(parts["P"]), parts["q"]
    G, A = (parts.get(name, matrices.zeros(0, len(q))) for name in ("G", "A"))
    h_lower, h, lb, ub = (
        np.broadcast_to(parts.get(name, NO_LIMIT[name]), like.shape[0]).tolist()
        for name, like in [("h_lower", G), ("h", G), ("lb", q), ("ub", q)]
    )
    rows = {
        f"G{i}": _row(lower, upper) for i, (lower, upper) in enumerate(zip(h_lower, h, strict=True))
    }
    rows |= {f"A{i}": ("E", value, None) for i, value in enumerate(parts.get("b", ()))}
    names = ["objective", *rows]
    yield from [f"* qpx {VERSION_KEY} {VERSION}", "NAME qpx", "ROWS", " N objective"]
    yield from (f" {kind} {name}" for name, (kind, _, _) in rows.items())
    yield "COLUMNS"
    costs = Sparse(q, np.zeros(len(q), int), np.arange(len(q)), (1, len(q)))  # lists every variable
    linear = matrices.stacked([costs, G, A])
    by_column = np.lexsort((linear.rows, linear.columns))
    yield from (f" x{j} {names[i]} {value}" for i, j, value in _entries(linear, by_column))
    yield "RHS"
    if offset := parts.get("offset"):
        yield f" RHS objective {-offset}"
    yield from (f" RHS {name} {value}" for name, (_, value, _) in rows.items() if value)
    yield "RANGES"
    yield from (f" RNG {name} {width}" for name, (_, _, width) in rows.items() if width is not None)
    yield "BOUNDS"
    for j, (lower, upper) in enumerate(zip(lb, ub, strict=True)):
        yield f" MI BND x{j}" if lower == -math.inf else f" LO BND x{j} {lower}"
        yield f" PL BND x{j}" if upper == math.inf else f" UP BND x{j} {upper}"
    if len(P.values):
        yield "QUADOBJ"
        yield from (f" x{i} x{j} {value}" for i, j, value in _entries(P, P.rows <= P.columns))
    yield "ENDATA"


def _entries(matrix: Sparse, chosen: Any) -> Iterator[tuple[int, int, float]]:
    lists = (part[chosen].tolist() for part in (matrix.rows, matrix.columns, matrix.values))
    return zip(*lists, strict=True)


def _row(lower: float, upper: float) -> tuple[str, float, float | None]:
    """A row's kind, right-hand side and range."""
    if lower > upper:
        raise ValueError("QPS cannot hold a row with h_lower above h. Use .npz or .json.")
    if lower <= -FILE_INFINITY:
        return "L", min(upper, 1e30), None
    if upper >= FILE_INFINITY:
        return "G", lower, None
    # The other limit is read back as a sum, which loses least if that limit is the larger.
    return ("G", lower, upper - lower) if abs(lower) < abs(upper) else ("L", upper, upper - lower)
