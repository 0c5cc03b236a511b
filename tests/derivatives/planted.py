"""Problems built from chosen optimality conditions, with derivatives in 60-digit arithmetic."""

import decimal
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

import qpx


class Planted(NamedTuple):
    """The solution is x, with multipliers y for A and z for G. The other rows of G are slack."""

    P: np.ndarray
    A: np.ndarray
    G: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    slack: np.ndarray

    def problem(self, dtype="float64"):
        P, A, G, x, y, z, slack = self
        parts = {"P": P, "q": -(P @ x + y @ A + z @ G), "G": G, "h": G @ x + slack}
        parts |= {"A": A, "b": A @ x}
        return qpx.Problem(**{name: part.astype(dtype) for name, part in parts.items()})

    def solution(self, dtype="float64", gap=0.0):
        """As a solver would give it; with a `gap`, as an interior-point method would."""
        z = np.where(self.z > 0, self.z, gap / np.where(self.z > 0, 1, self.slack))
        fields = {"x": self.x, "y": self.y, "z": z, "z_box": z[:0], "violation": z[:0]}
        fields = {name: part.astype(dtype) for name, part in fields.items()}
        fields |= {"objective": np.zeros((), dtype), "solved": np.array(True), "cause": np.array(0)}
        return qpx.Solution(**dict.fromkeys(qpx.Solution._fields) | fields)

    def in_units(self, columns, equalities, inequalities, cost):
        """The same problem for x / columns, with its rows and its cost multiplied."""
        P, A, G, x, y, z, slack = self
        return Planted(
            cost * P * np.outer(columns, columns),
            A * np.outer(equalities, columns),
            G * np.outer(inequalities, columns),
            x / columns,
            cost * y / equalities,
            cost * z / inequalities,
            slack * inequalities,
        )

    def rounded(self, dtype):
        return Planted(*(part.astype(dtype).astype(float) for part in self))

    def response(self, dual, of_b, of_h):
        """[dx; dy; dz] for that right-hand side, and how far rounding the data by 1 moves each."""
        held = self.z > 0
        C = np.vstack([self.A, self.G[held]])
        K = np.block([[self.P, C.T], [C, np.zeros((len(C), len(C)))]])
        side = np.r_[dual, of_b, of_h[held]]
        move = exact_solve(K, side)
        doubt = abs(scipy.linalg.lu_solve(scipy.linalg.lu_factor(K), np.eye(len(K))))
        doubt = doubt @ (abs(K) @ abs(move) + abs(side))
        places = np.r_[np.ones(len(K) - held.sum(), bool), held]
        full = np.zeros((2, len(places)))
        full[:, places] = move, doubt
        return full


def exact_solve(matrix, vector):
    """Gaussian elimination with partial pivoting."""
    with decimal.localcontext(prec=60):
        rows = np.frompyfunc(decimal.Decimal, 1, 1)(np.c_[matrix, vector])
        for k in range(len(rows)):
            pivot = k + np.argmax(abs(rows[k:, k]))
            rows[[k, pivot]] = rows[[pivot, k]]
            rows[k, k:] /= rows[k, k]
            others = (rows[:, k] != 0) & (np.arange(len(rows)) != k)
            rows[others, k:] -= np.outer(rows[others, k], rows[k, k:])
        return rows[:, -1].astype(float)


def plant(rng, P, A, G, held):
    """The first `held` rows of G are at their limits."""
    pressed = np.arange(len(G)) < held
    z, slack = (mask * rng.uniform(0.5, 2, len(G)) for mask in (pressed, ~pressed))
    return Planted((P + P.T) / 2, A, G, *map(rng.standard_normal, (len(P), len(A))), z, slack)


def _with_spectrum(rng, rows, columns, condition):
    left, right = (np.linalg.qr(rng.standard_normal((k, rows)))[0] for k in (rows, columns))
    return (left * np.geomspace(1, 1 / condition, rows)) @ right.T


