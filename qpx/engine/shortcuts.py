"""The short way in: NumPy arrays that need no conversion go straight to their kernel.

A call that has taken the long way leaves a shortcut for later calls of its form. For one dense
problem the form is only which parts are there, since its kernel checks the sizes itself.
"""

import inspect
from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from qpx.engine.execution import Execution
from qpx.engine.options import ACTIVE_SET_UP_TO
from qpx.engine.stages import Inputs
from qpx.inputs.data import Data, Guess
from qpx.inputs.shapes import warn_if_triangular
from qpx.inputs.storage import FOUND_SPARSE
from qpx.solution import Solution
from qpx_backends import Native
from qpx_backends.tree import leaves

NAMES = (*Data._fields, *Guess._fields)  # of the kernel's inputs, in their order
_MOST_KEPT = 256
ONE_PLAN_UP_TO = min(ACTIVE_SET_UP_TO, FOUND_SPARSE[0])  # variables; the plan then ignores sizes
_NUMBERS = (float, int)

Values = tuple[Any, ...]


class _Shortcut(NamedTuple):
    run: Callable[[list[Native]], Any]
    arrays: list[Native]  # the kernel's inputs; None where a call gives its own
    slots: list[tuple[int, int, Any]]  # the place among those, among the values, and a conversion
    P: int | None  # its place among the values


class Shortcuts:
    """Those of one way in. `settings` stands for all that a call depends on but its values."""

    def __init__(self) -> None:
        self._by_parts: dict[Hashable, tuple[Any, ...]] = {}
        self._by_shape: dict[Hashable, _Shortcut] = {}

    def of_known_parts(self, settings: Hashable, values: Values) -> Solution | None:
        """The solution of one problem, if a call with these parts has left a shortcut."""
        if (found := self._by_parts.get((settings, *map(type, values)))) is None:
            return None
        run, in_order, own, P = found
        if (attempt := run(list(in_order(values + own)))) is None:
            return None
        if P is not None:
            warn_if_triangular(values[P])
        return attempt[0]

    def of_known_shape(self, form: Hashable, values: Any) -> Solution | None:
        """The solution, if a call with this `form` has left a shortcut."""
        if (shortcut := self._by_shape.get(form)) is None:
            return None
        arrays = shortcut.arrays.copy()
        for place, source, convert in shortcut.slots:
            arrays[place] = values[source] if convert is None else convert(values[source])
        if shortcut.P is not None:
            warn_if_triangular(values[shortcut.P])
        attempt = shortcut.run(arrays)
        return attempt and attempt[0]

    def learn(
        self, settings: Hashable, named: dict[str, Any], execution: Execution, inputs: Inputs
    ) -> None:
        """Leave a shortcut for calls whose values are like those `named`, and in that order."""
        data, arrays, values = inputs.data, leaves(inputs), tuple(named.values())
        form = form_of(settings, values)
        if form is None or type(data.q) is not np.ndarray or execution.starts is not None:
            return
        sources = {name: k for k, name in enumerate(named) if values[k] is not None}
        parts = zip(NAMES, (*data, *(inputs.guess or ())), strict=False)
        present = [name for name, part in parts if part is not None]
        slots = [
            (place, sources[name], _conversion(named[name], arrays[place]))
            for place, name in enumerate(present)
            if name in sources
        ]
        if any(convert is NotImplemented for _, _, convert in slots):
            return
        run = execution.backend.bind(execution.program, inputs, data.rank, execution.mode)
        if not inspect.isbuiltin(run):  # there is no kernel
            return
        for place, _, _ in slots:
            arrays[place] = None  # the caller's arrays must not be kept alive
        plain = not (data.rank or data.is_sparse or any(convert for _, _, convert in slots))
        all_used = not any(np.size(named[name]) for name in sources.keys() - present)
        # Other sizes must either get this same plan, or be refused by a kernel of fixed sizes.
        any_size = len(slots) == len(arrays) and data.q.shape[-1] <= ONE_PLAN_UP_TO
        if (
            plain
            and all_used
            and (execution.mode.repeated or (any_size and not execution.mode.fuse))
        ):
            given = {place: source for place, source, _ in slots}
            in_order = itemgetter(*(given.get(k, len(values) + k) for k in range(len(arrays))))
            shortcut = run, in_order, tuple(arrays), sources.get("P")
            _keep(self._by_parts, (settings, *map(type, values)), shortcut)
        _keep(self._by_shape, form, _Shortcut(run, arrays, slots, sources.get("P")))


def form_of(settings: Hashable, values: Values) -> Hashable:
    """All that the checks of a call depend on; None unless its values are arrays and numbers."""
    form: list[Any] = [settings]
    for value in values:
        if type(value) is np.ndarray:
            form += value.shape, value.dtype
        elif value is None or type(value) in _NUMBERS:
            form.append(type(value))
        else:
            return None
    return tuple(form)


def guess_values(warm_start: Any) -> Values:
    """Its x, y, z and z_box."""
    return warm_start[:4] if type(warm_start) is Solution else (warm_start, None, None, None)


def _conversion(value: Any, placed: Native) -> Any:
    """What makes `placed` of `value`: None if it is that already, NotImplemented if it is much."""
    if type(value) in _NUMBERS:
        exact = placed.dtype == np.float64  # a limit of 1e300 would overflow with a warning
        return partial(np.full, placed.shape, dtype=placed.dtype) if exact else NotImplemented
    added = placed.ndim - value.ndim
    if value.dtype != placed.dtype or placed.shape != (1,) * added + value.shape:
        return NotImplemented
    return itemgetter((*[None] * added, ...)) if added else None


def _keep(known: dict[Hashable, Any], key: Hashable, shortcut: Any) -> None:
    if len(known) >= _MOST_KEPT:
        known.clear()
    known[key] = shortcut
