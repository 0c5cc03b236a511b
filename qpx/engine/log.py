"""What the driver reports after each step, and the table that `verbose` makes of it."""

from typing import NamedTuple

import numpy as np

from qpx_backends import Native


class Entry(NamedTuple):
    """One iteration of a whole batch. An axis of length 1 is shared by its members."""

    method: str
    iterations: Native  # (...)
    running: Native  # (...), the members that took this step
    figures: tuple[tuple[str, Native], ...]


def print_row(entry: Entry) -> None:
    """Print each scalar figure; for a batch, its largest value among the running members."""
    columns = {name: value for name, value in entry.figures if value.ndim == entry.running.ndim}
    running, iterations, *values = np.broadcast_arrays(
        entry.running, entry.iterations, *columns.values()
    )
    if not running.any():
        return
    iteration = iterations[running].max()
    if iteration == 0:
        print(f"qpx: {entry.method}")
        print(f"{'iter':>5} {'running':>8}", *(f"{name:>15}" for name in columns))
    cells = (f"{float(value[running].max()):15.6e}" for value in values)
    print(f"{iteration:5d} {running.sum():8d}", *cells, flush=True)
