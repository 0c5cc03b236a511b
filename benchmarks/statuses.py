"""Random problems whose status is known by construction, and the count of wrong statuses.

    python -m benchmarks.statuses [COUNT]

A status is wrong if it contradicts the construction, or if the solution or the certificate that
comes with it fails a recomputation that uses none of the library's code. A problem that ends in
MAX_ITERATIONS or NUMERICAL_ERROR is undecided: no claim was made.

A second table judges x itself, on the families of tests/families.py in other coordinates.
"""

import sys
from collections import Counter
from itertools import product

import numpy as np

import qpx
from qpx import Status
from tests import families

KINDS = ("definite", "degenerate", "low rank", "linear", "far limits", "infeasible", "unbounded")
EXPECTED = {"infeasible": Status.PRIMAL_INFEASIBLE, "unbounded": Status.DUAL_INFEASIBLE}
DECADES = (0, 2, 4)
BATCH = 100


def generate(rng, kind, count, n, m, p):
    """`count` problems of one kind, and the x that each was built around. m is at least 2."""
    ranks = {
        "low rank": n // 2,
        "linear": 0,
        "unbounded": n // 2,
        "infeasible": rng.integers(n + 1),
    }
    root = rng.standard_normal((count, n, ranks.get(kind, 2 * n + 2)))
    C = rng.standard_normal((count, p + m, n)) * (rng.random((count, p + m, n)) < 0.7)
    if kind == "degenerate":  # a repeated equality, or a row parallel to one, and a repeated row
        C[:, 1], C[:, -1] = -2 * C[:, 0], C[:, -2]
    if kind == "unbounded":  # eighths, so that the products with the ray are exact
        ray = rng.choice([-1.0, 0.0, 1.0], (count, n))
        ray[:, 0] = 1
        root, C = np.round(8 * root) / 8, np.round(8 * C) / 8
        root[:, 0] -= np.vecmat(ray, root)
        C[:, : p + 1, 0] -= np.matvec(C[:, : p + 1], ray)
    C = np.concatenate([C, np.broadcast_to(np.eye(n), (count, n, n))], axis=1)
    shape, is_equality = C.shape[:2], np.arange(p + m + n) < p
    if kind == "infeasible":  # row p cancels a combination of the others
        proof = rng.choice([-1, 0, 0, 1], shape) * rng.uniform(0.5, 2, shape)
        proof[:, p] = 0
        C[:, p] = -np.vecmat(proof, C)
        proof[:, p] = 1

    x = rng.standard_normal((count, n))
    share = 0.7 if kind == "degenerate" else 0.5 * (n - p) / (m + n)
    side = rng.choice([-1, 1], shape) * (is_equality | (rng.random(shape) < share))
    side = np.sign(proof) if kind == "infeasible" else side
    w = side * rng.uniform(0.1, 2, shape) * (rng.random(shape) < 0.6 if kind == "degenerate" else 1)
    absent = rng.choice([1e8, 1e20, 1e30], (2, *shape)) if kind == "far limits" else np.inf
    room = np.where(rng.random((2, *shape)) < 0.4, absent, rng.uniform(0.1, 2, (2, *shape)))
    lower = np.matvec(C, x) - np.where(is_equality | (side < 0), 0, room[0])
    upper = np.matvec(C, x) + np.where(is_equality | (side > 0), 0, room[1])
    P = root @ root.mT
    q = -np.matvec(P, x) - np.vecmat(w, C)
    if kind == "infeasible":
        conflict = 10 ** rng.uniform(-3, 1, count)
        lower[:, p], upper[:, p] = -np.inf, upper[:, p] - conflict
    if kind == "unbounded":
        lower[np.matvec(C, ray) < 0], upper[np.matvec(C, ray) > 0] = -np.inf, np.inf
        q -= ray * ((np.vecdot(q, ray) + rng.uniform(0.1, 2, count)) / np.vecdot(ray, ray))[:, None]
    A, G, _ = np.split(C, [p, p + m], axis=1)
    (_, h_lower, lb), (b, h, ub) = (np.split(limit, [p, p + m], axis=1) for limit in (lower, upper))
    return qpx.Problem(P, q, G, h, A, b, lb, ub, h_lower=h_lower), x


def rescale(rng, problem, decades):
    """The same problem in other units, each within 10^±decades; and the unit of each variable."""
    P, q, G, h, A, b, lb, ub, h_lower, _ = problem

    def units(like):  # powers of two, so that the new problem is exactly the old one
        return 2.0 ** np.round(np.log2(10) * rng.uniform(-decades, decades, like.shape))

    def limit(part, unit):
        return np.where(abs(part) >= 1e20, part, part * unit)

    d, g, a, cost = units(q), units(h), units(b), units(q[..., :1])
    across = d[..., None, :]
    scaled = qpx.Problem(
        P * (cost * d)[..., None] * across, q * cost * d,
        G * g[..., None] * across, limit(h, g), A * a[..., None] * across, b * a,
        limit(lb, 1 / d), limit(ub, 1 / d), h_lower=limit(h_lower, g),
    )  # fmt: skip
    return scaled, d


