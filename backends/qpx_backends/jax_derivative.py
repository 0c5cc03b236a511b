"""The derivative hook in JAX: a forward rule, which JAX transposes for reverse mode."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from qpx_backends.base import Array
from qpx_backends.derivative import Differentiable, SymmetricSystem, aligned
from qpx_backends.tree import leaves, rebuild, skeleton


def differentiable(function: Differentiable, inputs: Any) -> Any:
    """`Backend.differentiable`."""
    return _call(function, skeleton(inputs), *leaves(inputs))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _call(function: Differentiable, empty: Any, *arrays: Array) -> Any:
    return function.evaluate(rebuild(empty, arrays))


@partial(_call.defjvp, symbolic_zeros=True)
def _call_jvp(function: Differentiable, empty: Any, arrays: Any, tangents: Any) -> tuple[Any, Any]:
    outputs = _call(function, empty, *arrays)
    given = [None if isinstance(tangent, SymbolicZero) else tangent for tangent in tangents]
    pushed = _push(function, empty, arrays, outputs, given)
    pairs = zip(leaves(outputs), aligned(outputs, pushed), strict=True)
    return outputs, rebuild(outputs, [_zero(out) if new is None else new for out, new in pairs])


@partial(jax.jit, static_argnums=(0, 1))
def _push(function: Differentiable, empty: Any, arrays: Any, outputs: Any, tangents: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return function.push(rebuild(empty, arrays), outputs, rebuild(empty, tangents))


def _zero(output: Array) -> Array:
    if jnp.issubdtype(output.dtype, jnp.floating):
        return jnp.zeros_like(output)
    return np.zeros(output.shape, jax.dtypes.float0)


def solve_symmetric(system: SymmetricSystem, parameters: Any, vector: Array) -> Array:
    """`Backend.solve_symmetric`."""
    return jax.lax.custom_linear_solve(
        partial(system.times, parameters),
        vector,
        lambda _, side: system.solve(parameters, side),
        symmetric=True,
    )
