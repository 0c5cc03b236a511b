"""Every backend and path, behind one signature: NumPy problem in, NumPy solution out."""

from functools import cache, partial
from importlib.util import find_spec

import array_api_strict
import jax
import numpy as np
import pytest

import qpx
from qpx_backends import registry
from qpx_backends.tree import tree_map

STRICT_DEVICE = array_api_strict.Device("device1")


def to_numpy(solution):
    return tree_map(lambda array: registry.owner(array).to_numpy(array), solution)


def converted(convert, problem, **options):
    return to_numpy(qpx.solve(tree_map(convert, problem), **options))


@cache
def _jitted(static):
    return jax.jit(lambda problem, arrays: qpx.solve(problem, **arrays, **dict(static)))


def jitted(problem, **options):
    arrays = {name: options.pop(name) for name in ("soft", "warm_start") if name in options}
    return to_numpy(_jitted(tuple(options.items()))(problem, arrays))


def on_strict_device(array):
    return array_api_strict.asarray(np.array(array), device=STRICT_DEVICE)


def on_torch(problem, **options):
    torch = pytest.importorskip("torch")
    return converted(lambda array: torch.asarray(np.array(array)), problem, **options)


def has_gpu():
    return find_spec("cupy") is not None and __import__("cupy").is_available()


PATHS = {
    "numpy": partial(qpx.solve, fuse=False),
    "fused": partial(qpx.solve, fuse=True),
    "jax-eager": partial(converted, jax.numpy.asarray, fuse=False),
    "jax-jit": partial(jitted, fuse=False),
    "jax-fused": partial(jitted, fuse=True),
    "strict": partial(converted, on_strict_device),
    "torch": partial(on_torch, fuse=False),
}
if has_gpu():
    PATHS["cupy"] = partial(converted, __import__("cupy").asarray)
    PATHS["cupy-fused"] = partial(PATHS["cupy"], fuse=True)
