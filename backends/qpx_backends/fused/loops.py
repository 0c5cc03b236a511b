"""A kernel as loops over buffers, with explicit indices.

Expressions and statements are nested tuples, so `find` and `rewrite` serve for them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

from qpx_backends.fused.sizes import Length, Size
from qpx_backends.program import Shape

Part = TypeVar("Part")

SIMD = "v"  # the loop variable that stands for a vector of neighbouring indices
WARP = 32  # threads of a GPU that can exchange their registers
OWN_WARP = "OWN_WARP"  # the variable that holds the number of a thread's warp

# Where a buffer lies. Threads that share a member use the middle two, and exported C the last.
WORKSPACE, SHARED, REGISTERS, CONSTANTS = "workspace", "shared", "registers", "constants"


@dataclass(eq=False)
class Buffer:
    """The memory of one array, counted in slots. A slot holds one entry of each member at hand."""

    shape: Shape
    dtype: str
    strides: Shape
    slots: Length
    offset: Any = None  # passes/layout.py sets it
    memory: str | int = WORKSPACE  # a number is the position of an input that is read in place


# Expressions


class Index(NamedTuple):
    """variable + offset."""

    variable: str | None
    offset: Length = 0


class Step(NamedTuple):
    """variable * stride."""

    variable: str
    stride: Length


class Entry(NamedTuple):
    """buffer[offset + the sum of the steps]."""

    buffer: Any  # a `Buffer`, or in a function the name of a parameter
    dtype: str
    steps: tuple[Step, ...] = ()
    offset: Length = 0
    packed: bool = False  # the buffer holds plain numbers that all members share, and not slots

    def stride(self, variable: str) -> Length:
        """0 if the entry does not depend on the variable."""
        return dict(self.steps).get(variable, 0)


class Register(NamedTuple):
    """A value that lives for one pass of a loop."""

    name: str
    dtype: str


class Apply(NamedTuple):
    """An elementwise operation of record/graph.py, or one of:

    broadcast   a number, a length, an `Index` or a single `Entry`, in every lane
    iota        an `Index` of SIMD, which differs from lane to lane
    first_lane  a single number from a vector
    setting     the kernel's setting of that number
    overdue     whether the call has taken longer than that
    """

    operation: str
    dtype: str  # of the result
    operands: tuple[Any, ...]


Expression: TypeAlias = Entry | Register | Apply


def constant(value: float | Size, dtype: str) -> Apply:
    """A real is held as its digits, because as floats 0.0 == -0.0 and nan != nan."""
    number: Any = value
    if not isinstance(value, Size) and dtype != "bool":
        number = repr(float(value)) if dtype == "real" else max(1 - 2**31, min(value, 2**31 - 1))
    return Apply("broadcast", dtype, (number,))


def identity(reduction: str, dtype: str) -> Apply:
    """The value that changes no result of a reduction."""
    values = {"sum": 0, "max": -math.inf, "min": math.inf, "any": False, "all": True}
    return constant(values[reduction.removeprefix("arg")], dtype)


# Statements. Those that compute write their first field, `target`, and nothing else but `scratch`.


class Axis(NamedTuple):
    """A loop of `variable` from 0 to `length`."""

    variable: str
    length: Length


class Spread(NamedTuple):
    """An `Axis` that threads share. Thread t starts at t // every % ways, and steps by `ways`."""

    variable: str
    length: int
    ways: int
    every: int
    unrolled: int


class Map(NamedTuple):
    """target = value, at each index of the axes. The outermost axis comes first."""

    target: Any  # an `Entry`, or after loop fusion a `Register`
    value: Expression
    axes: tuple[Axis | Spread, ...] = ()
    unrolled: Literal["rows", "columns"] | None = None  # which go four at a time
    transposed: Entry | None = None  # loaded in square blocks; `value` reads it as TRANSPOSED
    source: Buffer | None = None  # what it copies whole, so that the two may share their memory


TRANSPOSED = Register("transposed", "real")


class Reduce(NamedTuple):
    """target = the reduction of `term` over one axis, at each index of the other axes."""

    target: Entry
    term: Expression
    operation: str  # sum, max, min, any, all, argmax or argmin
    over: Axis | Spread
    axes: tuple[Axis | Spread, ...] = ()

    @property
    def takes_two_passes(self) -> bool:
        """A SIMD argmax finds the largest term, and then where it is."""
        return self.operation.startswith("arg") and self.over.variable == SIMD


class Product(NamedTuple):
    """A `Reduce` of a matrix to a vector, as in Mv, that computes a block of `results` at once."""

    target: Entry
    term: Expression
    operation: str
    over: Axis | Spread
    axes: tuple[Axis | Spread, ...]
    results: Axis | Spread
    width: int | None = 1  # of a block, in vectors; None leaves it to the target's header
    weight: Expression | None = None  # a factor of `term`; where it is 0 a whole row is skipped
    scratch: Buffer | None = None  # for the list of the other rows


class Call(NamedTuple):
    """A routine of the headers, such as a gather or a factorisation, or an outlined loop."""

    target: Buffer | None
    routine: str
    parameters: tuple[Any, ...]  # lengths and tables, or all the arguments of an outlined loop
    operands: tuple[Buffer, ...] = ()
    scratch: Buffer | None = None
    unless_empty: Length = None  # a length that is often 0, and then leaves it nothing to do


class Fused(NamedTuple):
    """Maps and reductions that share one loop."""

    axis: Axis | Spread
    body: tuple[Map | Reduce, ...]


class Break(NamedTuple):
    """Leave the block around this, unless a mask is true for some member at hand."""

    unless: Expression


class Block(NamedTuple):
    """A body that runs for each tile of members, or until a `Break`, or at most once."""

    kind: Literal["tiles", "loop", "branch"]
    body: tuple["Statement", ...]


# A guess at how often a block's body runs, each time that the block is reached.
FREQUENCY = {"tiles": 1.0, "loop": 8.0, "branch": 1 / 16}

Computation: TypeAlias = Map | Reduce | Product | Call
Statement: TypeAlias = Computation | Fused | Break | Block


def find(kind: type[Part], *items: Any) -> list[Part]:
    """All parts of that kind, at any depth, in their order."""
    return _collect(kind, items, [])


def _collect(kind: type[Part], parts: tuple[Any, ...], found: list[Part]) -> list[Part]:
    """Not nested in `find`, where each call would leave a cycle for the garbage collector."""
    for part in parts:
        if type(part) is kind:
            found.append(part)
        if isinstance(part, tuple):
            _collect(kind, part, found)
    return found


def rewrite(item: tuple[Any, ...], rules: dict[type, Callable[[Any], Any]]) -> Any:
    """`item` with each outermost part of a kind that has a rule replaced by that rule's result."""
    parts = list(item)
    for k, part in enumerate(item):
        if type(part) in rules:
            parts[k] = rules[type(part)](part)
        elif isinstance(part, tuple):
            parts[k] = rewrite(part, rules)
    return tuple.__new__(type(item), parts)


def in_registers(items: tuple[Any, ...], registers: dict[Entry, Register]) -> Any:
    """The items with registers in place of some entries."""
    return rewrite(items, {Entry: lambda entry: registers.get(entry, entry)})


def writes(statement: Computation) -> set[Buffer]:
    """Its scratch is left out, since no other statement sees that."""
    return set(find(Buffer, statement.target))


def reads(statement: Computation) -> set[Buffer]:
    return set(find(Buffer, *statement[1:]))
