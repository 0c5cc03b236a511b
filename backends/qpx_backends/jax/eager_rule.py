"""A derivative outside `jit` on a CPU, by NumPy, so that a new shape compiles nothing.

At a point whose values are known, the derivative is a constant linear map. It is bound as a
primitive, which JAX transposes for reverse mode. Under `vmap` or `jit` it is array code again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qpx_backends import lending, registry
from qpx_backends.array import Native
from qpx_backends.derivative import aligned
from qpx_backends.tree import leaves, rebuild

Maybe = Native | None


@dataclass(frozen=True, eq=False)
class LinearMap:
    """From the tangents of the `moving` inputs to those of the real outputs, or its transpose."""

    function: Any  # a `Differentiable` on NumPy's arrays
    traced: Callable[[list[Maybe]], list[Maybe]]  # its `push` in JAX, for every input and output
    inputs: Any
    outputs: Any
    moving: list[bool]
    transposed: bool = False

    def __repr__(self) -> str:
        return "pull" if self.transposed else "push"

    def __call__(self, tangents: list[Native]) -> list[Maybe]:
        """A tangent, or None, for each output."""
        return _placed(_primitive.bind(*tangents, linear=self), self._real())

    def _real(self) -> list[bool]:
        return [output.dtype.kind == "f" for output in leaves(self.outputs)]

    def result_types(self) -> list[Any]:
        side = (self.inputs, self.moving) if self.transposed else (self.outputs, self._real())
        return [jax.typeof(array) for array in _chosen(leaves(side[0]), side[1])]

    def on_host(self, *arrays: Native) -> list[Native]:
        inputs, outputs = self.inputs, self.outputs
        run = partial(lending.lend, registry.get("jax"), copy=True)
        if self.transposed:
            cotangents = rebuild(outputs, _placed(arrays, self._real()))
            wanted = rebuild(inputs, _placed(_chosen(leaves(inputs), self.moving), self.moving))
            pulled = run(self.function.pull, inputs, outputs, cotangents, wanted)
            return self._filled(_chosen(aligned(inputs, pulled), self.moving))
        pushed = run(
            self.function.push, inputs, outputs, rebuild(inputs, _placed(arrays, self.moving))
        )
        return self._filled(_chosen(aligned(outputs, pushed), self._real()))

    def in_jax(self, *arrays: Native) -> list[Native]:
        if self.transposed:
            push = replace(self, transposed=False).in_jax
            return list(jax.linear_transpose(push, *self.result_types())(list(arrays)))
        return self._filled(_chosen(self.traced(_placed(arrays, self.moving)), self._real()))

    def _filled(self, results: list[Maybe]) -> list[Native]:
        pairs = zip(results, self.result_types(), strict=True)
        return [_zeros(like) if result is None else result for result, like in pairs]


def _zeros(like: Any) -> Native:
    return jax.device_put(np.zeros(like.shape, like.dtype))  # `jnp.zeros` would compile


def _chosen(items: Sequence[Any], flags: list[bool]) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def _placed(items: Sequence[Any], flags: list[bool]) -> list[Any]:
    """The inverse of `_chosen`, with None in the gaps."""
    remaining = iter(items)
    return [next(remaining) if flag else None for flag in flags]


def _transpose(cotangents: list[Any], *_: Any, linear: LinearMap) -> list[Native]:
    given = [_zeros(c.aval) if isinstance(c, ad.Zero) else c for c in cotangents]
    return _primitive.bind(*given, linear=replace(linear, transposed=not linear.transposed))


def _jvp(arrays: list[Native], tangents: list[Any], *, linear: LinearMap) -> Any:
    moves = map(ad.instantiate_zeros, tangents)
    return _primitive.bind(*arrays, linear=linear), _primitive.bind(*moves, linear=linear)


def _map(arrays: list[Native], axes: list[int | None], *, linear: LinearMap) -> Any:
    results = jax.vmap(linear.in_jax, in_axes=tuple(axes))(*arrays)
    return results, [0] * len(results)


_primitive = Primitive("qpx_derivative")
_primitive.multiple_results = True
_primitive.def_impl(lambda *arrays, linear: linear.on_host(*arrays))
_primitive.def_abstract_eval(lambda *_, linear: linear.result_types())
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _map
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *arrays, linear: linear.in_jax(*arrays)))
