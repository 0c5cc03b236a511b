"""The dual and the error bounds of Charnes and Semple, in the paper's own form and symbols.

minimise ½ x'Hx + v'x  subject to  Ax = b,  x ≥ 0
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from qpx import inputs
from qpx.algebra.qp import QP, from_data
from qpx.bounds.interior import interior_point
from qpx.bounds.polyhedron import equalities, polyhedron
from qpx.inputs.data import Data, Guess, parts_of, place
from qpx.problem import Problem
from qpx_backends import Array, Mode, Output, Program, entry_point, placement
from qpx_backends.base import Operations


class DualBounds(NamedTuple):
    """The paper's quantities at one u. The last four bound ‖x - x*‖₂, or are inf."""

    P: Array  # (..., n, n), (4B); the dual (6) minimises ½ u'Pu + c'u + k over u ≥ 0
    c: Array  # (..., n), (4C)
    k: Array  # (...), (4D)
    lambda_m: Array  # (...), the largest eigenvalue of P
    x: Array  # (..., n), Pu + c
    interior: Array  # (..., n), x̂ from the linear program (13)
    theta: Array  # (...), (11)
    z: Array  # (..., n), θx + (1 - θ)x̂
    gap: Array  # (...), Δ(z, u) of (5)
    corollary_3_2: Array  # (...), Lemma 3.1 with δ = Δ
    theorem_3_3: Array  # (...)
    corollary_3_4: Array  # (...), inf unless x ≥ 0
    sharper: Array  # (...), from both halves of the gap


@entry_point
def dual_bounds(H: Any, v: Any, A: Any, b: Any, u: Any) -> DualBounds:
    """The bounds as the paper has them, for multipliers u ≥ 0 of x ≥ 0.

    Shapes: H (..., n, n), definite; A (..., m, n), of full row rank; b (..., m); v, u (..., n).
    There is no allowance for rounding, so near the solution they can be too small; use
    `qpx.error_bound` for a guarantee.

    >>> bounds = dual_bounds([[1, 0], [0, 1]], [0, 2], [[1, 1]], [1], u=[0, 1.5])  # x* = (1, 0)
    >>> bounds.x.round(6), float(bounds.corollary_3_4.round(3)), float(bounds.sharper.round(3))
    (array([0.75, 0.25]), 0.866, 0.612)
    """
    if A is None:
        raise TypeError("A is required; use qpx.error_bound for a problem with no equalities.")
    problem = Problem(H, v, A=A, b=b, lb=0)
    arrays = inputs.as_arrays(parts_of(problem) | {"u": u})
    u = inputs.as_vector("u", arrays["u"], problem.n, "H has that many columns")
    where = placement.infer(arrays)
    data, guess = place(where, problem, guess=Guess(u))
    return where.backend.run(_DualProgram(), (data, guess), data.rank, Mode(fuse=False))


def _dual(qp: QP) -> tuple[Array, Array, Array, Array]:
    """P, c and k of (4), and whether H and AH⁻¹A' have factors."""
    backend, xp, v, A = qp.backend, qp.xp, qp.q, qp.rows.blocks[0].dense()
    b = qp.upper[..., : A.shape[-2]]

    def inverse(matrix: Array) -> tuple[Array, Array]:
        lower, exists = backend.cholesky(matrix)
        root = backend.invert_triangular(lower)
        return backend.matmul(root.mT, root), exists

    H_inverse, definite = inverse(qp.hessian.dense())
    AH = backend.matmul(A, H_inverse)
    W, independent = inverse(backend.matmul(AH, A.mT))
    Wb = backend.matvec(W, b)
    P = H_inverse - backend.matmul(AH.mT, backend.matmul(W, AH))
    Pv = backend.matvec(P, v)
    k = 0.5 * xp.vecdot(v, Pv) - xp.vecdot(Wb, backend.matvec(AH, v) + 0.5 * b)
    return P, backend.vecmat(Wb, AH) - Pv, k, definite & independent


def _bounds(backend: Operations, arguments: tuple[Data, Guess], earlier: None) -> DualBounds:
    xp, data, u = backend.xp, arguments[0], arguments[1].x
    qp = from_data(backend, data)
    P, c, k, exists = _dual(qp)
    lambda_m = xp.maximum(backend.eigenvalues(xp.where(xp.isfinite(P), P, 0.0))[..., -1], 0.0)
    x = backend.matvec(P, u) + c

    face, origin, rows, _ = equalities(qp, polyhedron(qp))
    interior = interior_point(qp, rows, face, origin, qp.each(0.0))
    theta = xp.min(xp.where(x < 0, interior / (interior - x), 1.0), axis=-1)
    z = theta[..., None] * x + (1 - theta)[..., None] * interior
    slack, rho_squared = xp.vecdot(xp.maximum(z, 0.0), u), xp.vecdot(z - x, qp.P_times(z - x))
    gap = slack + 0.5 * rho_squared  # (5), free of cancellation

    H_interior = qp.P_times(interior)
    zeta, rho, tau = (
        H_interior + qp.q,
        0.5 * xp.vecdot(interior, H_interior),
        xp.vecdot(interior, qp.q),
    )
    bracket = theta * xp.vecdot(x, zeta) + (1 + theta) * k + (1 - theta) * rho + tau  # with (12)
    braces = xp.vecdot(x, u) + (1 - theta) * bracket
    halves = xp.sqrt(rho_squared) / 2 + xp.sqrt(slack + rho_squared / 4)

    feasible = xp.all(x >= 0, axis=-1)
    applies = exists & xp.all(u >= 0, axis=-1) & (feasible | xp.all(interior > 0, axis=-1))
    squares = 2 * gap, 2 * braces, xp.where(feasible, 2 * xp.vecdot(x, u), math.inf), halves**2
    bounds = (
        xp.where(applies & (s >= 0) & (s < math.inf), xp.sqrt(lambda_m * s), math.inf)
        for s in squares
    )
    return DualBounds(P, c, k, lambda_m, x, interior, theta, z, gap, *bounds)


@dataclass(frozen=True)
class _DualProgram(Program):
    stages = (_bounds,)
    fusable = False  # a kernel has no eigenvalues

    def layout(self, arguments: tuple[Data, Guess]) -> DualBounds:
        n = arguments[0].q.shape[-1]
        shapes = {"P": (n, n), **dict.fromkeys(["c", "x", "interior", "z"], (n,))}
        return DualBounds._make(Output(shapes.get(name, ())) for name in DualBounds._fields)
