"""MPS and QPS, in fixed or free format. Every line is read, warned of or refused."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from qpx.files import listing, matrices, streams
from qpx.files.listing import OBJECTIVE, Entries, Listing
from qpx.files.model import Model
from qpx.files.streams import COMMA_HINT
from qpx.inputs import Sparse

_REFUSED = {
    "QCMATRIX": "Quadratic constraints",
    "CSECTION": "Cone constraints",
    "INDICATORS": "Indicator constraints",
    "GENCONS": "General constraints",
    **dict.fromkeys(["SOS", "SETS"], "Special ordered sets (SOS)"),
    **dict.fromkeys(["PWLOBJ", "PWLNAM", "PWLCON"], "Piecewise-linear terms"),
    **dict.fromkeys(
        ["LAZYCONS", "DELAYEDROWS", "USERCUTS", "MODELCUTS"], "Lazy constraints and cuts"
    ),
}
_WITH_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX")
_CUT_OFF = "The file is cut off, or is not MPS: it does not end with a line ENDATA."
_SPARE = -2  # stands for any N row but the objective
_ASYMMETRY = 1e-10  # relative; what rounding leaves between the two halves of a printed matrix
_LINE = re.compile(r"^(?![*$])[^\S\n]*+\S.*", re.MULTILINE)
_SENSE_COMMENT = re.compile(r"\* *SENSE *: *(MIN|MAX)", re.IGNORECASE)  # as PuLP writes it
# Fortran writes the exponent with a D.
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([ed][-+]?\d++)?", re.IGNORECASE)
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
# The lower and upper bound that each kind states. None leaves one alone; "value" is the line's.
_BOUNDS = {
    "LO": ("value", None),
    "UP": (None, "value"),
    "FX": ("value", "value"),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "FR": (-math.inf, math.inf),
}
_INTEGER_BOUNDS = {"BV": (0.0, 1.0), **dict.fromkeys(["LI", "UI", "SC", "SI"], (None, "value"))}


def read(file: IO[bytes]) -> Model:
    """With or without a quadratic objective."""
    text = streams.read_text(file)
    if not re.search("ENDATA", text, re.IGNORECASE):
        raise ValueError(_CUT_OFF)
    return _Reader(text).read()


class _Reader:
    """Hands each line's words to the method for its section."""

    def __init__(self, text: str) -> None:
        self.text, self.listing = text, Listing()
        self.section = ""
        self.sense = ""
        self.objective: str | None = None
        self.objective_is_named = False
        self.in_integers = False
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.sets: dict[str, str] = {}  # the name of the latest set in each section
        self.linear, self.half, self.whole = Entries(), Entries(), Entries()
        self.handlers: dict[str, Callable[[list[str]], None]] = {
            "NAME": self._unexpected,
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            "QUADOBJ": partial(self._quadratic, self.half),
            "QSECTION": partial(self._quadratic, self.half),
            "QMATRIX": partial(self._quadratic, self.whole),
            "ENDATA": self._after_the_end,
            **dict.fromkeys(_REFUSED, self._unexpected),
        }

    def read(self) -> Model:
        fixed, handlers = self._needs_columns(), self.handlers
        handle = handlers["NAME"]  # which has no entries
        for line in _LINE.finditer(self.text):
            words = line[0].split()
            try:
                if "$" in line[0] or "*" in line[0]:
                    words = self._without_comment(words)
                if not words:
                    continue
                if words[0].upper() in handlers and self._is_heading(line[0], words):
                    self._heading(words[0].upper(), words[1:])
                    handle = handlers[self.section]
                else:
                    handle((fixed and list(filter(None, _fixed_fields(line[0])))) or words)
            except ValueError as error:
                raise listing.fault(self.text, line.start(), error) from None
        if self.section != "ENDATA":
            raise ValueError(_CUT_OFF)
        self._settle_sense()
        self._settle_limits()
        variables = list(self.listing.variables)
        rows = [*self.listing.row_names, str(self.objective)]  # OBJECTIVE indexes the last
        linear = self._without_repeats("COLUMNS", self.linear, rows, variables)
        return self.listing.to_model(linear, self._hessian(variables))

    def _needs_columns(self) -> bool:
        """Whether names hold spaces, which only a file that keeps to the fixed columns can have."""
        section, has_spaces = "", False
        for line in _LINE.finditer(self.text):
            first, *rest = line[0].upper().split()
            if first in self.handlers and len(rest) < 2:
                section = first
            elif section in ("ROWS", "COLUMNS") and "'MARKER'" not in rest:
                fields = _fixed_fields(line[0])
                if not fields or (section == "COLUMNS" and not _NUMBER.fullmatch(fields[3])):
                    return False
                has_spaces |= " " in fields[1]
        return has_spaces

    def _without_comment(self, words: list[str]) -> list[str]:
        """A word that starts with $ or * starts a comment, unless it is a name."""
        first_free = 2 if self.section in ("ROWS", "BOUNDS") else 1  # the words before may be new
        for i, word in enumerate(words):
            is_name = word in self.rows or word in self.listing.variables
            if (word in "$*" and i == 0) or (i >= first_free and word[0] in "$*" and not is_name):
                return words[:i] if i > 1 or words[0].upper() in self.handlers else []
        return words

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Variables and sets may be named like sections, and headings may be indented."""
        first, at_margin = words[0].upper(), not line[0].isspace()
        if len(words) == 1 or (first == "NAME" and self.section in ("", "OBJSENSE", "ENDATA")):
            return True
        if len(words) == 2:
            return first != self.section and (at_margin or first in _WITH_ARGUMENT)
        return first in _REFUSED and at_margin and self.section != "COLUMNS"

    def _heading(self, section: str, rest: list[str]) -> None:
        if section in _REFUSED or (section == "QSECTION" and rest not in ([], [self.objective])):
            raise ValueError(f"{_REFUSED.get(section, _REFUSED['QCMATRIX'])} are not supported.")
        if section == "ROWS" and self.listing.variables:
            raise ValueError("ROWS must come before COLUMNS, and a file holds one problem.")
        if section == "COLUMNS" and self.objective and self.rows.get(self.objective) != OBJECTIVE:
            raise ValueError(f"OBJNAME names {self.objective!r}, which is not an N row above.")
        if section != "NAME" or self.section != "ENDATA":  # some add QUADOBJ as a second file
            self.section = section
        if rest and section != "NAME" and section != "QSECTION":
            if section in _WITH_ARGUMENT:
                self.handlers[section](rest)
            else:
                self.listing.remark("{!r:.40} after {} is ignored.", rest[0], section)

    def _unexpected(self, words: list[str]) -> None:
        if not self.section:
            raise ValueError("An MPS file starts with NAME or ROWS.")
        raise ValueError(f"This is neither a section nor an entry of {self.section}.")

    def _after_the_end(self, words: list[str]) -> None:
        self.listing.remark("{!r:.60} after ENDATA is ignored.", " ".join(words))

    def _sense(self, words: list[str]) -> None:
        sense = words[0][:3].upper()
        if len(words) > 1 or sense not in ("MIN", "MAX") or self.sense not in ("", sense):
            self._unexpected(words)
        self.sense = sense

    def _objective(self, words: list[str]) -> None:
        if len(words) > 1 or self.rows:
            self._unexpected(words)
        self.objective, self.objective_is_named = words[0], True

    def _row(self, words: list[str]) -> None:
        kind, name = words[0].upper(), words[-1]
        if len(words) != 2 or kind not in ("N", "E", "L", "G"):
            self._unexpected(words)
        if name in self.rows:
            raise ValueError(f"There is already a row {name!r:.40}.")
        if kind == "N":
            self.objective = self.objective or name
            self.rows[name] = OBJECTIVE if name == self.objective else _SPARE
        else:
            self.rows[name] = len(self.kinds)
            self.kinds.append(kind)

    def _column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if words[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise ValueError("A marker must be 'INTORG' or 'INTEND'.")
            self.in_integers = words[2].upper() == "'INTORG'"
            return
        column = self.listing.variables[words[0]]
        if self.in_integers:
            self.listing.integers[words[0]] = None
        for row, value in self._row_values(words, 1):
            self.linear.add(row, column, value)

    def _side(self, words: list[str]) -> None:
        has_set = len(words) % 2 == 1 or words[0] not in self.rows
        known = self.sides[self.section]
        for row, value in self._row_values(words, has_set):
            if row == OBJECTIVE and self.section == "RANGES":
                self.listing.remark("A range of the objective {!r:.40} is ignored.", self.objective)
            elif row in known:
                entry = " ".join(words)
                self.listing.remark("A repeat in {} is ignored: {:.60}.", self.section, entry)
            else:
                known[row] = value
        if has_set:
            self._note_set(words[0])

    def _row_values(self, words: list[str], start: int) -> Iterator[tuple[int, float]]:
        """From the pairs of a row and a number that follow `start` other words."""
        if len(words) == start or (len(words) - start) % 2:
            raise ValueError("This is neither a section nor pairs of a row and a number.")
        for i in range(start, len(words), 2):
            row, value = self.rows.get(words[i]), _number(words[i + 1])
            if row is None:
                template = 'Row name "{:.40}" in {} is not in ROWS, so its entry is ignored.'
                self.listing.remark(template, words[i], self.section)
            elif row != _SPARE:
                yield row, value
            elif self.section == "COLUMNS" and not self.objective_is_named:
                template = "The N row {!r:.40} is ignored: the objective is the first, {!r:.40}."
                self.listing.remark(template, words[i], self.objective)

    def _note_set(self, name: str) -> None:
        if self.sets.setdefault(self.section, name) != name:
            template = "The further set {1!r:.40} in {0} is used; in some solvers it is ignored."
            self.listing.remark(template, self.section, name)

    def _bound(self, words: list[str]) -> None:
        kind, fields = words[0].upper(), words[1:]
        limits: Any = _BOUNDS.get(kind) or _INTEGER_BOUNDS.get(kind)
        if limits is None or not 1 <= len(fields) <= 3:
            return self._unexpected(words)
        # The set's name may be absent, and a value may be present where none is needed.
        if "value" in limits or len(fields) == 3 or self._is_variable_and_number(fields):
            if len(fields) == 1:
                raise ValueError("A bound needs a variable and a number.")
            value = _number(fields.pop())
            limits = tuple(value if limit == "value" else limit for limit in limits)
        if len(fields) == 2:
            self._note_set(fields[0])
        if kind in _INTEGER_BOUNDS:
            self.listing.integers[fields[-1]] = None
        column = self._variable(fields[-1])
        for bounds, limit in zip((self.listing.lb, self.listing.ub), limits, strict=True):
            if limit is not None and math.isinf(bounds.get(column, math.inf)):
                bounds[column] = limit
            elif limit is not None:
                self.listing.remark("A repeated bound is ignored: {:.60}.", " ".join(words))
        return None

    def _is_variable_and_number(self, fields: list[str]) -> bool:
        return [field in self.listing.variables for field in fields] == [True, False]

    def _quadratic(self, entries: Entries, words: list[str]) -> None:
        if len(words) not in (3, 5):
            self._unexpected(words)
        for i in range(1, len(words), 2):
            entries.add(self._variable(words[0]), self._variable(words[i]), _number(words[i + 1]))

    def _variable(self, name: str) -> int:
        if name not in self.listing.variables:
            self.listing.remark(
                "{!r:.40} is not in COLUMNS, and is taken for a new variable.", name
            )
        return self.listing.variables[name]

    def _settle_sense(self) -> None:
        comments = (
            match[1].upper()
            for match in _SENSE_COMMENT.finditer(self.text)
            if not self.text[max(match.start() - 8, 0) : match.start()].rpartition("\n")[2].strip()
        )
        commented = next(comments, "")
        if commented and self.sense not in ("", commented):
            template = "The comment SENSE says {}, and is ignored: OBJSENSE says {}."
            self.listing.remark(template, commented, self.sense)
        self.listing.maximise = (self.sense or commented) == "MAX"

    def _settle_limits(self) -> None:
        sides, ranges = self.sides["RHS"], self.sides["RANGES"]
        self.listing.offset = -sides.get(OBJECTIVE, 0.0)
        for name, row in self.rows.items():
            if row >= 0:
                kind, side = self.kinds[row], sides.get(row, 0.0)
                width = ranges.get(row, 0.0 if kind == "E" else math.inf)
                upwards = kind == "G" or (kind == "E" and width >= 0)
                other = abs(width) if upwards else -abs(width)
                other += side if math.isfinite(width) else 0
                self.listing.add_row(name, *((side, other) if upwards else (other, side)))

    def _without_repeats(
        self, section: str, entries: Entries, row_names: list[str], variables: list[str]
    ) -> tuple[Any, Any, Any]:
        """Values, rows and columns, with only the first entry for each position."""
        values, rows, columns = entries.arrays()
        is_first = np.zeros(len(values), bool)
        is_first[np.unique(rows * len(variables) + columns, return_index=True)[1]] = True
        for row, column in zip(rows[~is_first], columns[~is_first], strict=True):
            self.listing.remark(
                "A repeated entry for {!r:.40} and {!r:.40} in {} is ignored; some solvers add it.",
                *(row_names[row], variables[column], section),
            )
        return values[is_first], rows[is_first], columns[is_first]

    def _hessian(self, variables: list[str]) -> Sparse:
        """QMATRIX lists the whole matrix. In QUADOBJ an entry stands for its mirror image too."""
        n = len(variables)
        half, whole = (
            Sparse(*self._without_repeats(section, entries, variables, variables), (n, n))
            for section, entries in [("QUADOBJ", self.half), ("QMATRIX", self.whole)]
        )
        if not _is_symmetric(whole):
            raise ValueError("QMATRIX is not symmetric. For one triangle, name it QUADOBJ.")
        if self.half.values and self.whole.values:
            self.listing.remark("It has both QUADOBJ and QMATRIX. Neither is ignored: they add up.")
        rows, columns = half.rows.astype(np.int64), half.columns.astype(np.int64)
        below = (rows * n + columns)[rows > columns]
        if not np.intersect1d(below, columns * n + rows, assume_unique=True).size:
            half = matrices.mirrored(half)
        elif _is_symmetric(half):
            self.listing.remark("QUADOBJ repeats one triangle in the other, which is ignored.")
            half = matrices.symmetric_part(half)
        else:
            self.listing.remark("QUADOBJ has entries on both sides. None is ignored: they add up.")
            half = matrices.mirrored(half)
        return matrices.summed(sum(map(matrices.to_scipy, (half, matrices.symmetric_part(whole)))))


def _is_symmetric(P: Sparse) -> bool:
    excess = matrices.to_scipy(P) - matrices.to_scipy(P).T
    return not (abs(excess.data) > _ASYMMETRY * abs(P.values).max(initial=0)).any()


def _fixed_fields(line: str) -> list[str]:
    match = _FIXED_FIELDS.fullmatch(line.ljust(61))
    return [field.strip() for field in match.groups()] if match else []


def _number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else math.nan
    if math.isnan(value):
        raise ValueError(f"{word!r:.40} is not a number.{COMMA_HINT * (',' in word)}")
    return value
