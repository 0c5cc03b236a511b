"""Arrays whose elementwise operations wait, so that a run of them takes one launch.

An operation only notes a formula. When something else needs the values, one `ElementwiseKernel`
computes them, along with every other array of that shape that is waiting and still in use.
"""

import operator
import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cupy
import numpy as np

from qpx_backends.array import Native
from qpx_backends.program import Shape, broadcast_shapes

# A kernel's arguments must fit in 4 KiB. An array takes up to 80 bytes, and a number 8.
_ARRAY_BYTES, _NUMBER_BYTES, _MOST_BYTES = 80, 8, 3900
_C_TYPES = {"f4": "float", "f8": "double", "i4": "int", "i8": "long long", "b1": "bool"}
BOOL = np.dtype(bool)
# Python's numbers go by names, since a dtype equals the types `float` and `int`.
_NUMBERS = {"bool number": False, "int number": 0, "float number": 0.0}


class Term:
    """A stored array, a number, or a C formula of other terms."""

    __slots__ = ("bytes", "dtype", "formula", "operands", "shape", "value")

    def __init__(
        self, shape: Shape, dtype: Any, value: Any, formula: str = "", operands: Any = ()
    ) -> None:
        self.shape, self.dtype, self.value = shape, dtype, value
        self.formula, self.operands = formula, operands
        self.bytes: int = sum(term.bytes for term in operands)  # of the arguments, at most
        if value is not None:
            self.bytes = _NUMBER_BYTES if isinstance(value, np.generic) else _ARRAY_BYTES

    @classmethod
    def stored(cls, value: Any) -> "Term":
        return cls(value.shape, value.dtype, value)


class Whole(Term):
    """A stored array that a formula indexes as a whole, by flat position."""

    __slots__ = ()


def c_type(dtype: Any) -> str:
    """Its name in a kernel."""
    return _C_TYPES[dtype.str[1:]]


class _Launch:
    """One kernel's code and arguments, as terms are added."""

    def __init__(self) -> None:
        self.names: dict[Term, str] = {}
        self.parameters: list[str] = []
        self.arguments: list[Any] = []
        self.lines: list[str] = []
        self.results: list[Term] = []
        self.bytes = 0

    def add(self, term: Term) -> None:
        self.lines.append(f"out{len(self.results)} = {self._name(term)};")
        self.results.append(term)
        self.bytes += _ARRAY_BYTES

    def _name(self, term: Term) -> str:
        if term not in self.names:
            operands = [self._name(operand) for operand in term.operands]
            name = self.names[term] = f"v{len(self.names)}"
            if term.value is None:
                formula = term.formula.format(*operands)
                self.lines.append(f"const {c_type(term.dtype)} {name} = {formula};")
            else:
                raw = "raw " * isinstance(term, Whole)
                self.parameters.append(f"{raw}{_NAMES[term.dtype]} {name}")
                self.arguments.append(term.value)
                self.bytes += term.bytes
        return self.names[term]

    def run(self) -> None:
        results = [cupy.empty(term.shape, term.dtype) for term in self.results]
        types = ", ".join(f"{_NAMES[array.dtype]} out{k}" for k, array in enumerate(results))
        _kernel(", ".join(self.parameters), types, "\n".join(self.lines))(*self.arguments, *results)
        for term, array in zip(self.results, results, strict=True):
            term.value, term.operands, term.bytes = array, (), _ARRAY_BYTES


_NAMES = {np.dtype(code): np.dtype(code).name for code in _C_TYPES}  # `name` takes microseconds


@lru_cache(maxsize=4096)
def _kernel(parameters: str, results: str, code: str) -> Any:
    # Each operation rounds as it would alone: compensated sums depend on it.
    return cupy.ElementwiseKernel(parameters, results, code, "fused", options=("--fmad=false",))


