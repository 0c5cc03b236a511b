"""A solve, recorded for export: the stages that Python would run, with a warm start or none."""

import errno
import math
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qpx.algebra.rows import rows_of
from qpx.engine.options import Options
from qpx.engine.stages import Attempt, Inputs
from qpx.export import files
from qpx.export.files import Field
from qpx.export.report import Export
from qpx.files.streams import replacing
from qpx.inputs import Sparse
from qpx.inputs.data import Data, Guess, on_pattern
from qpx.optimality.verdict import Stopping
from qpx.problem import Problem
from qpx.solution import Solution
from qpx.solving import prepare
from qpx_backends import Output
from qpx_backends.fused.record.folding import FoldingTracer
from qpx_backends.fused.render.c99 import c99_source
from qpx_backends.fused.signature import Signature
from qpx_backends.placement import Placement
from qpx_backends.sparse import Compressed, Pattern, operations
from qpx_backends.tree import map_static, tree_map

# Entries of one problem, with those of a sparse factor. Past these the C takes minutes to compile.
MOST_ENTRIES = {"dense": 2**18, "sparse": 2**21}
_SPARSE_HINT = " If most are zeros, make it with qpx.Problem(..., sparse=True)."
_NOT_EXPORTED = {
    "time_limit": "the C has no clock. Use max_iter",
    "verbose": "the C prints nothing",
    "warm_start": "a warm start is an argument of the C function",
    "starts": "the C solves from one start",
    "seed": "the C solves from one start",
    "smoothing": "the C has no derivatives",
    "derivative_tol": "the C has no derivatives",
    "backend": "the C uses no array library",
    "device": "the C runs wherever it is compiled",
    "fuse": "the C is always one kernel",
}
_MULTIPLIERS = {
    "y": "of Ax = b",
    "z": "of the rows of G: positive at h, negative at h_lower",
    "z_box": "of the bounds: positive at ub, negative at lb",
}


