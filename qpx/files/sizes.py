"""Refusing a file that is too large, before its arrays are unpacked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qpx import inputs


class Saved(NamedTuple):
    """An array in a file, of which only the header has been read."""

    shape: tuple[int, ...]
    numbers: int  # that it holds, which for a sparse matrix is not the product of its shape
    load: Callable[[], Any]


def load_all(saved: Mapping[str, Saved]) -> dict[str, Any]:
    """The arrays. If they are too large together, they are refused before any is unpacked."""
    if saved:
        name = max(saved, key=lambda name: saved[name].numbers)
        check_numbers(sum(each.numbers for each in saved.values()), name, saved[name].shape)
    return {name: each.load() for name, each in saved.items()}


def check_numbers(numbers: int, largest: str, shape: tuple[int, ...]) -> None:
    """Refuse more numbers than a file may hold, naming its largest array."""
    if numbers > inputs.MOST_ENTRIES:
        raise ValueError(
            f"It is too large: {largest} has shape {shape}, and all arrays need "
            f"{8 * numbers / 2**30:,.1f} GiB of memory. The limit for a file is "
            f"{inputs.MOST_ENTRIES:,} entries."
        )
