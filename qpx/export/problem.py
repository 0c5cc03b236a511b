"""`qpx.export_c`: which parts of a problem vary, and how they reach the solver."""

import os
from collections.abc import Iterable, Set
from dataclasses import replace
from typing import Any

import numpy as np

from qpx.engine.options import parse, sparse_choice
from qpx.export.files import Field
from qpx.export.report import Export
from qpx.export.solver import Recorder, require_exportable
from qpx.inputs import Sparse, storage
from qpx.inputs.data import parts_of
from qpx.problem import Problem, as_problem
from qpx.solving import locate
from qpx_backends import registry
from qpx_backends.tree import tree_map

_USUAL = ("q", "h")


def export_c(
    problem: Problem,
    folder: str | os.PathLike[str],
    name: str = "qp",
    varying: Iterable[str] = _USUAL,
    **options: Any,
) -> Export:
    """Write a solver for one problem as C99: NAME.h, NAME.c, an example and a CMakeLists.txt.

    The parts named in `varying` are arguments of the C function `NAME_solve`; `soft` may be one.
    All else is a constant, and what follows from constants alone is worked out now. The options
    are those of `qpx.solve` that make sense in C: `method`, `dtype`, `sparse`, `soft`, the
    tolerances and `max_iter`. Print the result to see the solver's sizes.
    """
    given = parse(options)
    require_exportable(name, given)
    problem, soft = tree_map(registry.to_numpy, (as_problem(problem), given.soft))
    given, parts = replace(given, soft=soft), parts_of(problem, soft)
    names = _checked(varying, parts)
    if dense := [k for k in names if k in storage.MATRICES and not isinstance(parts[k], Sparse)]:
        if sparse_choice(given):
            raise ValueError(
                f"With sparse=True, a varying {dense[0]} must be a qpx.Sparse. Make the problem "
                "with qpx.Problem(..., sparse=True), which also keeps SciPy's matrices sparse."
            )
        given = replace(given, sparse=False)  # its zeros may not stay
    recorder = Recorder(problem, given, where := locate(problem, given))
    inputs, patterns = {}, {k: parts[k] for k in names if isinstance(parts[k], Sparse)}
    for part in names:
        if part in patterns:
            example, meaning = where.put(parts[part].values), _positions(parts[part])
        else:
            example = np.broadcast_to(where.put(parts[part]), getattr(recorder.data, part).shape)
            meaning = ""
        inputs[part] = recorder.input(part, example, meaning)
    solution = recorder.solve(inputs, patterns)
    results = recorder.fields(solution, solution.objective)
    if soft is not None:
        results.append(Field("violation", solution.violation, "of each row of G"))
    return recorder.write(folder, name, results)


def _checked(varying: Iterable[str], parts: dict[str, Any]) -> list[str]:
    """In the caller's order. A set has none that is the same in every run, so it is sorted."""
    if not isinstance(varying, Iterable):
        raise TypeError(f"varying must be the names of parts, such as ('q', 'h'); got {varying!r}.")
    if isinstance(varying, Set):
        varying = sorted(varying, key=str)
    names = [varying] if isinstance(varying, str) else list(varying)
    present = [name for name, part in parts.items() if 0 not in getattr(part, "shape", ())]
    if varying is _USUAL:  # a problem need not have an h
        return [name for name in names if name in present]
    for k, name in enumerate(names):
        if name not in present:
            raise ValueError(f"varying names {name!r}, but this problem has {', '.join(present)}.")
        if name in names[:k]:
            raise ValueError(f"varying names {name!r} twice.")
    return names


def _positions(matrix: Sparse) -> str:
    pairs = " ".join(map("({},{})".format, matrix.rows, matrix.columns))
    return f"the values of a sparse {matrix.shape[0]} by {matrix.shape[1]} matrix at {pairs}"
