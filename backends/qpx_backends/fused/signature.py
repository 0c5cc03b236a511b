"""What a call of a program looks like, and the part of that which a kernel's code depends on."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from qpx_backends.program import Output, Program, Setting, Shape, Table, member_entries
from qpx_backends.tree import leaves, map_static, rebuild, skeleton, static_items, tree_map

ANY = -1  # in a recipe, a length that is given at run time


class NotSymbolic(TypeError):
    """The program needs the value of a size while it is recorded."""


@dataclass(frozen=True)
class TableSymbol:
    """What stands for a `Table` in a recipe and in a recording."""

    kind: type[Table]
    sizes: Any
    position: int = 0  # of the parameter that says where its words start


class Recipe(NamedTuple):
    """All that the kernels of a program depend on."""

    program: Program
    inputs: Any  # a signature's, with ANY, the class `Setting` and `TableSymbol`s for its values
    shared: frozenset[int]
    precision: str
    within: bool  # whether vectors run within one member, and not across members


@dataclass(frozen=True)
class Signature:
    """A call of a program, but for the arrays' values and the size of the batch."""

    program: Program
    inputs: Any  # the inputs' record, with each array's shape for one member as an `Output`
    shared: frozenset[int]  # the inputs that are the same for all members
    precision: str
    single: bool  # whether the batch has one member
    _recipes: dict[tuple[bool, bool], Recipe] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, program: Program, inputs: Any, rank: int, precision: str) -> "Signature":
        shapes = tuple(tuple(leaf.shape) for leaf in leaves(inputs))
        return _signature(program, skeleton(inputs), shapes, rank, precision)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.program, self.inputs, self.shared, self.precision, self.single))

    @cached_property
    def tables(self) -> list[Table]:
        return static_items(self.inputs, Table)

    @cached_property
    def entries(self) -> int:
        """The number of input entries of one member, with those that its tables add."""
        return member_entries(self.inputs, 0) + sum(table.entries for table in self.tables)

    @cached_property
    def parameters(self) -> Any:
        """What a kernel takes at run time besides the arrays, as one vector of int32.

        In order: the `lengths`, where each table starts, the settings as float64, the tables.
        """
        sizes, tables = lengths(self.inputs, self.tables), [table.words for table in self.tables]
        settings = np.array(static_items(self.inputs, Setting), np.float64).view(np.int32)
        head = np.zeros(2 * first_setting(len(sizes), len(tables)), np.int32)
        starts = list(accumulate(map(len, tables), initial=len(head) + len(settings)))[:-1]
        head[: len(sizes) + len(tables)] = sizes + starts
        words = np.concatenate([head, settings, *tables], dtype=np.int32)
        words.flags.writeable = False
        return words

    def recipe(self, *, any_shape: bool = False, within: bool = False) -> Recipe:
        """With a table, a kernel is always for any shape, since its sizes change with the table."""
        key = any_shape or bool(self.tables), within
        if key not in self._recipes:
            inputs = map_static(_without_value, self.inputs)
            if key[0]:
                inputs = tree_map(lambda leaf: Output(tuple(map(_open, leaf.shape))), inputs)
            self._recipes[key] = Recipe(self.program, inputs, self.shared, self.precision, within)
        return self._recipes[key]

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


def lengths(inputs: Any, tables: list[Any]) -> list[int]:
    """Each axis of each input, and then each size of each table. The k-th is the symbol `nk`."""
    axes = [length for leaf in leaves(inputs) for length in leaf.shape]
    return axes + [size for table in tables for size in table.sizes]


def first_setting(sizes: int, tables: int) -> int:
    """Where the settings start among the parameters, counted in float64."""
    return (sizes + tables) // 2 + 1


def _open(length: int) -> int:
    return ANY if length else 0  # whether a block is there at all decides what is recorded


def _without_value(item: Any) -> Any:
    if isinstance(item, Table):
        return TableSymbol(type(item), item.sizes._make(map(_open, item.sizes)))
    return Setting if isinstance(item, Setting) else item


@lru_cache(maxsize=128)
def _signature(
    program: Program, record: Any, shapes: tuple[Shape, ...], rank: int, precision: str
) -> Signature:
    counts = [math.prod(shape[:rank]) for shape in shapes]
    single = all(count == 1 for count in counts)
    shared = frozenset(k for k, count in enumerate(counts) if count == 1 and not single)
    inputs = rebuild(record, (Output(shape[rank:]) for shape in shapes))
    return Signature(program, inputs, shared, precision, single)
