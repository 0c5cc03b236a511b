"""pandas labels. qpx goes by position, so parts that order the same labels differently are refused.

They are not aligned, since the caller could then not tell which order x has.
"""

from collections.abc import Iterator, Mapping
from typing import Any

Labels = dict[str, tuple[str, list[Any]]]  # by the name of an axis: what it runs over, its labels

_RUNS_OVER = {
    "P": ("x", "x"),
    "G": ("G", "x"),
    "A": ("A", "x"),
    **dict.fromkeys(["q", "lb", "ub", "warm_start"], ("x",)),
    **dict.fromkeys(["h", "h_lower", "soft"], ("G",)),
    "b": ("A",),
}
_SHOWN = 6


def checked_labels(parts: Mapping[str, Any], earlier: Labels | None = None) -> Labels:
    """The labels of `parts`, after any `earlier` ones. ValueError if two orders clash."""
    found = dict(earlier or {})
    for name, part in parts.items():
        if name in _RUNS_OVER and hasattr(part, "axes") and hasattr(part, "iloc"):
            for axis, runs_over, labels in _axes(name, part):
                for other, (its_run, its_labels) in found.items():
                    if its_run == runs_over:
                        compare_labels(other, its_labels, axis, labels)
                found[axis] = runs_over, labels
    return found


def _axes(name: str, part: Any) -> Iterator[tuple[str, str, list[Any]]]:
    runs_over, axes = _RUNS_OVER[name], list(zip(("index", "columns"), part.axes, strict=False))
    if len(runs_over) == 1 and part.shape[1:] == (1,):  # a column
        axes.pop()
    for over, (axis, labels) in zip(reversed(runs_over), reversed(axes), strict=False):
        yield f"{name}.{axis}", over, list(labels)


def compare_labels(first: str, its_labels: list[Any], second: str, labels: list[Any]) -> None:
    if labels == its_labels or len(labels) != len(its_labels) or set(labels) != set(its_labels):
        return
    at = next(k for k, label in enumerate(labels) if label != its_labels[k])
    raise ValueError(
        f"{first} and {second} have the same labels in different orders: from position {at}, "
        f"{its_labels[at : at + _SHOWN]} against {labels[at : at + _SHOWN]}. qpx goes by position, "
        "so put them in one order first, with .loc or .reindex."
    )
