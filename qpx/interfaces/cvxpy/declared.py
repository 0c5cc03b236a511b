"""Bounds declared on variables, such as `nonneg=True`, among the rows that CVXPY hands over.

For a solver that takes no bounds, CVXPY replaces each such variable by a plain one of the same
name, and puts its bounds before all other inequalities. It does not mark them. But ids are given
out in order, and only these constraints are younger than the replacement.
"""

from collections import Counter
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse
from cvxpy import settings

from qpx_backends.private import warn_of_change

# By id. A variable that its author named looks like a replacement, so we must have seen it.
_ORIGINALS: WeakValueDictionary[int, Any] = WeakValueDictionary()


def remember(problem_form: Any) -> bool:
    """Note a model's variables before CVXPY replaces any. False if it does not show them."""
    try:
        variables = problem_form._problem.variables()
    except AttributeError as error:
        warn_of_change("CVXPY's ProblemForm", error, "declared bounds count as rows of G")
        return False
    _ORIGINALS.update({variable.id: variable for variable in variables})
    return True


def count(inequalities: list[Any]) -> int:
    """How many constraints at the head of the list are declared bounds."""
    seen: Counter[int] = Counter()
    for place, constraint in enumerate(inequalities):
        if len(variables := constraint.variables()) != 1:
            return place
        variable = variables[0]
        seen[variable.id] += 1
        if variable.id in _ORIGINALS:  # the replacement of a symmetric matrix keeps its id
            is_bound = seen[variable.id] <= len(_ORIGINALS[variable.id].domain)
        else:
            inherits_name = variable.name() != f"{settings.VAR_PREFIX}{variable.id}"
            is_bound = inherits_name and constraint.id > variable.id
        if not is_bound:
            return place
    return len(inequalities)


def as_bounds(G: Any, h: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """lb and ub from the rows of those constraints, which have one entry of ±1 at most."""
    if not len(h):
        return None, None
    entries, n = scipy.sparse.coo_array(G), G.shape[1]
    entries.eliminate_zeros()
    limits = np.full(2 * n, np.inf)
    np.minimum.at(limits, entries.col + n * (entries.data > 0), h[entries.row])
    return 0 - limits[:n], limits[n:]
