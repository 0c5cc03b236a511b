"""Work through a long batch in spans, with a progress bar on a terminal."""

import sys
from collections.abc import Iterator

_QUIET_SECONDS = 1.0


def spans(count: int, size: int) -> Iterator[tuple[int, int]]:
    """Cut `range(count)` into (first, last) pairs."""
    pairs = ((first, min(first + size, count)) for first in range(0, count, size))
    if count <= size or sys.stderr is None or not sys.stderr.isatty():
        yield from pairs
        return
    from tqdm import tqdm

    with tqdm(
        total=count, unit=" problems", unit_scale=True, delay=_QUIET_SECONDS, leave=False
    ) as bar:
        for first, last in pairs:
            yield first, last
            bar.update(last - first)
