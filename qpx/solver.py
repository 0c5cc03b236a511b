"""`qpx.Solver`: one problem, solved again and again with some of its parts replaced."""

from dataclasses import replace
from typing import Any

from qpx.options import parse
from qpx.problem import Problem
from qpx.solution import Solution
from qpx.solving import as_problem, locate, prepare


class Solver:
    """Checks, places and factors a problem once."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._problem, self._options = as_problem(problem), parse(options)

    def solve(self, *, warm_start: Any = None, **parts: Any) -> Solution:
        """Solve with these parts in place of the problem's own."""
        options = replace(
            self._options, warm_start=warm_start, soft=parts.pop("soft", self._options.soft)
        )
        problem = self._problem.replace(**parts)
        execution, inputs = prepare(problem, options, locate(problem, options), repeated=True)
        return execution(inputs)
