"""The source of one stage's kernel: record it, print it, and lay out its memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

from qpx_backends.fused import arena, sizes
from qpx_backends.fused.fusion import fuse
from qpx_backends.fused.graph import Block, Node
from qpx_backends.fused.headers import defines, header
from qpx_backends.fused.outline import outline
from qpx_backends.fused.printer import Printer
from qpx_backends.fused.signature import (
    ANY,
    NotSymbolic,
    Recipe,
    Signature,
    TableSymbol,
    first_setting,
    lengths,
)
from qpx_backends.fused.sizes import MARK, Length, Symbols
from qpx_backends.fused.tracer import Tracer
from qpx_backends.program import Output, Setting
from qpx_backends.tree import leaves, map_static, rebuild, static_items, tree_map

__all__ = ["Body", "Signature", "defines", "header", "print_stage"]


class Body(NamedTuple):
    """A stage as C statements, with the definitions that the headers expect."""

    functions: list[str]
    lines: list[str]
    slots: Length
    definitions: dict[str, Any]
    headers: list[str]  # the routines that it calls
    shapes: list[str]  # statements that return whether `sizes` fit, and fill in `lengths`

    def workspace(self, signature: Signature) -> int:
        """The slots that one member needs."""
        return sizes.evaluate(self.slots, lambda name: int(signature.parameters[int(name[1:])]))


class _Recording(NamedTuple):
    top: Block
    inputs: list[Node]
    earlier: Any  # the outputs' record, as the inputs of a later stage
    outputs: dict[int, Node]  # by their position among the kernel's arrays


def _record(recipe: Recipe, stage: int, symbols: Symbols) -> _Recording:
    """One stage, for a single member."""
    tracer = Tracer(recipe.precision, symbols, masked=not recipe.within)
    graph, tables = tracer.graph, static_items(recipe.inputs, TableSymbol)
    given = lengths((leaf.shape for leaf in leaves(recipe.inputs)), tables)
    axes: Iterator[Length] = (
        symbols.symbol(f"n{k}") if length == ANY else length for k, length in enumerate(given)
    )
    starts, settings = count(len(given)), count(first_setting(len(given), len(tables)))

    def at_run_time(item: Any) -> Any:
        if isinstance(item, TableSymbol):
            own = item.sizes._make(next(axes) for _ in item.sizes)
            return replace(item, sizes=own, position=next(starts))
        return graph.add("setting", (), (), "real", next(settings)) if item is Setting else item

    def as_input(leaf: Output) -> Node:
        return graph.add("input", (), leaf.shape, leaf.kind, next(positions))

    shaped = tree_map(lambda leaf: Output(tuple(next(axes) for _ in leaf.shape)), recipe.inputs)
    positions = count()
    arrays = [as_input(leaf) for leaf in leaves(shaped)]
    inputs = map_static(at_run_time, rebuild(shaped, arrays))
    earlier = tree_map(as_input, recipe.program.layout(inputs))
    results = recipe.program.stages[stage](tracer, inputs, earlier if stage else None)
    outputs = {
        old.detail: graph.lift(new, old.dtype).broadcast_to(old.shape)
        for old, new in zip(leaves(earlier), leaves(results), strict=True)
        if not sizes.same(math.prod(old.shape), 0)
    }
    return _Recording(graph.top, arrays, earlier, outputs)


@lru_cache(maxsize=2)
def _record_for_any_shape(recipe: Recipe) -> tuple[list[_Recording], Symbols]:
    """All stages, again and again until no more lengths turn out to be equal."""
    symbols = Symbols()
    while True:
        known = len(symbols.equal)
        recordings: list[_Recording] = []
        symbols.natural.clear()
        try:
            while len(recordings) < len(recipe.program.stages) and len(symbols.equal) == known:
                recordings.append(_record(recipe, len(recordings), symbols))
        except Exception as error:  # a method from outside may do anything with a size
            if len(symbols.equal) == known:
                raise NotSymbolic(f"This program needs fixed sizes: {error}") from error
        if len(symbols.equal) == known:
            return recordings, symbols


def print_stage(
    recipe: Recipe, stage: int, *, hoist_shared: bool = True, printer: Any = Printer
) -> Body:
    """Record one stage, and print it. NotSymbolic if it cannot be done for any shape."""
    tables = static_items(recipe.inputs, TableSymbol)
    given = lengths((leaf.shape for leaf in leaves(recipe.inputs)), tables)
    if ANY in given:
        recordings, symbols = _record_for_any_shape(recipe)
        top, inputs, earlier, outputs = recordings[stage]
    else:
        top, inputs, earlier, outputs = _record(recipe, stage, symbols := Symbols())
    printed = printer(top, outputs, set(recipe.shared) if hoist_shared else set())
    functions, calls = outline(fuse(printed.lines))
    lines, slots = arena.allocate(calls, printed.cells)
    slots += printed.overhang()

    definitions = {
        "INPUTS": len(inputs),
        "ARRAYS": len(inputs) + len(leaves(earlier)),
        "FIRST_CORE_RANK": inputs[0].ndim,
    }
    if stage:
        definitions["PENDING"] = earlier.pending.detail
    if stage + 1 < len(recipe.program.stages):
        definitions["LEAVES_PENDING"] = earlier.pending.detail
    names = [f"const long n{k} = sizes[{k}];" for k, length in enumerate(given) if length < 0]
    fits = [f"n{k} > 0" if n == ANY else f"sizes[{k}] == {n}" for k, n in enumerate(given)]
    results = [slots, *(length for leaf in leaves(earlier) for length in leaf.shape)]
    shapes = [
        *(f"if (lengths) lengths[{k}] = {length};" for k, length in enumerate(results)),
        f"return {' && '.join(['1', *fits, *symbols.conditions()])};",
    ]
    definitions["LENGTHS"] = len(results)
    paths = dict.fromkeys([*printed.headers, *(table.kind.header for table in tables)])
    lines, shapes = ([MARK.sub(r"(\1)", line) for line in names + part] for part in (lines, shapes))
    lines.insert(0, "const int32_t *sizes = job->sizes;")
    return Body(functions, lines, slots, definitions, list(map(header, paths)), shapes)
