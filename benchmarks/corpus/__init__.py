"""Textbook models in several formulations, and a judge of what a solver returns for them.

    python -m benchmarks.corpus                                  # qpx on the tuning part
    python -m benchmarks.corpus --solvers qpx clarabel piqp --dtypes float64
    python -m benchmarks.corpus --kinds 'trend*' energy --sizes 100 --list
    python -m benchmarks.corpus --options method=interior-point fuse=False --no-gradients

From Python:

    from benchmarks.corpus import Case, cases, judge, run

    for case in cases(kinds=["lasso"], sizes=[100], dtypes=["float64"]):
        print(case, judge(case, run(case)))

    case = Case("least_jerk", 100, "bounds", "sparse", "float64")
    solution = qpx.solve(**case.parts, sparse=case.sparse, verbose=True)
    judge(case, Result(solution.status_name, solution.x))

`case.parts` are the keywords of `qpx.Problem`. `run` solves and differentiates. `judge` gives an
`outcome`, whether it `passed`, and its worst miss in allowances as `error`. To see where x is off,
`reference(case.model).status` is the true status, and `answer(case)` has the true `x`, the mask
`unique`, each entry's `scale`, and `x_moves`, which is how far rounding the data moves it.

Matrices and references are kept in build/corpus, or in the folder that QPX_CORPUS_CACHE names.
"""

from .answer import answer
from .case import Case, cases
from .kinds import KINDS
from .peers import Result
from .reference import reference
from .solvers import run
from .verdict import Verdict, judge

__all__ = ["KINDS", "Case", "Result", "Verdict", "answer", "cases", "judge", "reference", "run"]
