"""The kinds of model: every public function of a field's file, in the order written.

A kind takes a random generator and a size, and returns a CVXPY problem. The size counts what is
natural to the model, such as rows, steps or arcs. Every fifth kind of a field is held out of all
tuning, so add new kinds at the end of a file.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from . import biology, control, energy, finance, mechanics, networks, signals, statistics

FIELDS = (statistics, signals, finance, energy, control, mechanics, networks, biology)


class Kind(NamedTuple):
    name: str
    field: str
    held_out: bool
    model: Callable[[np.random.Generator, int], cp.Problem]


def _kinds() -> Iterator[Kind]:
    for field in FIELDS:
        own = [f for f in vars(field).values() if inspect.getmodule(f) is field]
        public = [f for f in own if not f.__name__.startswith("_")]
        for place, model in enumerate(public, start=1):
            yield Kind(model.__name__, field.__name__.rpartition(".")[2], place % 5 == 0, model)


KINDS = {kind.name: kind for kind in _kinds()}
