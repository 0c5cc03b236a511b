"""Several starting points for each problem, solved as one batch."""

from collections.abc import Callable

from qpx.data import Data, Guess
from qpx.solution import Solution
from qpx_backends import Backend


def best_of_starts(
    backend: Backend,
    solve: Callable[[Data, Guess | None], Solution],
    data: Data,
    guess: Guess | None,
    starts: int,
    seed: int,
) -> Solution:
    """Add a batch axis of seeded starts, `solve`, and keep each problem's best result."""
    raise NotImplementedError
