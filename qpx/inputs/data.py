"""A problem placed on one backend, device and dtype: the input of every program."""

from collections.abc import Collection
from typing import Any, NamedTuple

from qpx import inputs
from qpx.inputs import storage
from qpx.inputs.shapes import warn_if_triangular
from qpx_backends import Array
from qpx_backends.placement import Placement
from qpx_backends.tree import tree_map


class Data(NamedTuple):
    """The caller's arrays, all with the same number of batch axes. Absent parts are None."""

    P: Any  # like G and A, for `algebra` alone to read
    q: Array
    G: Any = None
    h: Array | None = None
    A: Any = None
    b: Array | None = None
    lb: Array | None = None
    ub: Array | None = None
    h_lower: Array | None = None
    offset: Array | None = None
    soft: Array | None = None

    @property
    def rank(self) -> int:
        """The number of batch axes."""
        return len(self.q.shape) - 1

    @property
    def is_sparse(self) -> bool:
        """Whether the matrices are. They all have one format."""
        return isinstance(self.P, tuple)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The lengths of y, z and z_box."""
        bounds = self.ub if self.lb is None else self.lb
        limits = self.b, self.h_lower if self.h is None else self.h
        p, m = (0 if limit is None else limit.shape[-1] for limit in limits)
        return p, m, 0 if bounds is None else self.q.shape[-1]


class Guess(NamedTuple):
    """A point in the caller's terms, with whichever multipliers are known."""

    x: Array
    y: Array | None = None
    z: Array | None = None
    z_box: Array | None = None


def parts_of(problem: Any, soft: Any = None) -> dict[str, Any]:
    """The parts that are present, by name, with `soft` as given."""
    parts = {name: part for name, part in problem._asdict().items() if part is not None}
    return parts if soft is None else {**parts, "soft": soft}


def place(
    placement: Placement,
    problem: Any,
    soft: Any = None,
    guess: Any = None,
    *,
    sparse: bool | None = False,
    whole: Collection[str] = (),
) -> tuple[Data, Guess | None]:
    """Convert a problem, its `soft` option and a warm start, and line up their batch axes.

    The matrices come out all dense or all sparse. Those named in `whole` keep their zeros.
    """
    parts = parts_of(problem)
    warn_if_triangular(parts["P"])
    if sparse or (sparse is None and storage.sparse_pays(parts)):
        for name in parts.keys() & storage.MATRICES:
            if parts[name].shape[-2]:
                parts[name] = storage.as_sparse(parts[name], every_entry=name in whole)
            else:
                del parts[name]
        arrays = {name: tree_map(placement.put, part) for name, part in parts.items()}
    else:
        arrays = storage.densified({k: tree_map(placement.put, part) for k, part in parts.items()})
    if soft is not None:
        if problem.G is None:
            raise ValueError("soft was given without G: only the rows of G can be soft.")
        penalty = placement.put(inputs.as_arrays({"soft": soft})["soft"])
        rows = Data(**arrays).sizes[1]
        arrays["soft"] = inputs.as_vector("soft", penalty, rows, "G has that many rows")
    known = {} if guess is None else _place_guess(placement, guess, Data(**arrays))
    rank = len(inputs.batch_shape(arrays | known))

    def lined_up(named: dict[str, Any]) -> dict[str, Any]:
        def with_axes(part: Any, missing: int) -> Any:
            return (
                tree_map(lambda array: array[(*[None] * missing, ...)], part) if missing else part
            )

        return {
            name: storage.stored(name, with_axes(part, rank + inputs.CORE_RANK[name] - part.ndim))
            for name, part in named.items()
        }

    data = Data(**storage.with_systems(lined_up(arrays)))
    return data, Guess(**lined_up(known)) if known else None


def _place_guess(placement: Placement, guess: Any, data: Data) -> dict[str, Array]:
    if isinstance(guess, tuple) and hasattr(guess, "z_box"):  # a Solution or a Guess
        given = {name: getattr(guess, name) for name in Guess._fields}
    else:
        given = {"x": inputs.as_arrays({"warm_start": guess})["warm_start"]}
    x = placement.put(given.pop("x"))
    known = {"x": inputs.as_vector("warm_start", x, data.q.shape[-1], "x has that many entries")}
    for (name, multipliers), length in zip(given.items(), data.sizes, strict=False):
        # Multipliers of a problem with other rows say nothing about these.
        if multipliers is not None and length and multipliers.shape[-1:] == (length,):
            known[name] = placement.put(multipliers)
    return known
