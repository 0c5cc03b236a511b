"""The kinds of problem and of input that users of other solvers report.

The cases share one shape, so that each path and method compiles once and takes them as a batch.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import qpx
from benchmarks.statuses import survives
from qpx import Status
from tests.paths import PATHS
from tests.problems import planted

inf, nan = np.inf, np.nan
# The nearest point to (1, 2, 3), with blocks that constrain nothing until a case fills them.
PLAIN = {
    "P": np.eye(3),
    "q": -np.array([1.0, 2, 3]),
    "G": np.zeros((5, 3)),
    "h": np.full(5, inf),
    "h_lower": np.full(5, -inf),
    "A": np.zeros((2, 3)),
    "b": np.zeros(2),
    "lb": np.full(3, -inf),
    "ub": np.full(3, inf),
}
SUM, FIRST = [1, 1, 1], [1, 0, 0]
INFEASIBLE, UNBOUNDED = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE
ROUNDED = np.array([[1, 0.816497, 0], [0.816497, 0.666666, 0], [0, 0, 1]])  # of rank 2, to 6 digits
UNITS = np.array([1e-4, 1, 1e4])
# Each case: the x or the status, worked out by hand, and the parts that differ from PLAIN.
CASES = {
    "no finite limit": ([1, 2, 3], {}),
    "some infinite limits": ([2, 2, 0], {"lb": [2, -inf, -inf], "ub": [inf, inf, 0]}),
    **{
        f"{far:g} for infinity": (
            [0, 1, 2],
            {"G": [SUM, FIRST], "h": [3, far], "h_lower": [-far] * 2, "lb": -far, "ub": far},
        )
        for far in (1e8, 1e20, 1e30)
    },
    "1e20 for infinity, unbounded": (UNBOUNDED, {"P": 0, "ub": 1e20}),
    "1e8 is still a limit": ([1e8] * 3, {"P": 0, "ub": 1e8}),
    "lb = ub": ([5, 2, -1], {"lb": [5, 0, -1], "ub": [5, 9, -1]}),
    "h_lower = h": ([2, 3, 4], {"G": [SUM], "h": [9], "h_lower": [9]}),
    "lb > ub": (INFEASIBLE, {"lb": [1], "ub": [0]}),
    "h_lower > h": (INFEASIBLE, {"G": [SUM], "h": [0], "h_lower": [1]}),
    "h = -inf": (INFEASIBLE, {"G": [SUM], "h": [-inf]}),
    "lb = inf": (INFEASIBLE, {"lb": [inf]}),
    "q = 0": ([1, 1, 1], {"q": 0, "G": [SUM], "h_lower": [3]}),
    "q = 0, nothing active": ([0, 0, 0], {"q": 0, "lb": -1}),
    "P = 0": ([0, 0, 1], {"P": 0, "G": [SUM], "h": [1], "lb": 0}),
    "P = 0, unbounded": (UNBOUNDED, {"P": 0, "lb": 0}),
    "P = 0 and q = 0": (Status.SOLVED, {"P": 0, "q": 0, "A": [SUM], "b": [1], "lb": 0}),
    "zero rows, feasible": ([1, 2, 3], {"h": [0, 1, -3e-17], "h_lower": [0, -1]}),
    "zero row of G, infeasible": (INFEASIBLE, {"h": [-1e-3]}),
    "zero row of A, infeasible": (INFEASIBLE, {"b": [1]}),
    "repeated equalities": ([0, 1, 2], {"A": [SUM, [2, 2, 2]], "b": [3, 6]}),
    "contradictory equalities": (INFEASIBLE, {"A": [SUM, SUM], "b": [3, 3.001]}),
    "row parallel to an equality": ([0, 1, 2], {"A": [SUM], "b": [3], "G": [SUM], "h": [3]}),
    "row against an equality": (INFEASIBLE, {"A": [SUM], "b": [3], "G": [SUM], "h": [2]}),
    "more active rows than variables": (
        [0, 0, 0],
        {"G": [SUM, FIRST, [0, 1, 1], [1, 2, 0], [3, 0, 1]], "h": 0, "ub": 0},
    ),
    "one feasible point": ([1, 1, 1], {"G": [SUM], "h": [3], "lb": 1}),
    "low rank, norm 1e8": ([-1, 0, 1], {"P": 1e8, "lb": -1, "ub": 1}),
    "entries from 1e-8 to 1e8": (
        [0, 1, 2] / UNITS,
        {"P": np.diag(UNITS**2), "q": PLAIN["q"] * UNITS, "G": [UNITS], "h": [3]},
    ),
    "indefinite by rounding": ([0, 1, 1], {"P": ROUNDED, "q": [0, -2, -3], "lb": 0, "ub": 1}),
    "indefinite": (Status.NONCONVEX, {"P": np.diag([1, -1e-3, 1]), "lb": 0, "ub": 1}),
    "not symmetric": ([1, 2, 3], {"P": [[1, 7, -1], [-7, 1, 0], [1, 0, 1]]}),
    **{
        f"{value} in {name}": (Status.INVALID_DATA, {name: value})
        for name in "PqGAb"
        for value in (nan, inf)
    },
    **{f"nan in {name}": (Status.INVALID_DATA, {name: nan}) for name in ("h", "lb", "ub")},
}


def filled(changes):
    """A number fills a whole part, and a list its first rows."""
    parts = {name: part.copy() for name, part in PLAIN.items()}
    for name, value in changes.items():
        parts[name][: len(value) if np.ndim(value) else None] = value
    return parts


BATCH = qpx.Problem(
    **{name: np.stack([filled(changes)[name] for _, changes in CASES.values()]) for name in PLAIN}
)


def assert_as_worked_out(solution, tolerance, leave_out=()):
    found = {}
    for (name, (expected, _)), status, x in zip(
        CASES.items(), solution.status, solution.x, strict=True
    ):
        if isinstance(expected, Status):
            right = status == expected
        else:
            right = status == Status.SOLVED and np.allclose(x, expected, tolerance, tolerance)
        if not right or np.isnan(x).any() != (status == Status.INVALID_DATA):
            found[name] = Status(status).name, x
    assert not {name: outcome for name, outcome in found.items() if name not in leave_out}


@pytest.mark.parametrize("method", ["auto", pytest.param("interior-point", marks=pytest.mark.slow)])
def test_each_kind_gets_its_answer_or_its_status(path, method):
    solution = path(BATCH, method=method)
    assert_as_worked_out(solution, 1e-7)
    has_proof = np.isin(
        solution.cause, qpx.optimality.statuses.Cause.NONE
    )  # crossed limits are their own
    with np.errstate(invalid="ignore"):
        symmetric = BATCH.replace(P=(BATCH.P + BATCH.P.mT) / 2)
        assert survives(symmetric, solution)[has_proof].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "fused", "jax-jit"])
def test_each_kind_in_float32(name):
    more_digits_than_float32 = ("low rank, norm 1e8", "entries from 1e-8 to 1e8")
    assert_as_worked_out(PATHS[name](BATCH, dtype="float32"), 1e-3, more_digits_than_float32)


@pytest.mark.parametrize("name", ["P", "q", "G", "A", "b", "h", "lb", "ub"])
def test_invalid_data_is_named(name):
    assert f"{name} holds NaN" in str(qpx.solve(**filled({name: nan})))


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_absent_and_empty_blocks(method):
    nothing = {"G": np.zeros((0, 2)), "h": np.zeros(0), "A": [], "b": []}
    for blocks in ({}, nothing):
        solution = qpx.solve(np.diag([1, 2]), [-1, 4], **blocks, method=method)
        assert_allclose(solution.x, [1, -2])
        assert solution.y.shape == solution.z.shape == solution.z_box.shape == (0,)
    assert_allclose(qpx.solve([[2]], [-4], [[1]], [1], method=method).x, [1])
    assert qpx.solve([[0]], [1], method=method).status == UNBOUNDED
    assert qpx.solve([[0]], [0], method=method).solved


def test_a_triangular_P_is_warned_of_and_made_symmetric():
    with pytest.warns(UserWarning, match="P is triangular"):
        solution = qpx.solve([[2, 2], [0, 2]], [-3, -3])
    assert_allclose(solution.x, [1, 1])


@pytest.mark.parametrize("method", ["auto", "active-set", "interior-point"])
@pytest.mark.parametrize("fuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_bad_warm_start_never_changes_the_answer(method, fuse):
    problem, expected = planted(0, (11,))
    stale = qpx.solve(planted(1, (11,))[0])
    for factor in (1, -1, 1e12, 1e300, nan, inf):
        with np.errstate(invalid="ignore"):
            start = stale._replace(**{name: factor * getattr(stale, name) for name in expected})
        solution = qpx.solve(problem, method=method, warm_start=start, fuse=fuse)
        assert solution.solved.all()
        assert_allclose(solution.x, expected["x"], atol=1e-7)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


P, Q, G, H = map(np.array, ([[4.0, 1], [1, 2]], [1.0, 1], [[1.0, 2], [2, 0]], [4.0, 3]))
FORMS = {
    "lists": np.ndarray.tolist,
    "int16": lambda part: part.astype(np.int16),
    "uint8": lambda part: part.astype(np.uint8),
    "big-endian": lambda part: part.astype(">f8"),
    "columns": lambda part: part.reshape(2, -1),
    "matrix": lambda part: part.reshape(2, -1).view(np.matrix),
    "pandas": lambda part: pd.DataFrame(part) if part.ndim == 2 else pd.Series(part),
    "sparse": lambda part: scipy.sparse.csc_matrix(part) if part.ndim == 2 else part,
    "read-only": read_only,
    "strided": lambda part: np.repeat(part, 2, axis=-1)[..., ::2],
    "Fortran": np.asfortranarray,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("fuse", [False, True])
def test_inputs_as_people_pass_them(form, fuse):
    solution = qpx.solve(form(P), form(Q), form(G), h_lower=form(H), lb=0, fuse=fuse)
    assert type(solution.x) is np.ndarray
    assert_allclose(solution.x, [1.5, 1.25])


def test_a_masked_entry_is_not_taken_for_data():
    assert qpx.solve(P, np.ma.array([1, 2], mask=[0, 1])).status == Status.INVALID_DATA


def test_one_row_as_a_vector_and_scalar_limits():
    assert_allclose(qpx.solve(np.eye(2), [-3, -3], G=[1, 1], h=2, A=[1, -1], b=1).x, [1.5, 0.5])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"q": Q * 1j}, TypeError, "q must hold real numbers"),
        ({"q": ["1", "2"]}, TypeError, "q must hold real numbers"),
        ({"G": [[1, 2], [3]]}, TypeError, "G must be a rectangular"),
        ({"h": None}, ValueError, "G was given without h"),
        ({"b": H}, ValueError, "b was given without A"),
        ({"h": np.ones(3)}, ValueError, r"h must have shape \(\.\.\., 2\).*\(3,\)"),
        ({"q": np.ones((3, 2)), "h": np.ones((4, 2))}, ValueError, r"q has \(3,\), h has \(4,\)"),
    ],
)
def test_bad_input_is_refused_by_name(changes, error, words):
    with pytest.raises(error, match=words):
        qpx.solve(**{"P": P, "q": Q, "G": G, "h": H} | changes)


def test_a_problem_too_large_is_refused_before_anything_is_allocated():
    huge, q = scipy.sparse.eye_array(100_000), np.zeros(100_000)
    qpx.solve(scipy.sparse.eye_array(2), q[:2], sparse=False, fuse=False)  # imports take memory too
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"too large for dense storage.*74\.5 GiB"):
        qpx.solve(huge, q, sparse=False)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**6
