"""`qpx backends --compile`: fill the cache of kernels, so that no first solve has to wait."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from qpx.cli.result import read_for_solving
from qpx.engine.options import Options
from qpx.engine.plan import ACTIVE_SET_IN_KERNELS_UP_TO
from qpx.inputs import Sparse
from qpx.problem import Problem
from qpx.solving import locate, prepare
from qpx_backends.fused.cpu import cache

# A kernel serves every size, but only one choice of constraints. These are the usual choices.
_USUAL = ("G h", "G h A b", "G h lb", "G h lb ub", "G h A b lb ub", "A b lb", "A b lb ub", "lb ub")


def compile_kernels(paths: Sequence[Path]) -> Iterator[str]:
    """For problems like those in the files, or else the usual ones. Yields a line as each ends."""
    examples = {str(path): [read_for_solving(path, None).problem] for path in paths}
    examples = examples or {names: _examples(names.split()) for names in _USUAL}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            jobs = {name: pool.map(_compile, problems) for name, problems in examples.items()}
            for name, job in jobs.items():
                list(job)
                yield f"compiled for {name}"
        finally:
            pool.shutdown(cancel_futures=True)  # or Ctrl-C would wait for them all
    yield f"The kernels are in {cache.directory()}"


def _examples(names: list[str]) -> list[Problem]:
    """A small problem, a large one, a batch that shares nothing, and a sparse problem."""

    def example(n: int, *batch: int, sparse: bool = False) -> Problem:
        shapes = {"P": (n, n), "G": (2, n), "h": (2,), "A": (2, n), "b": (2,)}
        parts = {name: np.ones((*batch, *shapes.get(name, (n,)))) for name in ["P", "q", *names]}
        return Problem(**parts, sparse=sparse)

    large = example(ACTIVE_SET_IN_KERNELS_UP_TO + 1)
    return [example(4), large, example(4, 2), example(4, sparse=True)]


def _compile(problem: Problem) -> None:
    where = locate(problem, options := Options(sparse=isinstance(problem.P, Sparse)))
    execution, inputs = prepare(problem, options, where)
    backend: Any = where.backend
    backend.compile(execution.program, inputs, inputs.data.rank)
