"""The problem as the caller states it."""

from typing import Any, NamedTuple, Self

from qpx import inputs
from qpx.inputs import storage
from qpx.inputs.hints import refuse_unknown
from qpx.inputs.labels import Labels, checked_labels
from qpx_backends import Native
from qpx_backends.entry import under_torch_compile

_COMMON_PARTS = ("P", "q", "G", "h", "A", "b", "lb", "ub")


class _Parts(NamedTuple):
    P: Native
    q: Native
    G: Native | None
    h: Native | None
    A: Native | None
    b: Native | None
    lb: Native | None
    ub: Native | None
    h_lower: Native | None
    offset: Native | None


class _Absent(float):
    """The default offset. It is stored as None, so that `vmap` needs no axis for it."""


_NO_OFFSET = _Absent(0.0)


class Problem(_Parts):
    """minimise ½ x'Px + q'x + offset subject to h_lower ≤ Gx ≤ h, Ax = b, lb ≤ x ≤ ub.

    Shapes: P (..., n, n); q, lb, ub (..., n); G (..., m, n); h, h_lower (..., m); A (..., p, n);
    b (..., p); offset (...). The leading axes broadcast into a batch. Limits may be scalars,
    infinite or None. An absent part is None, and so is the P of a linear program. A problem is
    immutable, picklable and a JAX pytree.

    P, G and A may each be a `Sparse`. `sparse=True` makes all three so, and `sparse=False` none.
    By default SciPy's matrices become NumPy arrays, unless they are too large for that.

    >>> problem = Problem([[2, 0], [0, 2]], [[1, -1], [3, 1], [0, 0]], lb=0)
    >>> problem.n, problem.batch_shape
    (2, (3,))
    """

    # A named tuple is a pytree without registration, so the order of imports does not matter.
    _labels: Labels | None = None  # of pandas objects, to check replacements against

    def __new__(
        cls,
        P: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
        *_stored: Any,
        h_lower: Any = None,
        offset: Any = _NO_OFFSET,
        sparse: bool | None = None,
        **_unknown: Any,
    ) -> Self:
        parts = [P, q, G, h, A, b, lb, ub]
        if len(_stored) == 2:  # JAX and pickle rebuild from all the fields, which may be stand-ins
            return tuple.__new__(cls, (*parts, *_stored))
        if _stored:
            raise TypeError("h_lower and offset must be given by keyword.")
        parts += [h_lower, None if offset is _NO_OFFSET else offset]
        refuse_unknown(_unknown, cls._fields, "part")
        return cls._of(dict(zip(cls._fields, parts, strict=True)), sparse)

    @classmethod
    def _of(cls, parts: dict[str, Any], sparse: bool | None, earlier: Labels | None = None) -> Self:
        if under_torch_compile():  # which cannot follow the checks; `as_problem` makes them later
            return tuple.__new__(cls, tuple(parts.values()))
        labels = checked_labels(parts, earlier)
        problem = tuple.__new__(cls, inputs.normalise(parts, sparse).values())
        if labels:
            vars(problem)["_labels"] = labels
        return problem

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Problem cannot be changed; use replace({name}=...).")

    @property
    def offset(self) -> Native:  # type: ignore[override]
        """The objective's constant term."""
        return 0.0 if self[-1] is None else self[-1]

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.q.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of all parts, broadcast together; () for a single problem."""
        return inputs.batch_shape(self._asdict())

    def replace(self, **parts: Any) -> "Problem":
        """A problem with some parts replaced; None removes one."""
        refuse_unknown(parts, self._fields, "part")
        if any(isinstance(part, inputs.Sparse) for part in self) and not under_torch_compile():
            parts = with_scipy_kept(parts)
        labels = (self._labels or {}).items()
        kept = {axis: value for axis, value in labels if axis.partition(".")[0] not in parts}
        return self._of({**self._asdict(), **parts}, None, kept)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        shown = [
            f"{name}={tuple(part.shape) if hasattr(part, 'shape') else part}"
            for name, part in self._asdict().items()
            if part is not None
        ]
        return f"Problem({', '.join(shown)})"


def with_scipy_kept(parts: dict[str, Any]) -> dict[str, Any]:
    """The parts, with SciPy's matrices as `Sparse`, so that nothing makes them dense."""
    return {
        k: storage.stated(k, part) if k in storage.MATRICES else part for k, part in parts.items()
    }


def is_problem(value: Any) -> bool:
    """Whether `value` has the parts of a problem, as another library's record may."""
    return isinstance(value, Problem) or all(hasattr(value, name) for name in _COMMON_PARTS)


def as_problem(value: Any) -> Problem:
    """A `Problem`, from one or from another library's record with the same names."""
    if isinstance(value, Problem):  # one that JAX rebuilt has not been through the constructor
        return value.replace()
    if not is_problem(value):
        raise TypeError(f"problem must be a qpx.Problem, got {type(value).__name__}.")
    return Problem(**with_scipy_kept({name: getattr(value, name) for name in _COMMON_PARTS}))
