"""Run qpx or a peer on a case."""

from typing import Any

import qpx

from .answer import answer
from .case import Case
from .direction import tangents
from .exported import with_exported_c
from .peers import SOLVED, Result, with_clarabel, with_piqp
from .reference import reference
from .stacked import stack

SOLVERS = ("qpx", "clarabel", "piqp", "exported")


def run(case: Case, solver: str = "qpx", gradients: bool = True, **options: Any) -> Result:
    """`options` go to `qpx.solve`. The peers run at their defaults, sparse and in float64."""
    parts = case.parts
    if solver == "clarabel":
        return with_clarabel(stack(parts))
    if solver == "exported":
        return with_exported_c(case, **options)
    if solver == "piqp":
        return with_piqp(stack(parts), bounds="lb" in parts)
    problem = qpx.Problem(**parts)
    solution = qpx.solve(problem, sparse=case.sparse, **options)
    result = Result(str(solution.status_name), solution.x, int(solution.iterations))
    if not (gradients and result.status == reference(case.model).status == SOLVED):
        return result
    right = answer(case)
    along = tangents(parts, right.dq, right.dlower, right.dupper)
    weights = {"x": right.weights.astype(case.dtype)}
    how = {"sparse": case.sparse, "fuse": options.get("fuse")}
    return result._replace(
        jvp=qpx.jvp(problem, solution, along, **how)["x"],
        vjp=qpx.vjp(problem, solution, weights, wrt=list(along), **how),
    )
