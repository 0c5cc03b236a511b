"""qpx's paths and the peers, behind one signature.

Each takes a batch and returns a function that solves it and returns (x, solved). Converting the
data to a solver's own layout happens beforehand, untimed. Tolerances are set for x within 1e-6,
except that qpax keeps its looser default: at tighter ones it does not converge.
"""

import os
from functools import partial

import daqp
import jax
import numpy as np
import piqp

import qpx

jax.config.update("jax_enable_x64", True)


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def matching(named, parts):
    """The items whose name holds one of `parts`."""
    return {name: item for name, item in named.items() if any(part in name for part in parts)}


def qpx_eager(problem, **options):
    def run():
        solution = qpx.solve(problem, **options)
        return solution.x, solution.solved

    return run


def qpx_jax(problem, device="cpu", **options):
    problem = jax.device_put(problem, jax.devices(device)[0])
    solve = jax.jit(jax.vmap(partial(qpx.solve, **options)))

    def run():
        solution = jax.block_until_ready(solve(problem))
        return solution.x, solution.solved

    return run


def qpx_cupy(problem, **options):
    import cupy

    solve = qpx_eager(jax.tree.map(cupy.asarray, problem), **options)
    return lambda: tuple(array.get() for array in solve())


def members(problem):
    """Each member's parts by name, with None for an absent one."""
    parts = problem._asdict()
    return [
        {name: None if part is None else part[k] for name, part in parts.items()}
        for k in range(len(problem.q))
    ]


def one_sided(problem):
    """A, b, G and h, with the bounds as rows of G."""
    count, n = problem.q.shape
    A, b, G, h = problem.A, problem.b, problem.G, problem.h
    if A is None:
        A, b = np.zeros((count, 0, n)), np.zeros((count, 0))
    if problem.lb is not None:
        identity = np.broadcast_to(np.eye(n), (count, n, n))
        G = np.concatenate([G, identity, -identity], axis=1)
        h = np.concatenate([h, problem.ub, -problem.lb], axis=1)
    return A, b, G, h


def qpax_batch(problem, device="cpu"):
    import qpax

    arrays = jax.device_put((problem.P, problem.q, *one_sided(problem)), jax.devices(device)[0])
    solve = jax.jit(jax.vmap(qpax.solve_qp))

    def run():
        x, _, _, _, converged, _ = jax.block_until_ready(solve(*arrays))
        return x, converged

    return run


def daqp_arguments(part):
    """DAQP takes bounds first, then rows, and marks an equality with the sense 5."""
    if part["A"] is None and part["lb"] is None:  # its quickest call
        return part["P"], part["q"], part["G"], part["h"]
    rows, upper, lower = part["G"], part["h"], np.full(len(part["h"]), -1e30)
    if part["A"] is not None:
        rows = np.vstack([rows, part["A"]])
        upper, lower = np.r_[upper, part["b"]], np.r_[lower, part["b"]]
    if part["lb"] is not None:
        upper, lower = np.r_[part["ub"], upper], np.r_[part["lb"], lower]
    return part["P"], part["q"], rows, upper, lower, np.where(upper == lower, 5, 0).astype(np.intc)


def daqp_loop(problem, **settings):
    calls = [daqp_arguments(part) for part in members(problem)]

    def run():
        results = [daqp.solve(*arguments, **settings) for arguments in calls]
        return [result[0] for result in results], [result[2] == 1 for result in results]

    return run


def piqp_arguments(problem):
    names = ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")
    return [
        [None if part[name] is None else np.asfortranarray(part[name]) for name in names]
        for part in members(problem)
    ]


def piqp_solver(tolerance=1e-9):
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 10
    return solver


def piqp_loop(problem, tolerance=1e-9):
    calls, solver = piqp_arguments(problem), piqp_solver(tolerance)

    def run():
        xs, solved = [], []
        for arguments in calls:
            solver.setup(*arguments)
            solved.append(solver.solve() == piqp.PIQP_SOLVED)
            xs.append(solver.result.x.copy())
        return xs, solved

    return run


def moreau_batch(problem, solver="ipm"):
    import moreau

    def compressed(matrices):
        """The batch's common sparsity pattern by rows, and each member's values."""
        pattern = (matrices != 0).any(axis=0)
        offsets = np.r_[0, pattern.sum(axis=1).cumsum()]
        return offsets, pattern.nonzero()[1], np.ascontiguousarray(matrices[:, pattern])

    A, b, G, h = one_sided(problem)
    *P_pattern, P_values = compressed((problem.P + problem.P.mT) / 2)
    *rows_pattern, rows_values = compressed(np.concatenate([A, G], axis=1))
    limits, (count, n) = np.concatenate([b, h], axis=1), problem.q.shape
    cones = moreau.Cones(num_zero_cones=b.shape[1], num_nonneg_cones=h.shape[1])
    tight = moreau.IPMSettings(tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    own = {"ipm_settings": tight} if solver == "ipm" else {}
    settings = moreau.Settings(solver=solver, device="cpu", batch_size=count, **own)
    compiled = moreau.CompiledSolver(n, limits.shape[1], *P_pattern, *rows_pattern, cones, settings)

    def run():
        compiled.setup(P_values, rows_values)
        x = compiled.solve(problem.q, limits).x
        return x, [status == moreau.SolverStatus.Solved for status in compiled.info.status]

    return run


def proxqp_batch(problem):
    from proxsuite import proxqp

    A, b, G, h = one_sided(problem)
    calls = list(zip(problem.P, problem.q, A, b, G, np.full_like(h, -1e20), h, strict=True))
    batch = proxqp.dense.BatchQP()
    qps = [batch.init_qp_in_place(G.shape[2], A.shape[1], G.shape[1]) for _ in calls]
    qps = [batch.get(k) for k in range(len(qps))]
    for qp in qps:
        qp.settings.eps_abs, qp.settings.max_iter = 1e-9, 100

    def run():
        for qp, arguments in zip(qps, calls, strict=True):
            qp.init(*arguments)
        proxqp.dense.solve_in_parallel(batch, cores())
        solved = [qp.results.info.status == proxqp.PROXQP_SOLVED for qp in qps]
        return [qp.results.x for qp in qps], solved

    return run


OURS = {
    "fused, JAX": qpx_jax,
    "fused, NumPy": qpx_eager,
    "plain XLA": partial(qpx_jax, fuse=False),
    "plain NumPy": partial(qpx_eager, fuse=False),
}
PEERS = {
    "qpax": qpax_batch,
    "DAQP": daqp_loop,
    "PIQP": piqp_loop,
    "moreau": moreau_batch,
    "moreau, active set": partial(moreau_batch, solver="active_set"),
    "ProxQP": proxqp_batch,
}


def on_gpus():
    """The contenders for the GPUs that are present."""
    found = {}
    if jax.default_backend() == "gpu":
        found["XLA, GPU"] = partial(qpx_jax, device="gpu")
        found["qpax, GPU"] = partial(qpax_batch, device="gpu")
    try:
        has_cupy = bool(qpx.backends.get("cupy").devices())
    except ImportError:
        has_cupy = False
    if has_cupy:
        found |= {"CuPy": qpx_cupy, "CuPy, fused": partial(qpx_cupy, fuse=True)}
    return found
