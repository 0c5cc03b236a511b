"""The C that is written by hand."""

from functools import cache
from pathlib import Path


@cache
def header(name: str | Path) -> str:
    return (Path(__file__).parent / name).read_text(encoding="utf-8")
