"""A layer as C: parameters in, variables out. The maps around the solve are recorded with it."""

import math
import os
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from qpx.export.files import Field
from qpx.export.report import Export
from qpx.export.solver import Recorder
from qpx.interfaces.cvxpy.canonical import Model
from qpx.interfaces.cvxpy.evaluation import Evaluation, flattened, reported
from qpx.interfaces.cvxpy.plan import Plan

# Only a plain word is safe even in a comment. The names that CVXPY makes up differ between runs.
_LABEL = re.compile(r"(?!param\d+$)\w{1,40}", re.ASCII)


def export(
    recorder: Recorder,
    model: Model,
    plan: Plan,
    examples: Sequence[Any],
    folder: str | os.PathLike[str],
    name: str,
) -> Export:
    """`recorder` has the plan's QP at the parameters' values `examples`."""
    tracer: Any = recorder.tracer
    blocks = {}
    for k, (parameter, example) in enumerate(zip(model.parameters, examples, strict=True)):
        label = parameter.name if _LABEL.fullmatch(parameter.name) else ""
        given = recorder.input(f"parameter{k}", example, label)
        blocks[parameter.block] = flattened(tracer.xp, parameter, given)
    evaluation = Evaluation(tracer, tracer.graph.lift(0, "real"), blocks)
    try:
        parts = {part: of(evaluation) for part, of in plan.parts.items()}
        solution = recorder.solve(parts, plan.patterns)
        for field, block in plan.solution_blocks.items():
            evaluation.blocks[block] = getattr(solution, field)
        flat, objective = reported(tracer, solution, plan.everything(evaluation), model.sense)
    except NotImplementedError as error:
        raise ValueError(
            f"This layer cannot be exported: {error}. Make that expression of the parameters a "
            "parameter of its own, and compute it in your program."
        ) from None
    named = [(f"variable{k}", each.shape) for k, each in enumerate(model.variables)]
    named += [(f"dual{k}", each.shape) for k, each in enumerate(model.duals)]
    ends = accumulate(math.prod(shape) for _, shape in named)
    results = [
        Field(field, tracer.xp.reshape(flat[end - math.prod(shape) : end], shape or (1,)), "")
        for (field, shape), end in zip(named, ends, strict=True)
    ]
    return recorder.write(folder, name, [*results, *recorder.fields(solution, objective)])
