"""A solve with every iteration kept, for plots and tests."""

from typing import Any

import numpy as np

from qpx.engine.log import Entry
from qpx.engine.options import parse
from qpx.problem import Problem, as_problem
from qpx.solution import Solution
from qpx.solving import locate, prepare
from qpx_backends import registry


def record(problem: Problem, **options: Any) -> tuple[Solution, dict[str, Any]]:
    """Solve as `qpx.solve` does, unfused and outside `jit`, and return the history too.

    The history maps "x", "objective", "primal_residual", "dual_residual", "duality_gap" and the
    method's own quantities to NumPy arrays of shape (steps + 1, *batch, ...). The first entry
    is the starting point. An entry is NaN where a member had finished, or where another method
    was running. With `starts`, the batch has one more axis for them, last.

    >>> import qpx
    >>> solution, history = qpx.record(qpx.Problem([[1.0]], [-2.0], ub=1))
    >>> history["x"]
    array([[2.],
           [1.]])
    """
    entries: list[Entry] = []
    problem, given = as_problem(problem), parse(options)
    where = locate(problem, given)
    execution, inputs = prepare(problem, given, where, listener=lambda entry: entries.append(entry))
    solution = execution(inputs)
    batch = registry.to_numpy(solution.status).shape  # this also waits for the last entry
    offset = registry.to_numpy(problem.offset)
    if options.get("starts") is not None:
        batch, offset = (*batch, options["starts"]), np.expand_dims(offset, -1)
    entries = [entry for entry in entries if entry.running.any()]
    history: dict[str, Any] = {}
    for step, entry in enumerate(entries):
        rank = entry.running.ndim
        members = batch if rank == len(batch) else (-1,)  # eager backends flatten the batch
        for name, value in entry.figures:
            core = value.shape[rank:]
            if name not in history:
                history[name] = np.full((len(entries), *batch, *core), np.nan)
            running = entry.running.reshape(entry.running.shape + (1,) * len(core))
            row = history[name][step : step + 1].reshape((*members, *core))
            row[...] = np.where(running, value, np.nan)
    if "objective" in history:
        history["objective"] += offset
    return solution, history
