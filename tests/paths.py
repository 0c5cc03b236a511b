"""Every backend and path, behind one signature: NumPy problem in, NumPy solution out."""

from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Path:
    convert: Callable  # one NumPy array to what `solve` takes
    solve: Callable

    def __call__(self, problem, **options):
        return to_numpy(self.solve(tree_map(self.convert, problem), **options))


@cache
def _jitted(static):
    return jax.jit(lambda problem, arrays: qpx.solve(problem, **arrays, **dict(static)))


def jitted(problem, **options):
    arrays = {name: options.pop(name) for name in ("soft", "warm_start") if name in options}
    return to_numpy(_jitted(tuple(options.items()))(problem, arrays))


def on_strict_device(array):
    return array_api_strict.asarray(np.array(array), device=STRICT_DEVICE)


def on_torch(array):
    return pytest.importorskip("torch").asarray(np.array(array))


def has_gpu():
    return find_spec("cupy") is not None and __import__("cupy").is_available()


PATHS = {
    "numpy": Path(np.asarray, partial(qpx.solve, fuse=False)),
    "fused": Path(np.asarray, partial(qpx.solve, fuse=True)),
    "jax-eager": Path(jax.numpy.asarray, partial(qpx.solve, fuse=False)),
    "jax-jit": Path(jax.numpy.asarray, partial(jitted, fuse=False)),
    "jax-fused": Path(jax.numpy.asarray, partial(jitted, fuse=True)),
    "strict": Path(on_strict_device, qpx.solve),
    "torch": Path(on_torch, partial(qpx.solve, fuse=False)),
}
if has_gpu():
    PATHS["cupy"] = Path(__import__("cupy").asarray, qpx.solve)
    PATHS["cupy-fused"] = Path(__import__("cupy").asarray, partial(qpx.solve, fuse=True))
