"""The source of one stage's kernel: record it, print it, and put the headers around it."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.fused import arena
from qpx_backends.fused.outline import outline
from qpx_backends.fused.printer import Printer
from qpx_backends.fused.tracer import Tracer
from qpx_backends.program import Output, Program, Shape, member_entries
from qpx_backends.tree import leaves, rebuild, skeleton


@dataclass(frozen=True)
class Signature:
    """All that the kernels of a program depend on. The size of the batch is not part of it."""

    program: Program
    inputs: Any  # the inputs' record, with each array's shape for one member as an `Output`
    shared: frozenset[int]  # the inputs that are the same for all members
    precision: str
    single: bool  # whether the batch has one member

    @classmethod
    def of(cls, program: Program, inputs: Any, rank: int, precision: str) -> "Signature":
        shapes = tuple(tuple(leaf.shape) for leaf in leaves(inputs))
        return _signature(program, skeleton(inputs), shapes, rank, precision)

    def recipe(self) -> "Signature":
        """All that the code depends on."""
        return self

    @cached_property
    def parameters(self) -> Any:
        """What a kernel takes at run time, besides the arrays."""
        return np.zeros(2, np.int32)

    @cached_property
    def entries(self) -> int:
        """The number of input entries of one member."""
        return member_entries(self.inputs, 0)

    def require_kernel(self, most_entries: int) -> None:
        """Raise ValueError if `fuse=True` cannot be met."""
        if self.program.observed:
            reason = "a kernel cannot report its iterations"
        elif not self.program.fusable:
            reason = "this method cannot run as a kernel"
        elif self.entries > most_entries:
            reason = f"one problem has {self.entries} entries, and the limit is {most_entries}"
        else:
            return
        raise ValueError(f"fuse=True: {reason}. Leave fuse at None.")


@lru_cache(maxsize=256)
def _signature(
    program: Program, record: Any, shapes: tuple[Shape, ...], rank: int, precision: str
) -> Signature:
    counts = [math.prod(shape[:rank]) for shape in shapes]
    single = all(count == 1 for count in counts)
    shared = frozenset(k for k, count in enumerate(counts) if count == 1 and not single)
    inputs = rebuild(record, (Output(shape[rank:]) for shape in shapes))
    return Signature(program, inputs, shared, precision, single)


class Body(NamedTuple):
    """A stage as C statements, with the definitions that the headers expect."""

    functions: list[str]
    lines: list[str]
    slots: int
    definitions: dict[str, Any]
    headers: tuple[str, ...] = ()

    def workspace(self, signature: Signature) -> int:
        """The slots that one member needs."""
        return self.slots


def print_stage(signature: Signature, stage: int, *, hoist_shared: bool = True) -> Body:
    """Record one stage for a single member, and print it."""
    tracer, layout = Tracer(signature.precision), signature.program.layout(signature.inputs)
    count = len(leaves(signature.inputs))
    nodes = [
        tracer.graph.add("input", (), leaf.shape, leaf.kind, position)
        for position, leaf in enumerate(leaves((signature.inputs, layout)))
    ]
    inputs, earlier = rebuild((signature.inputs, layout), nodes)
    results = signature.program.stages[stage](tracer, inputs, earlier if stage else None)
    outputs = {
        old.detail: tracer.graph.lift(new, old.dtype).broadcast_to(old.shape)
        for old, new in zip(leaves(earlier), leaves(results), strict=True)
        if math.prod(old.shape)
    }
    printer = Printer(tracer.graph.top, outputs, set(signature.shared) if hoist_shared else set())
    functions, calls = outline(printer.lines)
    lines, slots = arena.allocate(calls, printer.sizes)
    definitions = {
        "INPUTS": count,
        "ARRAYS": len(nodes),
        "SLOTS": slots,
        "FIRST_CORE_RANK": nodes[0].ndim,
    }
    if stage:
        definitions["PENDING"] = earlier.pending.detail
    if stage + 1 < len(signature.program.stages):
        definitions["LEAVES_PENDING"] = earlier.pending.detail
    return Body(functions, lines, slots, definitions)


@cache
def header(name: str) -> str:
    return (Path(__file__).parent / name).read_text(encoding="utf-8")


def defines(definitions: dict[str, Any]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in definitions.items())
