"""Problems whose solutions are exact in float32, and points at every distance from them."""

import numpy as np

import qpx

N, M, P_ROWS = 6, 8, 3


def exact_problems(rng, count):
    """Small integers times powers of two, so that no datum is rounded. Returns x* and y, z too.

    Among them: P singular but for the equalities, degenerate vertices, weakly active rows, zero
    and repeated rows, dependent equalities, fixed variables, and equalities as two inequalities.
    """

    def integers(most, *shape):
        return rng.integers(-most, most + 1, (count, *shape)).astype(float)

    def sometimes(share, *shape):
        return rng.random((count, *shape)) < share

    A, G, x = integers(3, P_ROWS, N), integers(3, M, N), integers(16, N) / 4
    A[:, 2] = np.where(sometimes(0.5, 1), A[:, 0] - 2 * A[:, 1], 0)
    A = A * sometimes(0.8, 1, 1)
    root = integers(3, N, N)
    root[:, :, :2] *= sometimes(0.4, 1, 1) | ~A.any(axis=(1, 2), keepdims=True)
    P = root @ root.mT + np.eye(N) * sometimes(0.3, 1, 1)
    G[:, 2] *= sometimes(0.7, 1)
    G[:, 3] = np.where(sometimes(0.3, 1), 3 * G[:, 4], G[:, 3])
    active = rng.random((count, M + N)) < rng.uniform(0, 0.4, (count, 1))
    paired = sometimes(0.3)
    G[paired, 1], active[paired, :2] = -3 * G[paired, 0], True
    w = active * rng.integers(0, 5, active.shape)
    upper = np.concatenate([np.matvec(G, x), x], axis=-1)
    upper = upper + ~active * 2.0 ** rng.integers(-8, 4, active.shape)
    lb = np.where(sometimes(0.5, N), -np.inf, x - 2.0 ** rng.integers(-4, 4, x.shape))
    lb = np.where(active[:, M:] & sometimes(0.1, N), x, lb)
    y, z, z_box = integers(3, P_ROWS), w[:, :M], w[:, M:]
    q = -(np.matvec(P, x) + np.vecmat(z, G) + np.vecmat(y, A) + z_box)

    cost, unit = (2.0 ** integers(8, 1) for _ in range(2))
    rows = 2.0 ** integers(6, M)
    problem = qpx.Problem(
        P * (cost / unit**2)[..., None], q * cost / unit,
        G * rows[..., None], upper[:, :M] * rows * unit,
        A, np.matvec(A, x) * unit, lb * unit, upper[:, M:] * unit,
    )  # fmt: skip
    multipliers = {"y": y, "z": z / rows, "z_box": z_box}
    return problem, x * unit, {name: w * cost / unit for name, w in multipliers.items()}


def trials(seed, count, dtype, **options):
    """The bounds and the true errors at points from 0 to 10 times ‖x*‖ away."""
    rng = np.random.default_rng(seed)
    problem, solution, multipliers = exact_problems(rng, count)
    parts = {name: part for name, part in problem._asdict().items() if part is not None}
    assert all(np.array_equal(part, part.astype(dtype)) for part in parts.values())
    noise = 10 ** rng.uniform(np.log10(np.finfo(dtype).eps) - 2, 1, (count, 1))
    kept = rng.random((count, 1)) < 0.7  # the others are a bare x

    def disturbed(array):
        size = noise * abs(array).max(axis=-1, keepdims=True)
        return (array + size * rng.standard_normal(array.shape)).astype(dtype)

    x = disturbed(solution)
    bound = qpx.error_bound(
        qpx.Problem(**{name: part.astype(dtype) for name, part in parts.items()}),
        x,
        **{name: disturbed(w * kept) for name, w in multipliers.items()},
        **options,
    )
    return bound, np.linalg.norm(x - solution, axis=-1)