def require_exportable(name: Any, options: Options) -> None:
    """Raise if the name or an option cannot go into C."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ValueError(
            f"name={name!r} must be a C identifier: a letter, then up to 47 letters, digits or _."
        )
    if name in files.KEYWORDS:
        raise ValueError(f"name={name!r} is a keyword of C or C++, and so no identifier.")
    if name.lower() in files.SYSTEM_HEADERS:
        raise ValueError(f"name={name!r} would hide the system's own {name.lower()}.h.")
    for option, reason in _NOT_EXPORTED.items():
        value, default = getattr(options, option), getattr(Options, option)
        if value is not default and (default is None or value != default):
            raise ValueError(f"{option} cannot be exported: {reason}.")


class Recorder:
    """Records the C function of one problem, and writes its files."""

    def __init__(
        self, problem: Problem, options: Options, where: Placement, stopping: Stopping | None = None
    ) -> None:
        """`problem` has the shapes and the patterns, and the values of all that does not vary."""
        execution, given = prepare(problem, options, where)
        self._given = given._replace(stopping=stopping or given.stopping)
        self._program, data = execution.program, self._given.data
        if data.rank:
            raise ValueError(
                "The problem is a batch, but the C solves one at a time. Export one member, and "
                "name the parts that differ in `varying`."
            )
        if not self._program.fusable:
            raise ValueError(f"method={options.method!r} cannot be exported: it is no kernel.")
        storage = "sparse" if data.is_sparse else "dense"
        entries = Signature.of(self._program, self._given, 0, where.precision).entries
        if entries > (most := MOST_ENTRIES[storage]):
            raise ValueError(
                f"An exported {storage} problem may have {most} entries, but this has {entries}."
                + _SPARSE_HINT * (storage == "dense")
            )
        self.tracer, self.inputs = FoldingTracer(where.precision), list[Field]()
        self.data: Data = tree_map(self.tracer.constant, data)

    def input(self, name: str, example: Any, meaning: str) -> Any:
        """A field of the C function's inputs. The example program passes `example`."""
        self.inputs.append(Field(name, self.tracer.input(example.shape), meaning, example))
        return self.inputs[-1].node

    def solve(self, varying: dict[str, Any], patterns: dict[str, Sparse]) -> Solution:
        """With these parts. Those in `patterns` are the values of such a `Sparse`."""
        tracer, (first, *later) = self.tracer, self._program.stages
        parts = {k: self._stored(k, values, patterns.get(k)) for k, values in varying.items()}
        data, settings = self.data._replace(**parts), self._given.stopping
        cold = Inputs(data, map_static(lambda x: x if x is None else float(x), settings))
        is_warm = tracer.input((), "int")
        guess = [tracer.input((size,)) for size in (*data.q.shape, *data.sizes)]
        warm = cold._replace(guess=Guess._make(part if all(part.shape) else None for part in guess))
        if first.is_general:
            attempt: Attempt = first(tracer, warm, None, is_warm)
        else:
            attempt = tree_map(self._zeros, self._program.layout(cold))
            for inputs, is_chosen in [(warm, is_warm > 0), (cold, is_warm == 0)]:
                attempt = tracer.cond(is_chosen, partial(first, tracer, inputs, None), attempt)
        if self._retries_cold:
            again = attempt.pending & (is_warm > 0)
            attempt = tracer.cond(again, partial(first, tracer, cold, attempt), attempt)
        for stage in later:
            attempt = tracer.cond(attempt.pending, partial(stage, tracer, cold, attempt), attempt)
        return attempt.solution

    def _zeros(self, like: Output) -> Any:
        return self.tracer.graph.lift(0, like.kind).broadcast_to(like.shape)

    def _stored(self, name: str, values: Any, given: Sparse | None) -> Any:
        """A part as `Data` holds it. Sparse values at one position add up."""
        tracer, own = self.tracer, getattr(self.data, name)
        if given is None or own is None:
            return own if own is None else values.broadcast_to(own.shape)
        is_dense = not isinstance(own, Compressed)
        places = given.static.positions.places if is_dense else on_pattern(name, given)[1]
        size = math.prod(own.shape if is_dense else own.values.shape)
        if not np.array_equal(places, np.arange(size)):
            order = np.argsort(places, kind="stable")
            sums = Pattern(places[order], order, (size, len(places)))
            values = operations(tracer).times(sums, tracer.full(values, 1.0), values, axis=0)
        return tracer.xp.reshape(values, own.shape) if is_dense else own._replace(values=values)

    @property
    def _retries_cold(self) -> bool:
        """As in `plan`, a warm start that fails is followed by a cold one."""
        first, *later = self._program.stages
        return not later and not first.method.starts_cold_again

    def _iteration_limit(self) -> int:
        if (given := self._given.stopping.max_iter) >= 0:
            return int(given)
        sizes = *self.data.q.shape, rows_of(self.tracer, self.data).count
        limit = sum(stage.method.iteration_limit(*sizes) for stage in self._program.stages)
        return limit * (1 + self._retries_cold)

    def fields(self, solution: Solution, objective: Any) -> list[Field]:
        """The results that every export has."""
        xp = self.tracer.xp
        return [
            Field("x", solution.x, "the solution, or if unbounded a direction of descent"),
            *(
                Field(k, getattr(solution, k), f"multipliers {of}")
                for k, of in _MULTIPLIERS.items()
            ),
            Field("objective", objective, ""),
            Field("status", solution.status, "one of the statuses above"),
            Field("iterations", solution.iterations, ""),
            Field("usable", xp.astype(solution.usable, xp.int32), "1 if solved, or nearly"),
            Field("primal_residual", solution.primal_residual, "the largest violation"),
            Field("dual_residual", solution.dual_residual, ""),
            Field("duality_gap", solution.duality_gap, ""),
        ]

    def write(self, folder: str | os.PathLike[str], name: str, results: Sequence[Field]) -> Export:
        """Nothing is written until all four texts are ready."""
        source = c99_source(self.tracer, [field.node for field in results])
        methods = ", then ".join(stage.method.name for stage in self._program.stages)
        limit, precision = self._iteration_limit(), self.tracer.precision
        interface = files.Interface(name, precision, self.inputs, results, methods, limit, source)
        texts = files.texts(interface)
        if Path(folder).is_file():
            raise NotADirectoryError(errno.ENOTDIR, "It is a file, not a folder", os.fspath(folder))
        Path(folder).mkdir(parents=True, exist_ok=True)
        for file, text in texts.items():
            with replacing(Path(folder, file)) as stream:
                stream.write(text.encode())
        paths = tuple(Path(folder, file) for file in texts)
        return Export(paths, interface.workspace_bytes, source.constant_bytes, limit, texts)
