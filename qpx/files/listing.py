"""A problem as MPS and LP files give it: entry by entry, for variables and rows with names."""

import math
from array import array
from typing import Any

import numpy as np

from qpx.files import matrices, model
from qpx.files.limits import finite_limits, split_rows, with_infinities
from qpx.files.model import Model
from qpx.inputs import Sparse

OBJECTIVE = -1  # the row that holds the linear costs
_MOST_SHOWN = 5  # of names in a message, and of remarks of one kind


class Entries:
    """A matrix's entries in the file's order, kept compactly."""

    def __init__(self) -> None:
        self.values, self.rows, self.columns = array("d"), array("i"), array("i")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def arrays(self) -> tuple[Any, Any, Any]:
        """Values, rows and columns."""
        return (
            np.array(self.values),
            np.array(self.rows, np.int64),
            np.array(self.columns, np.int64),
        )


class Numbering(dict[str, int]):
    """Names, numbered as they are first looked up."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]


class Listing:
    """What a reader has collected. Variables and rows are numbered in order of appearance."""

    def __init__(self) -> None:
        self.maximise = False
        self.offset = 0.0
        self.variables = Numbering()
        self.lb: dict[int, float] = {}  # only the bounds that the file states
        self.ub: dict[int, float] = {}
        self.integers: dict[str, None] = {}
        self.row_names: list[str] = []
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self._remarks: dict[str, list[str]] = {}

    def add_row(self, name: str, lower: float, upper: float) -> None:
        self.row_names.append(name)
        self.row_lower.append(lower)
        self.row_upper.append(upper)

    def remark(self, template: str, *details: object) -> None:
        """Note a warning. A flood of one kind is cut short, and hides no other kind."""
        said = self._remarks.setdefault(template, [])
        if len(said) <= _MOST_SHOWN and (text := template.format(*details)) not in said:
            said.append(text if len(said) < _MOST_SHOWN else f"{text} More like it are not shown.")

    def to_model(self, linear: tuple[Any, Any, Any], P: Sparse) -> Model:
        """`linear` is the values, rows and columns of costs and rows together; repeats add up."""
        names, n = list(self.variables), len(self.variables)
        self._check_variables()
        values, rows, columns = linear
        for numbers, owners in [(values, columns), (P.values, P.columns)]:
            for j in owners[~np.isfinite(numbers)][:1]:
                raise ValueError(f"A coefficient of {names[j]!r:.40} is infinite.")
        is_cost = rows == OBJECTIVE
        q = np.bincount(columns[is_cost], values[is_cost], n).astype(float)
        rest = ~is_cost
        C = Sparse(values[rest], rows[rest], columns[rest], (len(self.row_names), n))
        C = matrices.summed(matrices.to_scipy(C))
        parts = {"P": P, "q": q}
        if self.maximise:
            parts = {"P": P.with_values(-P.values), "q": 0.0 - q}
        if self.offset:
            parts["offset"] = np.array(-self.offset if self.maximise else self.offset)
        blocks, equal = split_rows(C, *_limits(self.row_names, self.row_lower, self.row_upper))
        lb, ub = _limits(names, *self._bounds(names))
        row_names = np.array(self.row_names, object)
        return Model(
            model.build_problem(parts | blocks | finite_limits(lb=lb, ub=ub)),
            self.maximise,
            tuple(names),
            tuple(row_names[~equal]),
            tuple(row_names[equal]),
            tuple(remark for said in self._remarks.values() for remark in said),
        )

    def _check_variables(self) -> None:
        if names := list(self.integers):
            more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
            raise ValueError(
                "Integer, binary and semi-continuous variables are not supported: "
                f"{', '.join(names[:_MOST_SHOWN]):.200}{more}. Use a mixed-integer solver."
            )
        if not self.variables:
            raise ValueError("It has no variables.")

    def _bounds(self, names: list[str]) -> tuple[Any, Any]:
        lb, ub = np.zeros(len(names)), np.full(len(names), math.inf)
        lb[list(self.lb)], ub[list(self.ub)] = list(self.lb.values()), list(self.ub.values())
        for j in np.flatnonzero(ub < 0):
            if j not in self.lb:
                self.remark(
                    "{!r:.40} has a negative upper bound and no lower bound. Its lower bound stays "
                    "0, where some solvers remove it: state the one that you mean.",
                    names[j],
                )
        return lb, ub


def _limits(names: list[str], lower: Any, upper: Any) -> tuple[Any, Any]:
    lower, upper = with_infinities(np.array(lower)), with_infinities(np.array(upper))
    for i in np.flatnonzero(~((lower < math.inf) & (upper > -math.inf)))[:1]:
        raise ValueError(
            f"{names[i]!r:.40} must lie between {lower[i]} and {upper[i]}, as no number does. "
            "A limit of 1e20 or more is infinite."
        )
    return lower, upper


def fault(text: str, position: int, reason: object) -> ValueError:
    """An error that quotes the line at a position, or the part of a long line that is near it."""
    before = text[max(position - 40, 0) : position].rpartition("\n")[2]
    after = text[position : position + 200].partition("\n")[0]
    quoted = " ".join((before + after).split())
    number = text.count("\n", 0, position) + 1
    return ValueError(f"Line {number} ({quoted:.60}): {reason}")
