"""Lengths that a kernel learns only when it runs: polynomials in the lengths of its inputs.

Each axis of each input starts as a symbol of its own, which stands for 1 or more, or for 0 or more
if the input is a `Part`. Recording finds which must be equal, as arrays meet, and the kernel checks
all that was assumed before it runs.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any, TypeAlias

from qpx_backends.fused.signature import NotSymbolic

Length: TypeAlias = Any  # an int or a `Size`
Terms = Mapping[tuple[str, ...], int]  # the coefficient of each product of symbols

_TYPICAL = 16  # the value of a symbol where only a cost is estimated


def _arithmetic(operation: Callable[[Any, Any], Any], *, reflected: bool = False) -> Any:
    """An operator whose result is no polynomial. It is recorded as an operation on a scalar."""

    def apply(size: "Size", other: Any) -> Any:
        own = size.symbols.as_array(size)
        return operation(other, own) if reflected else operation(own, other)

    return apply


def _comparison(operation: Callable[[Any, Any], bool]) -> Any:
    """An operator that gives a truth value only if it is the same for all sizes."""

    def apply(size: "Size", other: Any) -> Any:
        if not isinstance(other, int | Size):
            return NotImplemented if operation is operator.eq else operation(size * 1.0, other)
        difference = size.symbols.resolve(size - other)
        signs = [-1, 0, 1]
        if isinstance(difference, int):
            signs = [difference]
        elif is_natural(difference):
            signs = [1] if is_natural(difference - 1) else [0, 1]
        elif is_natural(-difference):
            signs = [-1] if is_natural(-difference - 1) else [-1, 0]
        answer, *others = {operation(sign, 0) for sign in signs}
        if others:
            raise NotSymbolic("A kernel for any shape cannot branch on a size.")
        return answer

    return apply


class Size:
    """A polynomial that is not a constant. It prints as a formula, such as 2*n0+n1."""

    __array_ufunc__ = None

    def __init__(self, symbols: "Symbols", terms: Terms) -> None:
        self.symbols, self.terms = symbols, terms
        products = (
            "*".join([str(factor)] * (factor != 1 or not names) + list(names))
            for names, factor in sorted(terms.items())
        )
        self.code = "+".join(products).replace("+-", "-")
        self.typical = sum(factor * _TYPICAL ** len(names) for names, factor in terms.items())

    def __repr__(self) -> str:
        return self.code

    def __hash__(self) -> int:
        return hash(self.code)

    def __index__(self) -> int:
        raise NotSymbolic("A kernel for any shape does not know its sizes as Python numbers.")

    def __bool__(self) -> bool:
        if not may_be_zero(self):  # an empty input is recorded with the length 0, not a symbol
            self.symbols.require(self - 1)
        return True

    def choose_by_emptiness(self, some: Length, none: Length) -> Length:
        """`program.if_any`. A choice that is left to the kernel is a symbol of its own."""
        if not may_be_zero(self):
            return some if self else none
        choices = self.symbols.choices
        name = choices.setdefault(f"{self} ? {some} : {none}", f"choice{len(choices)}")
        return self.symbols.symbol(name, optional=True)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, int | Size):
            return self.symbols.as_array(self) + other
        if same(other, 0):
            return self
        terms = Counter(self.terms)
        terms.update(_terms(other))
        return self.symbols.polynomial(terms)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, int | Size):
            return self.symbols.as_array(self) * other
        if isinstance(other, int) and other in (0, 1):
            return self if other else 0
        terms: Counter[tuple[str, ...]] = Counter()
        for names, factor in self.terms.items():
            for more, other_factor in _terms(other).items():
                terms[tuple(sorted(names + more))] += factor * other_factor
        return self.symbols.polynomial(terms)

    def padded(self) -> "Size":
        """A symbol of its own for this size, rounded up to whole vectors."""
        return self.symbols.symbol(f"PADDED({self})")

    def __neg__(self) -> "Size":
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, int) and exponent >= 0:
            return math.prod([self] * exponent)
        return self.symbols.as_array(self) ** exponent

    __radd__, __rmul__ = __add__, __mul__
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, reflected=True)
    __rpow__ = _arithmetic(operator.pow, reflected=True)
    __eq__, __lt__, __le__, __gt__, __ge__ = map(
        _comparison, (operator.eq, operator.lt, operator.le, operator.gt, operator.ge)
    )


class Symbols:
    """What has been assumed of the symbols of one kernel."""

    as_array: Callable[[Size], Any]  # set by the graph that is being recorded

    def __init__(self) -> None:
        self.equal: dict[str, Length] = {}
        self.natural: dict[str, Size] = {}  # what must not be negative, by its code
        self.optional: set[str] = set()  # the symbols that may stand for 0
        self.choices: dict[str, str] = {}  # the symbol for each formula of `choose_by_emptiness`

    def symbol(self, name: str, *, optional: bool = False) -> Length:
        if optional:
            self.optional.add(name)
        return self.resolve(self.equal[name]) if name in self.equal else Size(self, {(name,): 1})

    def polynomial(self, terms: Terms) -> Length:
        terms = {names: factor for names, factor in terms.items() if factor}
        return Size(self, terms) if any(terms) else terms.get((), 0)

    def resolve(self, length: Length) -> Length:
        """`length` in the symbols that are still free."""
        return evaluate(length, self.symbol) if isinstance(length, Size) else length

    def unify(self, one: Length, other: Length) -> Length:
        """Assume that two lengths are equal, by solving their equation for one of its symbols."""
        if same(one, other) or same(difference := self.resolve(one - other), 0):
            return one
        terms = _terms(difference)
        uses = Counter(name for names in terms for name in names)
        free = [name for name in uses if uses[name] == 1 and abs(terms.get((name,), 0)) == 1]
        if not free:
            raise ValueError(f"Arrays of the lengths {one} and {other} do not broadcast.")

        def solved(name: str) -> Length:
            return self.symbol(name) - terms[name,] * difference

        def preference(name: str) -> tuple[Any, ...]:
            return is_natural(solved(name)), name in self.optional, len(name), name

        name = max(free, key=preference)
        self.equal[name] = solved(name)
        return one

    def require(self, length: Length) -> None:
        """Assume that `length` is not negative."""
        if not is_natural(length := self.resolve(length)):
            if isinstance(length, int):
                raise IndexError("An index is out of range.")
            self.natural[length.code] = length


def _terms(length: Length) -> Terms:
    return length.terms if isinstance(length, Size) else {(): length}


def same(one: Any, other: Any) -> bool:
    """Whether two lengths, or two tuples of them, are equal whatever the symbols stand for."""
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, Size):
        return isinstance(other, Size) and one.code == other.code
    return not isinstance(other, Size) and one == other


def is_natural(length: Length) -> bool:
    """Whether `length` is sure not to be negative, whatever the symbols stand for.

    That holds if no coefficient is negative after substituting n = 1 + k, unless n may be 0.
    """
    if not isinstance(length, Size):
        return length >= 0
    shifted: Counter[tuple[str, ...]] = Counter()
    for names, factor in length.terms.items():
        optional = [name for name in names if name in length.symbols.optional]
        others = [name for name in names if name not in optional]
        for degree in range(len(others) + 1):
            for chosen in combinations(others, degree):
                shifted[*optional, *chosen] += factor
    return all(factor >= 0 for factor in shifted.values())


def may_be_zero(length: Length) -> bool:
    """Whether it is 0 when the `Part`s are absent."""
    length = length.symbols.resolve(length) if isinstance(length, Size) else length
    if not isinstance(length, Size):
        return False
    return not any(map(length.symbols.optional.isdisjoint, length.terms))


def evaluate(length: Length, value: Callable[[str], Length]) -> Length:
    """`length`, given the value of each symbol."""
    return sum(factor * math.prod(map(value, names)) for names, factor in _terms(length).items())


def estimate(length: Length) -> int:
    """A typical value."""
    return length.typical if isinstance(length, Size) else length
