"""`qpx export`: the problem in a file, as a solver in C."""

import warnings
from argparse import Namespace
from typing import Any

import qpx
from qpx.cli.result import read_for_solving
from qpx.export import Export


def export_file(given: Namespace, options: dict[str, Any]) -> Export:
    """The names in the file are not used."""
    model = read_for_solving(given.file, options.get("sparse"))
    if given.varying is not None:
        options = options | {"varying": given.varying}
    if model.maximise:
        message = "It maximises, so the solver minimises the negative: P and q change their sign."
        warnings.warn(message, stacklevel=1)
    return qpx.export_c(model.problem, given.out, given.name, **options)