class Queue:
    """The arrays of one call that are waiting. While it is not `open`, none does."""

    def __init__(self) -> None:
        self.open = False
        self._waiting: dict[Shape, list[weakref.ref[Deferred]]] = {}

    def note(self, shape: Shape, dtype: Any, formula: str, operands: list[Term]) -> "Deferred":
        """An array that will hold `formula` of the operands."""
        array = Deferred(self, Term(shape, dtype, None, formula, operands))
        self._waiting.setdefault(shape, []).append(weakref.ref(array))
        if array.term.bytes > _MOST_BYTES // 4:  # three such terms and a result still fit
            self.compute(shape)
        return array

    def compute(self, shape: Shape) -> None:
        """Give values to all that are waiting with this shape."""
        launch = _Launch()
        for reference in self._waiting.pop(shape):
            if (array := reference()) is not None:
                if launch.bytes + array.term.bytes + _ARRAY_BYTES > _MOST_BYTES:
                    launch.run()
                    launch = _Launch()
                launch.add(array.term)
        launch.run()

    def wrapped(self, value: Any) -> Any:
        """`value` with a `Deferred` for each CuPy array."""
        if type(value) in (tuple, list):
            return type(value)(map(self.wrapped, value))
        return Deferred(self, Term.stored(value)) if isinstance(value, cupy.ndarray) else value

    def call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Apply one of CuPy's own functions, now."""
        keywords = {name: computed(value) for name, value in keywords.items()}
        return self.wrapped(function(*map(computed, arguments), **keywords))

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`call`, but later if the function has a formula."""
        kinds = tuple(a.dtype if isinstance(a, Deferred) else _kind(a) for a in arguments)
        if not self.open or (rule := _rule(function, kinds)) is None:
            return self.call(function, *arguments)
        formula, common, result = rule
        terms = [
            a.term if isinstance(a, Deferred) else Term.stored(common.type(a)) for a in arguments
        ]
        return self.note(broadcast_shapes(*(t.shape for t in terms)), result, formula, terms)


def computed(value: Any) -> Any:
    """The inverse of `Queue.wrapped`."""
    if type(value) in (tuple, list):
        return type(value)(map(computed, value))
    if not isinstance(value, Deferred):
        return value
    if value.term.value is None:
        value.queue.compute(value.shape)
    return value.term.value


def _kind(number: Any) -> Any:
    """Of a Python number, which takes the dtype of the arrays that it meets."""
    return type(number).__name__ + " number" if type(number) in (bool, int, float) else None


# Each function's formula, the kinds of dtype that it holds for, and whether it is a test.
_FORMULAS: dict[Any, tuple[str, str, bool]] = {
    operator.add: ("{0} + {1}", "if", False),
    operator.sub: ("{0} - {1}", "if", False),
    operator.mul: ("{0} * {1}", "bif", False),
    operator.truediv: ("{0} / {1}", "f", False),
    operator.neg: ("-{0}", "if", False),
    operator.abs: ("abs({0})", "f", False),
    operator.and_: ("{0} & {1}", "bi", False),
    operator.or_: ("{0} | {1}", "bi", False),
    operator.invert: ("!{0}", "b", False),
    operator.lt: ("{0} < {1}", "bif", True),
    operator.le: ("{0} <= {1}", "bif", True),
    operator.gt: ("{0} > {1}", "bif", True),
    operator.ge: ("{0} >= {1}", "bif", True),
    operator.eq: ("{0} == {1}", "bif", True),
    operator.ne: ("{0} != {1}", "bif", True),
    cupy.where: ("{0} ? {1} : {2}", "bif", False),
    cupy.maximum: ("{0} > {1} || {0} != {0} ? {0} : {1}", "if", False),
    cupy.minimum: ("{0} < {1} || {0} != {0} ? {0} : {1}", "if", False),
    cupy.sqrt: ("sqrt({0})", "f", False),
    cupy.isfinite: ("isfinite({0})", "f", True),
}


@lru_cache(maxsize=1024)
def _rule(function: Any, kinds: tuple[Any, ...]) -> tuple[str, Any, Any] | None:
    """The formula, the dtype that it computes in, and that of its result; None if there is none."""
    conditions = int(function is cupy.where)
    if any(kind is None for kind in kinds) or (conditions and kinds[0] is not BOOL):
        return None
    common = np.result_type(*(_NUMBERS.get(kind, kind) for kind in kinds[conditions:]))
    formula, holds_for, is_test = _FORMULAS.get(function, ("", "", False))
    known = all(kind in _NUMBERS or kind in _NAMES for kind in kinds)
    if not known or common.kind not in holds_for:
        return None
    casts = [f"(({c_type(common)}){{{k}}})" for k in range(len(kinds))]
    return (
        formula.format(*["{0}"] * conditions, *casts[conditions:]),
        common,
        BOOL if is_test else common,
    )


class Deferred:
    """A CuPy array, whose values may not have been computed yet. It cannot be changed."""

    __slots__ = ("__weakref__", "dtype", "ndim", "queue", "shape", "term")

    def __init__(self, queue: Queue, term: Term) -> None:
        self.queue, self.term = queue, term
        self.shape, self.dtype, self.ndim = term.shape, term.dtype, len(term.shape)

    @property
    def device(self) -> Any:
        return cupy.cuda.Device()

    @property
    def mT(self) -> Native:
        return self.queue.call(cupy.swapaxes, self, -1, -2)

    def __getattr__(self, name: str) -> Any:
        return self.queue.wrapped(getattr(computed(self), name))

    def __getitem__(self, key: Any) -> Native:
        return self.queue.call(operator.getitem, self, key)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(computed(self))


def _add_operator(name: str) -> None:
    function = getattr(operator, f"__{name}__")
    setattr(Deferred, f"__{name}__", lambda a, *b: a.queue.elementwise(function, a, *b))
    setattr(Deferred, f"__r{name}__", lambda b, a: b.queue.elementwise(function, a, b))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "neg", "abs"):
    _add_operator(_name)
for _name in ("and", "or", "xor", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    _add_operator(_name)
