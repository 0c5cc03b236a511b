"""A case through `qpx.export_c`, compiled with the address and undefined-behaviour sanitizers."""

import tempfile
from typing import Any

import numpy as np

import qpx

from .case import Case
from .peers import SOLVED, Result


def with_exported_c(case: Case, **options: Any) -> Result:
    """The vectors vary. The status says so if NaN goes unseen, or the multipliers are not Python's.

    Multipliers of dependent rows are not unique, so it is their sum C'w that must agree.
    """
    from tests.export.programs import solutions

    problem, options = qpx.Problem(**case.parts), {"sparse": case.sparse, **options}
    vectors = {k: v for k, v in problem._asdict().items() if k not in "PGA" and v is not None}
    given = {name: vector for name, vector in vectors.items() if vector.size}
    with tempfile.TemporaryDirectory() as folder:
        exported = qpx.export_c(problem, folder, varying=given, **options)
        inputs = [given.values(), (given | {"q": problem.q * np.nan}).values()]
        found, invalid = solutions(exported, inputs)
    status, expected = qpx.Status(found.status).name, qpx.solve(problem, fuse=False, **options)
    if invalid.status != qpx.Status.INVALID_DATA:
        status = "NaN unseen"
    elif status == SOLVED == expected.status_name:
        (own, own_terms), (other, terms) = _forces(case, found), _forces(case, expected)
        share = np.finfo(case.dtype).eps ** (1 / 3)
        noise = share * abs(case.parts["P"]).max() * abs(found.x).max()  # for an exact fit
        allowed = share * np.max(terms + own_terms + abs(problem.q) + noise)
        status = status if np.max(abs(own - other)) <= allowed else "other multipliers"
    return Result(status, found.x, int(found.iterations))


def _forces(case: Case, solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """C'w, and the sum of its terms' sizes."""
    total = np.zeros(len(solution.x)) + (solution.z_box if len(solution.z_box) else 0)
    terms = abs(total)
    for name, w in [("A", solution.y), ("G", solution.z)]:
        if (matrix := case.parts.get(name)) is not None and matrix.shape[0]:
            total, terms = total + matrix.T @ w, terms + abs(matrix).T @ abs(w)
    return total, terms
