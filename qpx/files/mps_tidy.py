"""Any dialect of MPS, respelled as the one that HiGHS reads without surprises.

Left to itself HiGHS mistakes some names for keywords or for each other, skips OBJNAME, takes a
missing number for 0, and drops tiny coefficients: each time with a wrong problem and no error.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qpx import inputs

SMALLEST = 1e-12  # HiGHS drops coefficients up to this size, and cannot be set lower
_MARK = "␣"  # starts each name, so that none is a keyword, and stands for its spaces
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_WITH_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX")
_REFUSED = {
    "QCMATRIX": "Quadratic constraints",
    "CSECTION": "Cone constraints",
    "SOS": "Special ordered sets (SOS)",
    "INDICATORS": "Indicator constraints",
}
_SECTIONS = {"NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}.union(
    _QUADRATIC, _WITH_ARGUMENT, _REFUSED
)
_CUT_OFF = "The file is cut off, or is not MPS: it has no line ENDATA."
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf(inity)?)", re.I | re.ASCII)


class Tidied(NamedTuple):
    """The text for HiGHS, and the coefficients that were taken out of it to be put back."""

    text: str
    tiny_in_rows: dict[tuple[str, str], float]  # by row and variable
    tiny_in_P: dict[tuple[str, str], float]
    remarks: list[str]


class _Line(NamedTuple):
    number: int
    section: str
    text: str
    is_heading: bool


def restored(text: str) -> str:
    """A name, or a message that quotes names, as the file spells it."""
    return re.sub(rf'(^|["\s]){_MARK}', r"\1", text).replace(_MARK, " ")


def tidy(text: str) -> Tidied:
    """Free format with no comments, one entry a line, and every name marked."""
    if not re.search(r"\bENDATA\b", text, re.IGNORECASE):
        raise ValueError(_CUT_OFF)
    fixed = _needs_columns(line for line in _lines(text) if not line.is_heading)
    speller = _Speller()
    for line in _lines(text):
        fields = _fixed_fields(line.text) if fixed and not line.is_heading else []
        words = [field for field in fields if field] or line.text.split()
        try:
            (speller.heading if line.is_heading else speller.entry)(line.section, words)
        except ValueError as error:
            raise ValueError(f"Line {line.number} ({' '.join(words):.60}): {error}") from None
    text = "\n".join([*speller.lines, "ENDATA\n"])
    return Tidied(text, speller.tiny_in_rows, speller.tiny_in_P, speller.remarks)


def _lines(text: str) -> Iterator[_Line]:
    """Those that say something, up to ENDATA."""
    section, number, position = "", 1, 0
    for match in re.finditer(r"^(?![*$])[^\S\n]*+\S.*", text, flags=re.MULTILINE):
        number, position = number + text.count("\n", position, match.start()), match.start()
        first, *rest = match[0].upper().split()
        if first in ("*", "$"):
            continue
        takes_argument = first in _WITH_ARGUMENT and len(rest) == 1 and section != "RHS"
        at_margin = not match[0][0].isspace()
        if is_heading := first in _SECTIONS and (
            not rest or not section or takes_argument or (at_margin and section != "COLUMNS")
        ):
            section = first
        if not section:
            raise ValueError(
                f"Line {number} ({match[0]:.60}): An MPS file starts with NAME or ROWS."
            )
        if section == "ENDATA":
            return
        yield _Line(number, section, match[0], is_heading)
    raise ValueError(_CUT_OFF)


def _needs_columns(entries: Iterator[_Line]) -> bool:
    """Whether names hold spaces, which only a file that keeps to the fixed columns can have."""
    has_spaces = False
    for line in entries:
        if line.section in ("ROWS", "COLUMNS") and "'MARKER'" not in line.text:
            fields = _fixed_fields(line.text)
            if not fields or (line.section == "COLUMNS" and not _NUMBER.fullmatch(fields[3])):
                return False
            has_spaces |= " " in fields[1]
    return has_spaces


def _fixed_fields(text: str) -> list[str]:
    match = _FIXED_FIELDS.fullmatch(text.ljust(61))
    return [field.strip() for field in match.groups()] if match else []


def _marked(name: str) -> str:
    return _MARK + name.replace(" ", _MARK)


def _value(word: str) -> float:
    if not _NUMBER.fullmatch(word):
        hint = " Use a decimal point, not a decimal comma." if "," in word else ""
        raise ValueError(f"{word!r:.40} is not a number.{hint}")
    return float(word.lower().replace("d", "e"))


class _Speller:
    """Takes the file's lines as words, and collects the new ones."""

    def __init__(self) -> None:
        self.lines = ["NAME"]
        self.rows: dict[str, str] = {}  # the kind of each
        self.variables: set[str] = set()
        self.constraints = 0
        self.objective: str | None = None
        self.tiny_in_rows: dict[tuple[str, str], float] = {}
        self.tiny_in_P: dict[tuple[str, str], float] = {}
        self.remarks: list[str] = []

    def heading(self, section: str, words: list[str]) -> None:
        if section in _REFUSED or (
            section == "QSECTION" and words[1:2] not in ([], [self.objective])
        ):
            raise ValueError(f"{_REFUSED.get(section, _REFUSED['QCMATRIX'])} are not supported.")
        if section == "COLUMNS" and self.objective and self.rows.get(self.objective) != "N":
            raise ValueError(f"OBJNAME names {self.objective!r}, which is not an N row above.")
        if section in ("OBJSENSE", "OBJNAME"):
            if words[1:]:
                self.entry(section, words[1:])
        elif section != "NAME":
            self.lines.append("QUADOBJ" if section == "QSECTION" else section)

    def entry(self, section: str, words: list[str]) -> None:
        words = self._without_comment(words, start=2 if section in ("ROWS", "BOUNDS") else 1)
        match section, words:
            case _, []:
                pass
            case "OBJSENSE", [sense] if sense[:3].upper() in ("MIN", "MAX"):
                self.lines[1:1] = ["OBJSENSE", f" {sense[:3].upper()}"]
            case "OBJNAME", [name] if not self.rows:
                self.objective = name
            case "ROWS", [kind, name] if kind.upper() in ("N", "E", "L", "G"):
                self._row(kind.upper(), name)
            case "COLUMNS", [_, marker, kind] if marker.upper() == "'MARKER'":
                self.lines.append(f" MARKER 'MARKER' {kind.upper()}")
            case "COLUMNS", [variable, *pairs]:
                if variable not in self.variables:
                    self.variables.add(variable)
                    inputs.check_size(len(self.variables), self.constraints)
                for row, value in self._row_values(pairs):
                    if 0 < abs(value) <= SMALLEST and self.rows.get(row, "N") != "N":
                        self.tiny_in_rows[row, variable], value = value, 0.0
                    self.lines.append(f" {_marked(variable)} {_marked(row)} {value}")
            case "RHS" | "RANGES", _:
                has_set = len(words) % 2 or words[0] not in self.rows
                for row, value in self._row_values(words[has_set:]):
                    self.lines.append(f" SET {_marked(row)} {value}")
            case "BOUNDS", [kind, *fields] if 1 <= len(fields) <= 3:
                self._bound(kind.upper(), fields)
            case _, [first, *pairs] if section in _QUADRATIC and len(pairs) in (2, 4):
                for second, word in zip(pairs[::2], pairs[1::2], strict=True):
                    if 0 < abs(value := _value(word)) <= SMALLEST:
                        self.tiny_in_P[first, second], value = value, 0.0
                    self.lines.append(f" {self._variable(first)} {self._variable(second)} {value}")
            case _:
                raise ValueError(f"This is neither a section nor an entry of {section}.")

    def _without_comment(self, words: list[str], start: int) -> list[str]:
        for i, word in enumerate(words[start:], start):
            if word[0] in "$*" and word not in self.rows and word not in self.variables:
                return words[:i] if i > 1 else []  # a name alone says nothing
        return words

    def _row(self, kind: str, name: str) -> None:
        if name in self.rows:
            raise ValueError(f"There is already a row {name!r}.")
        self.rows[name] = kind
        self.constraints += kind != "N"
        if kind == "N" and self.objective is None:
            self.objective = name
        if kind != "N" or name == self.objective:
            self.lines.append(f" {kind} {_marked(name)}")

    def _row_values(self, pairs: list[str]) -> Iterator[tuple[str, float]]:
        """Those of N rows other than the objective mean nothing."""
        if not pairs or len(pairs) % 2:
            raise ValueError("This is neither a section nor pairs of a row and a number.")
        for row, word in zip(pairs[::2], pairs[1::2], strict=True):
            value = _value(word)
            if self.rows.get(row) != "N" or row == self.objective:
                yield row, value

    def _bound(self, kind: str, fields: list[str]) -> None:
        if kind in _BOUNDS_WITHOUT_VALUE:  # the set's name may be absent, and a value present
            has_set = len(fields) == 3 or (len(fields) == 2 and fields[1] in self.variables)
            self.lines.append(f" {kind} SET {self._variable(fields[has_set])}")
        elif len(fields) > 1:
            value = _value(fields[-1])
            self.lines.append(f" {kind} SET {self._variable(fields[-2])} {value}")
        else:
            raise ValueError("A bound needs a variable and a number.")

    def _variable(self, name: str) -> str:
        if name not in self.variables:
            self.variables.add(name)
            self.remarks.append(f"{name!r} is not in COLUMNS, and is taken for a new variable.")
        return _marked(name)
