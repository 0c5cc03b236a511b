"""References for derivatives that use none of the library's code."""

import numpy as np
import piqp
import scipy.linalg

from tests.problems import planted

FIELDS = ("x", "y", "z", "z_box", "objective", "violation")
PENALTY = np.array([0.3, 40.0, 5.0, 0.4, 0.6, 0.2])  # leaves rows free, held and violated


def every_block(seed=1, batch=(), soft=False):
    """The parts of a problem by name."""
    parts = planted(seed, batch)[0].replace(offset=1.5)._asdict()
    return parts | {"soft": PENALTY} if soft else parts


def random_like(arrays, seed=1):
    rng = np.random.default_rng(seed)
    return {name: rng.standard_normal(np.shape(array)) for name, array in arrays.items()}


def central_difference(solve, parts, direction, step=1e-4):
    """The fourth-order rule, for a `solve` from parts to fields, both by name."""

    def at(t):
        return solve({name: part + t * direction.get(name, 0) for name, part in parts.items()})

    far, near, back, far_back = (at(k * step) for k in (2, 1, -1, -2))
    return {k: (8 * (near[k] - back[k]) - far[k] + far_back[k]) / (12 * step) for k in near}


def _one_sided(parts):
    """Hessian, cost, equalities and inequalities over x and one excess for each soft side."""
    P, q, G, A = (parts[name] for name in "PqGA")
    n, m = len(q), len(G)
    sides, extra = np.vstack([G, -G, np.eye(n), -np.eye(n)]), 2 * m if "soft" in parts else 0
    limits = np.r_[parts["h"], -parts["h_lower"], parts["ub"], -parts["lb"], np.zeros(extra)]
    rows = np.block([[sides, -np.eye(len(sides), extra)], [np.zeros((extra, n)), -np.eye(extra)]])
    hessian = scipy.linalg.block_diag((P + P.T) / 2, np.zeros((extra, extra)))
    cost = np.r_[q, np.tile(parts.get("soft", []), 2)]
    return hessian, cost, np.hstack([A, np.zeros((len(A), extra))]), parts["b"], rows, limits


def _fields(parts, v, y, z):
    hessian, cost, *_ = _one_sided(parts)
    n, m = len(parts["q"]), len(parts["G"])
    return {
        "x": v[:n],
        "y": y,
        "z": z[:m] - z[m : 2 * m],
        "z_box": z[2 * m :][:n] - z[2 * m :][n : 2 * n],
        "objective": v @ hessian @ v / 2 + cost @ v + parts["offset"],
        "violation": v[n:].reshape(2, -1).sum(axis=0),
    }


def _piqp(parts):
    hessian, cost, A, b, rows, limits = map(np.asfortranarray, _one_sided(parts))
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-13
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-14
    solver.setup(hessian, cost, A, b, rows, None, limits)
    assert solver.solve() == piqp.PIQP_SOLVED
    return [np.array(part) for part in (solver.result.x, solver.result.y, solver.result.z_u)]


def peer_fields(parts):
    """PIQP's solution of a problem with every block, with soft rows as explicit slacks."""
    return _fields(parts, *_piqp(parts))


def central_fields(parts, kappa):
    """The point of complementarity `kappa`, by short Newton steps on the unreduced system."""
    hessian, cost, A, b, rows, limits = _one_sided(parts)
    (p, n), m = A.shape, len(rows)
    point = np.r_[np.zeros(n + p), np.ones(2 * m)]
    for _ in range(200):
        v, y, z, s = np.split(point, [n, n + p, n + p + m])
        stationarity = hessian @ v + cost + A.T @ y + rows.T @ z
        residual = np.r_[stationarity, A @ v - b, rows @ v + s - limits, s * z - kappa]
        if abs(residual).max() < 1e-13:
            return _fields(parts, v, y, z)
        jacobian = np.block(
            [
                [hessian, A.T, rows.T, np.zeros((n, m))],
                [A, np.zeros((p, p + 2 * m))],
                [rows, np.zeros((m, p + m)), np.eye(m)],
                [np.zeros((m, n + p)), np.diag(s), np.diag(z)],
            ]
        )
        step = -np.linalg.solve(jacobian, residual)
        point = point + step / max(1, 2 * (-step[n + p :] / point[n + p :]).max())
    raise AssertionError("the reference did not converge")
