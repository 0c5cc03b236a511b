"""qpx for CVXPY models: as their solver, and as a batched, differentiable function of them.

A layer is built by `reading`: `rewriting` applies identities, `linear` makes the model DPP, and
CVXPY's matrices become a `canonical.Model`, which is plain data. From that, `plan` chooses the QP
to solve. A call runs the maps of `evaluation` to that QP and back.
"""

try:
    import cvxpy as _cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError(f"This interface needs CVXPY ({error}): pip install cvxpy") from error

from qpx.interfaces.cvxpy.layer import Layer, LayerSolution
from qpx.interfaces.cvxpy.solver import QPX, register

__all__ = ["QPX", "Layer", "LayerSolution", "register"]
