"""The cache of calls, by which NumPy arrays go straight to their kernel.

To normalise, place and plan costs far more than to solve a small problem. So a call leaves a
shortcut, which serves later calls with the same options, types and shapes. For one small dense
problem the shapes may differ too, since its kernel checks them.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from qpx.engine.execution import Execution
from qpx.engine.plan import ACTIVE_SET_UP_TO
from qpx.engine.stages import Inputs
from qpx.inputs import storage
from qpx.inputs.data import Data, Guess
from qpx.inputs.shapes import warn_if_triangular
from qpx.methods import Method
from qpx.solution import Solution
from qpx_backends import Native
from qpx_backends.tree import leaves

NAMES = (*Data._fields, *Guess._fields)  # of the kernel's inputs, in their order
# Up to this many variables, the plan for dense matrices does not depend on the sizes.
_ONE_PLAN_UP_TO = min(ACTIVE_SET_UP_TO, storage.FOUND_SPARSE[0])
_MOST_KEPT = 256

Values = tuple[Any, ...]
Shortcut = Callable[[Values], Solution | None]  # None if the kernel declines the arrays


class Shortcuts(dict[Hashable, Shortcut]):
    """`call_key` stands for all that a call depends on but its `values`."""

    def solve(self, call_key: Hashable, values: Values) -> Solution | None:
        """The solution, if an earlier call has left a shortcut that takes these values."""
        key = call_key, *map(type, values)
        try:
            shortcut = self.get(key)
        except TypeError:  # an option that cannot be hashed
            return None
        if shortcut and (solution := shortcut(values)):
            return solution
        shortcut = self.get((key, *_shapes(values)))
        return shortcut(values) if shortcut else None

    def add(
        self,
        call_key: Hashable,
        named: dict[str, Any],
        sparse: bool | None,
        execution: Execution,
        inputs: Inputs,
    ) -> None:
        """Leave a shortcut for calls whose values are like those `named`, and in that order."""
        data, values = inputs.data, tuple(named.values())
        given = {name: value for name, value in named.items() if value is not None}
        if (
            type(data.q) is not np.ndarray
            or any(type(value) not in (np.ndarray, float, int) for value in given.values())
            or (given.keys() & storage.MATRICES and storage.is_searched(data.q.shape[-1], sparse))
            or execution.starts is not None
        ):
            return
        if shortcut := _shortcut(named, execution, inputs):
            if len(self) >= _MOST_KEPT:
                self.clear()
            key = call_key, *map(type, values)
            with suppress(TypeError):  # as in `solve`
                any_shape = key not in self and _kernel_checks_shapes(given, execution, inputs)
                self[key if any_shape else (key, *_shapes(values))] = shortcut


def call_key_of(P: Any, options: dict[str, Any]) -> Hashable:
    """That of a call of `qpx.solve`.

    1, 1.0 and True are equal, but are not checked alike. So the options' types count, and the
    `repr` of a method, which shows those of its parameters.
    """
    small = type(P) is np.ndarray and P.ndim == 2 and len(P) <= _ONE_PLAN_UP_TO
    if not options:
        return small and P.dtype
    values, method = options.values(), options.get("method", "")
    spelled = type(method) is str or repr(method)
    return small and P.dtype, spelled, *options, *values, *map(type, values)


def guess_values(warm_start: Any) -> Values:
    """Its x, y, z and z_box."""
    return warm_start[:4] if type(warm_start) is Solution else (warm_start, None, None, None)


def _shapes(values: Values) -> list[Hashable]:
    return [(value.shape, value.dtype) for value in values if type(value) is np.ndarray]


def _placed(inputs: Inputs) -> dict[str, Any]:
    """The parts that are present, by name."""
    parts = zip(NAMES, (*inputs.data, *(inputs.guess or ())), strict=False)
    return {name: part for name, part in parts if part is not None}


def _shortcut(named: dict[str, Any], execution: Execution, inputs: Inputs) -> Shortcut | None:
    """None if there is no kernel, or if placing the values takes more than `_conversion` does."""
    names, values, own = list(named), tuple(named.values()), leaves(inputs)
    sources = [len(values) + k for k in range(len(own))]  # of the kernel's inputs, in values + own
    conversions = []
    for k, name in enumerate(_placed(inputs)):
        if named.get(name) is not None:
            if (convert := _conversion(named[name], own[k])) is NotImplemented:
                return None
            conversions += [(k, convert)] if convert else []
            sources[k], own[k] = names.index(name), None  # the caller's array is not kept alive
    launch = execution.backend.bind(execution.program, inputs, inputs.data.rank, execution.mode)
    if launch is None:
        return None
    gather, kept = itemgetter(*sources), tuple(own)
    P = None if named.get("P") is None else names.index("P")

    def shortcut(values: Values) -> Solution | None:
        arrays = list(gather(values + kept))
        for k, convert in conversions:
            arrays[k] = convert(arrays[k])
        if (attempt := launch(arrays)) is None:
            return None
        if P is not None:
            warn_if_triangular(values[P])
        return attempt[0]

    return shortcut


def _conversion(value: Any, placed: Native) -> Any:
    """What makes `placed` of `value`: None if nothing, NotImplemented if more than a view."""
    if type(value) is not np.ndarray:
        exact = placed.dtype == np.float64  # a limit of 1e300 would overflow with a warning
        return partial(np.full, placed.shape, dtype=placed.dtype) if exact else NotImplemented
    added = placed.ndim - value.ndim
    if value.dtype != placed.dtype or placed.shape != (1,) * added + value.shape:
        return NotImplemented
    return itemgetter((*[None] * added, ...)) if added else None


def _kernel_checks_shapes(given: dict[str, Any], execution: Execution, inputs: Inputs) -> bool:
    """Whether values of other shapes would either get this same plan, or be declined."""
    data, placed = inputs.data, _placed(inputs)
    # Multipliers of the wrong length are dropped, but the next call's may have the right one.
    has_rows = dict(zip(Guess._fields[1:], data.sizes, strict=True))
    dropped = any(has_rows.get(name, True) for name in given.keys() - placed.keys())
    has_numbers = any(type(value) is not np.ndarray for value in given.values())
    if data.rank or data.is_sparse or dropped or has_numbers:
        return False
    if execution.mode.repeated:  # the kernel has fixed sizes
        return True
    validates = type(execution.program.stages[0].method).validate is not Method.validate
    return placed.keys() <= given.keys() and data.q.shape[-1] <= _ONE_PLAN_UP_TO and not validates
