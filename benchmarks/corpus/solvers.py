"""Run qpx or a peer on a case."""

from typing import Any

import qpx

from .case import Case
from .peers import Result, with_clarabel, with_piqp
from .stacked import stack

SOLVERS = ("qpx", "clarabel", "piqp")


def run(case: Case, solver: str = "qpx", gradients: bool = True, **options: Any) -> Result:
    """`options` go to `qpx.solve`. The peers run at their defaults, sparse and in float64."""
    parts = case.parts
    if solver == "clarabel":
        return with_clarabel(stack(parts))
    if solver == "piqp":
        return with_piqp(stack(parts), bounds="lb" in parts)
    problem = qpx.Problem(**parts)
    solution = qpx.solve(problem, sparse=case.sparse, **options)
    return Result(str(solution.status_name), solution.x, int(solution.iterations))
