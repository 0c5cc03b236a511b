"""The sparse peers, each set up once and updated for every member.

Each takes the members and a tolerance, and returns a function that solves them all and returns
their x. Converting the data to a solver's own layout happens beforehand, untimed.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp


def piqp_arguments(member):
    names = ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")
    parts = [member.get(name) for name in names]
    return [sp.csc_matrix(part) if sp.issparse(part) else part for part in parts]


def piqp_loop(members, tolerance, kind="sparse_ldlt"):
    import piqp

    calls, solver = [piqp_arguments(member) for member in members], piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, kind)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 10
    solver.setup(*calls[0])

    def solve(arguments):
        solver.update(*arguments)
        solver.solve()
        return solver.result.x.copy()

    return lambda: [solve(arguments) for arguments in calls]


def two_sided(member):
    """C, lower and upper, with the equalities first and no row that is free."""
    n = len(member["q"])
    blocks = [
        (member.get("A"), member.get("b"), member.get("b")),
        (member.get("G"), member.get("h_lower"), member.get("h")),
        (sp.eye_array(n), member.get("lb"), member.get("ub")),
    ]
    blocks = [block for block in blocks if block[0] is not None]
    lower, upper = (
        np.concatenate([np.full(b[0].shape[0], far) if b[k] is None else b[k] for b in blocks])
        for k, far in [(1, -np.inf), (2, np.inf)]
    )
    lower, upper = np.where(lower < -1e19, -np.inf, lower), np.where(upper > 1e19, np.inf, upper)
    used = np.isfinite(lower) | np.isfinite(upper)
    return sp.vstack([block[0] for block in blocks], "csr")[used], lower[used], upper[used]


def conic(member):
    """The rows and limits of Cx + s = limits, and how many of the s are 0."""
    C, lower, upper = two_sided(member)
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    limits = np.r_[upper[equal], upper[above], -lower[below]]
    return sp.vstack([C[equal], C[above], -C[below]], "csr"), limits, int(equal.sum())


def _upper(P):
    return sp.csc_matrix(sp.triu(P))


def clarabel_loop(members, tolerance):
    import clarabel

    forms = [conic(member) for member in members]
    calls = [
        {"P": _upper(member["P"]), "q": member["q"], "A": sp.csc_matrix(C), "b": limits}
        for member, (C, limits, _) in zip(members, forms, strict=True)
    ]
    _, limits, equalities = forms[0]
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    solver = clarabel.DefaultSolver(*calls[0].values(), cones, settings)
    updates = [call | {"P": call["P"].data, "A": call["A"].data} for call in calls]

    def solve(update):
        solver.update(**update)
        return solver.solve().x

    return lambda: [solve(update) for update in updates]


def osqp_loop(members, tolerance):
    import osqp

    calls = [(_upper(member["P"]), member["q"], *two_sided(member)) for member in members]
    calls = [(P, q, sp.csc_matrix(C), lower, upper) for P, q, C, lower, upper in calls]
    solver = osqp.OSQP()
    settings = {"verbose": False, "warm_starting": False, "polishing": True, "max_iter": 4000}
    solver.setup(*calls[0], eps_abs=tolerance, eps_rel=tolerance, **settings)

    def solve(P, q, C, lower, upper):
        solver.update(Px=P.data, q=q, Ax=C.data, l=lower, u=upper)
        return solver.solve(raise_error=False).x

    return lambda: [solve(*arguments) for arguments in calls]


def moreau_batch(members, tolerance):
    import moreau

    Ps, forms = [sp.csr_array(member["P"]) for member in members], list(map(conic, members))
    (C, limits, equalities), P = forms[0], Ps[0]
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=len(limits) - equalities)
    tight = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    settings = moreau.Settings(
        solver="ipm", device="cpu", batch_size=len(members), ipm_settings=tight
    )
    patterns = P.indptr, P.indices, C.indptr, C.indices
    solver = moreau.CompiledSolver(*C.shape[::-1], *patterns, cones, settings)
    matrices = np.stack([P.data for P in Ps]), np.stack([form[0].data for form in forms])
    vectors = np.stack([member["q"] for member in members]), np.stack([form[1] for form in forms])

    def run():
        solver.setup(*matrices)
        return solver.solve(*vectors).x

    return run


PEERS = {
    "PIQP": piqp_loop,
    "PIQP, multistage": partial(piqp_loop, kind="sparse_multistage"),
    "Clarabel": clarabel_loop,
    "OSQP": osqp_loop,
    "moreau": moreau_batch,
}