def _stacked(problem, solution):
    """P, q, C = [A; G; I], its limits, x and w = [y; z; z_box], in the widest dtype there is."""
    P, q, n = problem.P, problem.q, problem.n
    blocks = [
        (problem.A, problem.b, problem.b, solution.y),
        (problem.G, problem.h_lower, problem.h, solution.z),
        (np.broadcast_to(np.eye(n), P.shape), problem.lb, problem.ub, solution.z_box),
    ]
    C, lower, upper, w = zip(*(block for block in blocks if block[3].size), strict=True)
    lower, upper = (
        np.concatenate(
            [
                np.full(z.shape, end) if part is None else part
                for part, z in zip(parts, w, strict=True)
            ],
            axis=-1,
        )
        for parts, end in [(lower, -np.inf), (upper, np.inf)]
    )
    lower, upper = np.where(lower <= -1e20, -np.inf, lower), np.where(upper >= 1e20, np.inf, upper)
    parts = P, q, np.concatenate(C, axis=-2), lower, upper, solution.x, np.concatenate(w, axis=-1)
    return [np.asarray(part, np.longdouble) for part in parts]


def survives(problem, solution, tolerance=1e-8):
    """For each member, whether what the status claims is so. True where it claims nothing.

    Each sum must be within `tolerance` of the size of its terms, or for a solution of 1.
    """
    P, q, C, lower, upper, x, w = _stacked(problem, solution)
    values, value_terms = np.matvec(C, x), np.matvec(abs(C), abs(x))
    pull, pull_terms = np.vecmat(w, C), np.vecmat(abs(w), abs(C))
    Px, Px_terms = np.matvec(P, x), np.matvec(abs(P), abs(x))
    support = w * np.where(w > 0, upper, np.where(w < 0, lower, 0))
    signs_fit = np.isfinite(support).all(axis=-1)

    dual_terms = (Px_terms + abs(q) + pull_terms).max(axis=-1, keepdims=True)
    gap_terms = np.vecdot(abs(x), Px_terms + abs(q)) + abs(support).sum(axis=-1)
    optimal = (
        (np.maximum(values - upper, lower - values) <= tolerance * (1 + value_terms)).all(axis=-1)
        & (abs(Px + q + pull) <= tolerance * (1 + dual_terms)).all(axis=-1)
        & (abs(np.vecdot(x, Px + q) + support.sum(axis=-1)) <= tolerance * (1 + gap_terms))
    )
    conflict = (abs(pull) <= tolerance * pull_terms).all(axis=-1) & (support.sum(axis=-1) < 0)
    blocked = np.where(values > 0, upper < np.inf, lower > -np.inf)
    descent = (
        (abs(Px) <= tolerance * Px_terms).all(axis=-1)
        & (abs(values) * blocked <= tolerance * value_terms).all(axis=-1)
        & (np.vecdot(q, x) < 0)
    )
    claims = [Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE]
    proofs = [optimal & signs_fit, conflict & signs_fit, descent]
    return np.select([solution.status == claim for claim in claims], proofs, default=True)


def outcomes(kind, problem, solution):
    """For each member "right", "undecided" or "wrong"."""
    right = (solution.status == EXPECTED.get(kind, Status.SOLVED)) & survives(problem, solution)
    undecided = np.isin(solution.status, [Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR])
    return np.where(right, "right", np.where(undecided, "undecided", "wrong"))


def draw(index, count=BATCH):
    """Batch number `index`: its kind, its spread of units, and its problems."""
    rng = np.random.default_rng(index)
    kind, decades = KINDS[index % len(KINDS)], DECADES[index % len(DECADES)]
    n = int(rng.integers(1, 13))
    problem, _ = generate(
        rng, kind, count, n, int(rng.integers(2, 2 * n + 3)), rng.integers(n) // 2
    )
    return kind, decades, rescale(rng, problem, decades)[0]


def print_statuses(count):
    tally = Counter()
    for index in range(count // BATCH):
        kind, decades, problem = draw(index)
        for outcome in outcomes(kind, problem, qpx.solve(problem, fuse=False)):
            tally.update([(kind, outcome), (kind, outcome, decades)])
    spreads = " | ".join(f"undecided, units 1e±{decades}" for decades in DECADES)
    print(f"| Kind | right | wrong | {spreads} |\n|{'---|' * (3 + len(DECADES))}")
    for kind in KINDS:
        undecided = " | ".join(str(tally[kind, "undecided", decades]) for decades in DECADES)
        print(f"| {kind} | {tally[kind, 'right']} | {tally[kind, 'wrong']} | {undecided} |")
    return sum(tally[kind, "wrong"] for kind in KINDS)


def print_families(count):
    """Each family under each of its changes, at two small sizes and past the first switch."""
    sizes = {6: count // 1000, 30: count // 5000, 140: count // 50_000}
    print("\n| Family | dtype | right | wrong | undecided |\n|---|---|--:|--:|--:|")
    wrong = 0
    for (name, make), dtype in product(families.FAMILIES.items(), ("float64", "float32")):
        rng, tally = np.random.default_rng(0), Counter()
        cases = [make(rng, members, n) for n, members in sizes.items() if members]
        for case, change in product(cases, families.CHANGES):
            case = families.changed(rng, case, change, dtype)
            tally.update(families.outcomes(case, qpx.solve(case.problem, fuse=False)))
        print(f"| {name} | {dtype} | {tally['right']} | {tally['wrong']} | {tally['undecided']} |")
        wrong += tally["wrong"]
    return wrong


def main(count=100_000):
    return print_statuses(count) + print_families(count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
