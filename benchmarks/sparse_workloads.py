"""Batches of sparse problems with one pattern.

Each function returns a list of members, as dicts of SciPy matrices and vectors under qpx's names.
Every member has values of its own, in its matrices too.
"""

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import qpx
from benchmarks.datasets import ROOT, real_batch


def _member(P, q, A, b, lb, ub):
    return {"P": sp.csc_array(P), "q": q, "A": sp.csc_array(A), "b": b, "lb": lb, "ub": ub}


def masses(count, bodies=6, horizon=30, seed=0):
    """Model predictive control of a chain of masses and springs, with the states as variables."""
    rng, states, inputs = np.random.default_rng(seed), 2 * bodies, bodies - 1
    chain = 2 * np.eye(bodies) - np.eye(bodies, k=1) - np.eye(bodies, k=-1)
    limit = np.tile(np.r_[np.full(inputs, 0.5), np.full(states, 4.0)], horizon)
    members = []
    for _ in range(count):
        flow = np.zeros((states + inputs,) * 2)
        flow[:bodies, bodies:states] = np.eye(bodies)
        flow[bodies:states, :bodies] = -rng.uniform(0.8, 1.2) * chain
        flow[bodies:states, states:] = np.diff(np.eye(bodies))
        Ad, Bd = np.split(scipy.linalg.expm(0.5 * flow)[:states], [states], axis=1)
        now, before = np.c_[Bd, -np.eye(states)], np.c_[0 * Bd, Ad]
        A = sp.kron(sp.eye(horizon), sp.csr_array(now), "csr")
        A += sp.kron(sp.eye(horizon, k=-1), sp.csr_array(before), "csr")
        b = np.r_[-Ad @ rng.uniform(-1, 1, states), np.zeros(states * (horizon - 1))]
        P = sp.diags(np.full(limit.size, rng.uniform(0.5, 2)))
        members.append(_member(P, 0 * limit, A, b, -limit, limit))
    return members


def portfolio(count, assets=500, factors=20, seed=0):
    """A long-only portfolio under a factor model; the exposures are variables."""
    rng = np.random.default_rng(seed)
    loads = rng.random((factors, assets)) < 0.3
    lb, ub = np.r_[np.zeros(assets), np.full(factors, -np.inf)], np.full(assets + factors, np.inf)
    members = []
    for _ in range(count):
        exposures = np.c_[loads * rng.standard_normal(loads.shape), -np.eye(factors)]
        A = np.vstack([exposures, np.r_[np.ones(assets), np.zeros(factors)]])
        P = sp.diags(np.r_[rng.uniform(0.5, 4, assets), np.ones(factors)])
        q = np.r_[-rng.standard_normal(assets), np.zeros(factors)]
        members.append(_member(P, q, A, np.eye(factors + 1)[-1], lb, ub))
    return members


def flow(count, side=12, seed=0):
    """A unit of flow across a grid, with quadratic costs and capacities. One row is redundant."""
    rng, step = np.random.default_rng(seed), sp.csr_array(np.diff(np.eye(side)))
    A = sp.hstack([sp.kron(sp.eye(side), step, "csr"), sp.kron(step, sp.eye(side), "csr")])
    edges, b = A.shape[1], np.r_[-1.0, np.zeros(side**2 - 2), 1.0]
    lb, ub = np.zeros(edges), np.full(edges, 0.7)
    return [
        _member(sp.diags(rng.uniform(0.5, 2, edges)), rng.random(edges), A, b, lb, ub)
        for _ in range(count)
    ]


def varied(problem, count, seed=0):
    """A batch around one problem: each member has its own costs and its rows in its own units."""
    rng, members = np.random.default_rng(seed), []
    for _ in range(count):
        member = dict(problem, P=problem["P"] * rng.uniform(0.8, 1.25))
        member["q"] = problem["q"] * rng.uniform(0.9, 1.1, len(problem["q"]))
        for matrix, limits in [("A", ["b"]), ("G", ["h", "h_lower"])]:
            if matrix in problem:
                unit = rng.uniform(0.8, 1.25)
                member |= {k: problem[k] * unit for k in [matrix, *limits] if k in problem}
        members.append(member)
    return members


def control(name):
    """A subproblem of nonlinear control, from PIQP's benchmarks (R. Schwan and others)."""
    stored = scipy.io.loadmat(ROOT / "optimal_control" / f"{name}_sqp.mat", spmatrix=False)
    return {
        key: sp.csc_array(part) if sp.issparse(part) else part.astype(float).ravel()
        for key, part in stored.items()
        if not key.startswith("_")
    }


def quadruped():
    """QUADCMPC3, from mpc_qpbenchmark (S. Caron and P.-A. Léziart)."""
    parts = {k: v[0] for k, v in real_batch("QUADCMPC")._asdict().items() if v is not None}
    return {key: sp.csc_array(part) if part.ndim == 2 else part for key, part in parts.items()}


def batch_of(members):
    """The members as one `Problem`."""
    parts = {key: [member[key] for member in members] for key in members[0]}
    stack = {True: qpx.Sparse.from_scipy, False: np.stack}
    return qpx.Problem(**{key: stack[key in "PGA"](each) for key, each in parts.items()})


WORKLOADS = {
    "masses 2x20": lambda: masses(512, 2, 20),
    "masses 6x30": lambda: masses(128),
    "masses 6x100": lambda: masses(64, horizon=100),
    "portfolio": lambda: portfolio(128),
    "flow": lambda: flow(256),
    "chain of masses": lambda: varied(control("chain_mass"), 64),
    "robot arm": lambda: varied(control("robot_arm"), 64),
    "quadruped": lambda: varied(quadruped(), 128),
}
