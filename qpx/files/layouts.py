"""The names that qpx, OSQP and MATLAB's quadprog give to the arrays of a problem."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from qpx.files import matrices, model
from qpx.files.limits import finite_limits, split_rows, with_infinities
from qpx.inputs import Sparse
from qpx.inputs.arrays import NO_LIMIT
from qpx.inputs.storage import MATRICES, as_sparse
from qpx.problem import Problem


class Layout(NamedTuple):
    """One program's names. The same name may mean another thing in another layout."""

    title: str
    parts: dict[str, str]  # the part of a `Problem` that each name stands for
    unused: tuple[str, ...] = ()  # often saved alongside, and no part of the problem


_SIZES_AND_START = ("n", "m", "x0")
OWN = Layout("qpx", {name: name for name in Problem._fields}, _SIZES_AND_START)
OSQP = Layout(
    "OSQP",
    {"P": "P", "q": "q", "r": "offset", "A": "G", "l": "h_lower", "u": "h"},
    _SIZES_AND_START,
)
QUADPROG = Layout(
    "quadprog",
    {"H": "P", "f": "q", "f0": "offset", "A": "G", "b": "h", "Aineq": "G", "bineq": "h"}
    | {"Aeq": "A", "beq": "b", "lb": "lb", "ub": "ub"},
    (*_SIZES_AND_START, "solver", "options"),
)


def identify(keys: Collection[str]) -> Layout:
    """The layout with the most of these keys. A key that it lacks is refused."""
    layout = max(OWN, OSQP, QUADPROG, key=lambda layout: len(layout.parts.keys() & keys))
    for key in sorted(set(keys) - layout.parts.keys() - set(layout.unused)):
        # A key that only looks alike, as l and lb or g and G do, may mean something else.
        same = [name for name in layout.parts if name[1:] and name.lower() == key.lower().strip()]
        hint = f"Did you mean {same[0]!r}? " if same else ""
        raise ValueError(
            f"The key {key[:40]!r} is unknown. {hint}The file is read with {layout.title}'s names: "
            f"{', '.join(layout.parts)}."
        )
    return layout


def problem(layout: Layout, arrays: dict[str, Any]) -> Problem:
    """From arrays under the layout's names."""
    parts: dict[str, Any] = {}
    for name, array in arrays.items():
        part = layout.parts[name]
        if part in parts:
            both = " and ".join(key for key in arrays if layout.parts[key] == part)
            raise ValueError(f"{both} stand for the same thing. Keep one of them.")
        if part not in MATRICES and isinstance(array, Sparse):
            raise ValueError(f"{name} must be an array: only the matrices may be sparse.")
        parts[part] = with_infinities(array) if part in NO_LIMIT and layout != OWN else array
    if layout is not OWN and "P" not in parts and "q" in parts and parts["q"].ndim:
        parts["P"] = matrices.zeros(*parts["q"].shape[-1:] * 2)  # a linear program
    for name in (name for name, part in layout.parts.items() if part in {"P", "q"} - parts.keys()):
        raise ValueError(f"{name} is missing.")
    try:
        built = model.build_problem(parts)
    except ValueError as error:
        renamed = [
            f"{layout.parts[name]} is {name}" for name in arrays if layout.parts[name] != name
        ]
        raise ValueError(
            f"{error} In this file {', '.join(renamed)}." if renamed else error
        ) from None
    return _from_osqp(built) if layout is OSQP else built


def _from_osqp(given: Problem) -> Problem:
    """l ≤ Ax ≤ u holds the equalities, and the bounds too if A ends in an identity."""
    P, n = as_sparse(given.P), given.n
    is_upper = not P.values[..., P.rows > P.columns].any()  # OSQP takes it for the whole
    parts = {"P": matrices.mirrored(P) if is_upper else given.P, "q": given.q}
    if np.any(given.offset):
        parts["offset"] = given.offset
    if given.G is not None:
        rows, m = as_sparse(given.G), given.G.shape[-2]
        lower, upper = (
            np.full(m, NO_LIMIT[name], given.q.dtype) if limit is None else limit
            for name, limit in [("h_lower", given.h_lower), ("h", given.h)]
        )
        is_last = np.arange(m) >= m - n
        if m >= n and _is_identity(matrices.chosen_rows(rows, is_last)):
            parts |= finite_limits(lb=lower[..., -n:], ub=upper[..., -n:])
            rows = matrices.chosen_rows(rows, ~is_last)
            lower, upper = lower[..., :-n], upper[..., :-n]
        parts |= split_rows(rows, lower, upper)[0]
    return model.build_problem(parts)


def _is_identity(matrix: Sparse) -> bool:
    on_diagonal = matrix.rows == matrix.columns
    covers = np.array_equal(np.sort(matrix.rows[on_diagonal]), np.arange(matrix.shape[-1]))
    return covers and bool((matrix.values == on_diagonal).all())