def nearly_dependent(rng, condition=1.0, n=12, curvature=10.0, rank=None):
    """The held rows have that condition number, and P has the condition number `curvature`."""
    C, root = _with_spectrum(rng, n // 2, n, condition), _with_spectrum(rng, n, n, curvature**0.5)
    G = np.vstack([C[n // 4 :], rng.standard_normal((n // 2, n))])
    return plant(rng, root[:rank].T @ root[:rank], C[: n // 4], G, n // 2 - n // 4)


def sparse_vertex(rng, n=12, curvature=0.0):
    """A linear program, but for a trace of `curvature`, with about three entries a row."""
    C = np.diag(rng.uniform(2, 3, n))[rng.permutation(n)]
    C += rng.standard_normal((n, n)) * (rng.random((n, n)) < 2 / n)
    G = np.vstack([C[n // 3 :], np.eye(n)])
    return plant(rng, curvature * np.eye(n), C[: n // 3], G, n - n // 3)


def epigraph(rng, n=12, curvature=0.0):
    """Rows share a last variable of little or no `curvature`, as when a maximum is minimised."""
    G = np.c_[rng.standard_normal((n, n - 1)), -np.ones(n)]
    A = np.c_[rng.standard_normal((2, n - 1)), np.zeros(2)]
    return plant(rng, np.diag(np.r_[rng.uniform(1, 2, n - 1), curvature]), A, G, n // 2)


def minimum_snap(rng, segments=4, durations=(0.2, 0.7)):
    """Polynomials of degree 7 from rest to rest through waypoints, with some corridor rows held."""
    times, n = rng.uniform(*durations, segments), 8 * segments

    def row(segment, share, order):
        t, entries = share * times[segment], np.zeros((segments, 8))
        entries[segment] = [math.perm(i, order) * t ** max(i - order, 0) for i in range(8)]
        return entries.ravel()

    A = [row(*end, order) for end in [(0, 0), (segments - 1, 1)] for order in range(4)]
    for k in range(1, segments):
        A += [row(k, 0, 0), *(row(k - 1, 1, order) - row(k, 0, order) for order in range(5))]
    G = [row(k, rng.uniform(0.3, 0.7), 0) for k in rng.permutation(segments)]
    snap, power = np.array([math.perm(i, 4) for i in range(8)]), np.arange(8) - 3.5
    power = np.maximum(np.add.outer(power, power), 1)
    P = scipy.linalg.block_diag(*(np.outer(snap, snap) * t**power / power for t in times))
    assert P.shape == (n, n)
    return plant(rng, P, np.array(A), np.array(G), (segments - 1) // 2)


def control(rng, horizon=10, step=0.1):
    """A triple integrator brought to a terminal state. Only its input and position cost."""
    flow = scipy.linalg.expm(step * np.eye(4, k=1))[:3]
    now, before = np.c_[-np.eye(3), flow[:, 3]], np.c_[flow[:, :3], np.zeros(3)]
    A = np.kron(np.eye(horizon), now) + np.kron(np.eye(horizon, k=-1), before)
    identity = np.eye(4 * horizon)
    P = np.diag(np.tile([1.0, 0, 0, 0.1], horizon))
    G = identity[3::4][rng.permutation(horizon)]
    return plant(rng, P, np.vstack([A, identity[-4:-1]]), G, horizon // 3)


def random_units(rng, planted, orders):
    """Powers of two, which round nothing. Each kind spans that many orders of magnitude."""
    sizes = len(planted.x), len(planted.y), len(planted.z), ()
    return [2.0 ** np.round(rng.uniform(-1.66, 1.66, size) * orders) for size in sizes]


def errors(rng, planted, dtype, orders=0, gap=0.0, convert=lambda problem: problem, **options):
    """Of `vjp` and `jvp` in other units, as multiples of what rounding the data would cause."""
    planted = planted.rounded(dtype)
    units = columns, equalities, inequalities, cost = random_units(rng, planted, orders)
    changed = planted.in_units(*units)
    at = convert(changed.problem(dtype)), changed.solution(dtype, cost * gap)
    g, db, dh = (rng.standard_normal(len(v)).astype(dtype) for v in planted[3:6])

    back = qpx.vjp(*at, {"x": g * columns}, wrt=["q", "b", "h"], **options)
    back = np.r_[-back["q"] * cost * columns, back["b"] * equalities, back["h"] * inequalities]
    forth = {"q": -g * cost * columns, "b": db * equalities, "h": dh * inequalities}
    forth = qpx.jvp(*at, forth, **options)
    forth = np.r_[
        forth["x"] * columns, forth["y"] * equalities / cost, forth["z"] * inequalities / cost
    ]
    ratios = []
    for found, side in [(back, (g, 0 * db, 0 * dh)), (forth, (g, db, dh))]:
        expected, doubt = planted.response(*side)
        for part in (slice(len(g)), slice(len(g), None)):
            allowed = np.finfo(dtype).eps * max(doubt[part].max(), 1)
            ratios.append(abs(found - expected)[part].max() / allowed)
    return max(ratios)
