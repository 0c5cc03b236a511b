"""Problems whose x is known without a QP solver, and the same problems in other coordinates.

Most are built around a chosen x, active set and multipliers, from which q follows.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.optimize

import qpx
from qpx import Status


class Case(NamedTuple):
    """A batch of problems with their solutions."""

    problem: qpx.Problem
    x: np.ndarray  # (count, n)
    unit: np.ndarray  # (count, n), the size of a change in x that matters
    noise: np.ndarray  # (count,), in those units: how far relative errors of 1 in the data move x


def _around(P, C, x, side, force, room, equalities=0):
    """The problem that x solves, with the rows of [C; I] on `side` (1, -1, 0) pressed by `force`.

    `room` is (2, count, rows): the distance to each lower and upper limit that is not pressed.
    """
    (count, n), p, m = x.shape, equalities, C.shape[1]
    C = np.concatenate([C, np.broadcast_to(np.eye(n), (count, n, n))], axis=1)
    values, equal = np.matvec(C, x), np.arange(m + n) < p
    lower = values - np.where(equal | (side < 0), 0, room[0])
    upper = values + np.where(equal | (side > 0), 0, room[1])
    q = -np.matvec(P, x) - np.vecmat(side * force, C)
    parts = {"lb": lower[:, m:], "ub": upper[:, m:]}
    if p:
        parts |= {"A": C[:, :p], "b": upper[:, :p]}
    if m > p:
        parts |= {"G": C[:, p:m], "h": upper[:, p:m], "h_lower": lower[:, p:m]}

    def condition(P, rows):
        return np.linalg.cond(np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]]))

    scaled = P / np.maximum(abs(P).max(axis=(1, 2), keepdims=True), 1e-300)
    noise = [condition(scaled[k], C[k, side[k] != 0]) for k in range(count)]
    return Case(qpx.Problem(P, q, **parts), x, np.ones_like(x), np.array(noise))


def planted(rng, count, n, rank=None):
    """Dense rows, equalities and bounds, with a P of that rank (0 for an LP) and a unique x."""
    p, rank = n // 5, n if rank is None else rank
    root = rng.standard_normal((count, n, 2 * n if rank == n else rank)) / np.sqrt(n)
    C, x = rng.standard_normal((count, p + n, n)) / np.sqrt(n), rng.standard_normal((count, n))
    pressed = n - rank // 2 - p
    order = rng.permuted(np.broadcast_to(np.arange(2 * n), (count, 2 * n)), axis=1)
    active = np.concatenate([np.ones((count, p), bool), order < pressed], axis=1)
    shape = active.shape
    room = np.where(rng.random((2, *shape)) < 0.3, np.inf, rng.uniform(0.2, 2, (2, *shape)))
    side = active * rng.choice([-1, 1], shape)
    return _around(root @ root.mT, C, x, side, rng.uniform(0.2, 2, shape), room, p)


def smoother(rng, count, n, weight=10.0):
    """A path in a corridor, with a penalty on its steps. The last variable has no curvature."""
    steps = np.diff(np.eye(n - 1), axis=0)
    P = np.broadcast_to(np.pad(np.eye(n - 1) + weight * steps.T @ steps, (0, 1)), (count, n, n))
    x = np.cumsum(rng.standard_normal((count, n)), axis=1) / max(weight, 10.0)
    side = rng.choice([-1, 0, 0, 0, 1], (count, n))
    side[:, -1] = -1
    force, room = rng.uniform(0.1, 1, (count, n)), rng.uniform(0.05, 0.5, (2, count, n))
    return _around(P, np.zeros((count, 0, n)), x + rng.random((count, 1)), side, force, room)


def nonnegative_least_squares(rng, count, n, *, as_rows=False):
    """Half of x is 0, held there by bounds or by the rows -x ≤ 0."""
    design, zero = rng.standard_normal((count, 3 * n, n)), rng.random((count, n)) < 0.5
    x, force = np.where(zero, 0, rng.uniform(0.2, 2, (count, n))), rng.uniform(0.2, 2, (count, n))
    room = np.stack([x, np.full_like(x, np.inf)])
    case = _around(design.mT @ design / n, np.zeros((count, 0, n)), x, -1 * zero, force, room)
    P, q = case.problem[:2]
    rows = {"G": np.broadcast_to(-np.eye(n), P.shape), "h": 0 * x}
    return case._replace(problem=qpx.Problem(P, q, **(rows if as_rows else {"lb": 0 * x})))


def _svm_dual(features, labels):
    signed, ones = features * labels[..., None], np.ones_like(labels)
    return qpx.Problem(
        signed @ signed.mT, -ones, A=labels[:, None], b=0 * ones[:, :1], lb=0 * ones, ub=ones
    )


def separable_svm(rng, count, n, scale=1.0):
    """The dual of a support vector machine on three features, with three points on the margin."""
    labels = rng.choice([-1.0, 1.0], (count, n))
    labels[:, :3] = 1, 1, -1
    features = rng.standard_normal((count, n, 3))
    features[..., 0] = labels * rng.uniform(3, 6, (count, n))
    features[:, :3] = [2, 1, 0], [2, -1, 0], [-2, 0, 0]
    x = np.zeros((count, n))
    x[:, :3] = 1 / 16, 1 / 16, 1 / 8
    turn = np.linalg.qr(rng.standard_normal((count, 3, 3))).Q
    problem = _svm_dual(scale * features @ turn, labels)
    return Case(problem, x / scale**2, np.full_like(x, 0.1 / scale**2), np.full(count, 100.0))


def overlapping_svm(rng, count, n, scale=1e5):
    """The same for classes that overlap. On large features x is that of an LP, which HiGHS solves.

    Each point comes with a weight of its own, which makes that x unique.
    """
    labels = np.broadcast_to(np.resize([1.0, -1.0], n), (count, n))
    features, weights = np.round(8 * rng.standard_normal((count, n, 2))) / 8, rng.random((count, n))
    x = [
        scipy.optimize.linprog(-1 - c, A_eq=np.c_[f, y**2].T * y, b_eq=[0] * 3, bounds=(0, 1)).x
        for c, f, y in zip(weights, features, labels, strict=True)
    ]
    problem = _svm_dual(scale * features, labels).replace(q=-1 - weights)
    return Case(problem, np.array(x), np.ones((count, n)), np.full(count, 1e4))


def barrier_filter(rng, count, obstacles=4):
    """A control-barrier filter in the plane: the safe velocity nearest to a wanted one.

    x is the best of the feasible points on every face.
    """
    away = rng.standard_normal((count, obstacles, 2))
    distance = rng.uniform(1.001, 12, (count, obstacles))
    away *= (distance / np.linalg.norm(away, axis=-1))[..., None]
    G, h, wanted = -2 * away, distance**2 - 1, 10 * rng.standard_normal((count, 2))
    x = wanted.copy()
    best = np.where((np.matvec(G, x) <= h).all(axis=1), 0, np.inf)
    for face in map(list, [*combinations(range(obstacles), 1), *combinations(range(obstacles), 2)]):
        step = np.matvec(np.linalg.pinv(G[:, face]), h[:, face] - np.matvec(G[:, face], wanted))
        cost = np.vecdot(step, step)
        better = (np.matvec(G, wanted + step) <= h + 1e-9).all(axis=1) & (cost < best)
        x[better], best[better] = (wanted + step)[better], cost[better]
    problem = qpx.Problem(np.broadcast_to(np.eye(2), (count, 2, 2)), -wanted, G, h)
    return Case(problem, x, np.full_like(x, 10.0), np.full(count, 100.0))


def rounded_covariance(rng, count, n, digits=6):
    """A long-short portfolio whose covariance of low rank was printed; and the true covariance."""
    returns = rng.standard_normal((count, n, n // 4)) * rng.uniform(0.1, 0.4, (count, n, 1))
    exact = returns @ returns.mT / (n // 4)
    printed = np.char.mod(f"%.{digits}g", exact).astype(float)
    ones = np.ones((count, n))
    problem = qpx.Problem(printed, 0 * ones, A=ones[:, None], b=ones[:, :1], lb=-ones, ub=ones)
    return problem, exact


def moved(case, origin):
    """The case with `origin` (count, n), in its units, added to x."""
    P, q, G, h, A, b, lb, ub, h_lower, _ = case.problem
    shift = origin * case.unit

    def along(limit, rows):
        return (
            None if limit is None else limit + (shift if rows is None else np.matvec(rows, shift))
        )

    problem = qpx.Problem(
        P, q - np.matvec(P, shift), G, along(h, G), A, along(b, A), along(lb, None),
        along(ub, None), h_lower=along(h_lower, G),
    )  # fmt: skip
    noise = case.noise * (1 + abs(origin).max(axis=1))
    return Case(problem, case.x + shift, case.unit, noise)


def in_units(case, variables=1.0, cost=1.0, rows=lambda shape: 1.0):
    """The case with x times `variables`, the cost times `cost`, and rows times `rows(shape)`."""
    P, q, G, h, A, b, lb, ub, h_lower, _ = case.problem
    d, cost = np.broadcast_to(variables, q.shape), np.broadcast_to(cost, q[:, :1].shape)
    g, a = (None if C is None else np.broadcast_to(rows(C.shape[:2]), C.shape[:2]) for C in (G, A))

    def times(part, factor):
        return None if part is None else part * factor

    G, A = (None if C is None else C * r[..., None] / d[:, None] for C, r in [(G, g), (A, a)])
    problem = qpx.Problem(
        P * (cost / d)[..., None] / d[:, None], q * cost / d, G, times(h, g), A, times(b, a),
        times(lb, d), times(ub, d), h_lower=times(h_lower, g),
    )  # fmt: skip
    return Case(problem, case.x * d, case.unit * d, case.noise)


CHANGES = ("none", "origin", "x", "each variable", "cost", "each row", "all")


def changed(rng, case, change, dtype="float64"):
    """The case after one of `CHANGES`, rounded to `dtype`. Units span 20 orders of magnitude.

    Changes that come together share that span, and an origin leaves x a third of its digits.
    """
    (count, n), decades = case.x.shape, 10 / 3 if change == "all" else 10

    def units(shape):
        return 10 ** rng.uniform(-decades, decades, shape)

    if change in ("origin", "all"):
        far = np.finfo(dtype).eps ** -rng.uniform(0, 0.6, (count, 1))
        case = moved(case, far * rng.uniform(0.5, 1, (count, n)) * rng.choice([-1, 1], (count, n)))
    scales = {
        "x": {"variables": units((count, 1))},
        "each variable": {"variables": units((count, n))},
        "cost": {"cost": units((count, 1))},
        "each row": {"rows": units},
        "all": {"variables": units((count, n)), "cost": units((count, 1)), "rows": units},
    }
    case = in_units(case, **scales.get(change, {}))
    parts = {name: part for name, part in case.problem._asdict().items() if part is not None}
    return case._replace(problem=qpx.Problem(**{k: v.astype(dtype) for k, v in parts.items()}))


def outcomes(case, solution):
    """For each member "right", "undecided" or "wrong", by its x.

    x may be off by what a few roundings of the data would cause, or by the root of the precision.
    """
    eps = np.finfo(solution.x.dtype).eps
    error = (abs(solution.x - case.x) / case.unit).max(axis=1)
    right = solution.solved & (error <= np.sqrt(eps) + 30 * eps * case.noise)
    undecided = np.isin(solution.status, [Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR])
    return np.where(right, "right", np.where(undecided, "undecided", "wrong"))


FAMILIES = {
    "definite": planted,
    "low rank": lambda rng, count, n: planted(rng, count, n, n // 2),
    "linear": lambda rng, count, n: planted(rng, count, n, 0),
    "smoother": smoother,
    "least squares, x ≥ 0": nonnegative_least_squares,
    "least squares, -x ≤ 0": lambda *shape: nonnegative_least_squares(*shape, as_rows=True),
    "separable SVM": separable_svm,
    "barrier filter": lambda rng, count, n: barrier_filter(rng, count),
}
