"""The C that is written by hand."""

from functools import cache
from pathlib import Path
from typing import Any


@cache
def header(name: str | Path) -> str:
    return (Path(__file__).parent / name).read_text(encoding="utf-8")


def defines(definitions: dict[str, Any]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in definitions.items())
