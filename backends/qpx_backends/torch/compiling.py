"""What `torch.compile` sees of a call.

Dynamo, which reads the Python, sees a single node. AOTAutograd then runs that node on fake tensors
and records the operations. There a program is one custom operator.
Both take only tensors and plain constants, so any other object is kept here under a name.
"""

import uuid
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch

from qpx_backends.array import Native
from qpx_backends.base import Backend
from qpx_backends.program import Mode, Program, batch_shape
from qpx_backends.tree import leaves, rebuild, skeleton

Structure = tuple[Any, ...]  # of a record, in plain constants

# In older releases Dynamo cannot flatten our records. There a call breaks the graph.
_FOLLOWS_RECORDS = torch.__version__ >= (2, 13)
# Inductor's own CUDA graphs allow no tensor to outlive their first call, as our constants do.
_TAGS = {"tags": (torch.Tag.cudagraph_unsafe,)} if _FOLLOWS_RECORDS else {}

_registered: dict[str, Any] = {}
_names: dict[int, str] = {}


@torch.compiler.assume_constant_result
def _register(value: Any) -> str:
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True).copy()
    if id(value) not in _names:
        _names[id(value)] = uuid.uuid4().hex  # so that a graph from another process finds nothing
        _registered[_names[id(value)]] = value
    return _names[id(value)]


@torch.compiler.assume_constant_result
def _look_up(name: str) -> Any:
    if name not in _registered:
        raise RuntimeError("A graph that holds a qpx solve runs only in the process that made it.")
    return _registered[name]


def call_as_one_node(function: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """`function(*arguments, **keywords)`, as one step of the graph."""
    if not _FOLLOWS_RECORDS:
        return torch.compiler.disable(function)(*arguments, **keywords)
    found: list[Native] = []
    fixed = [_as_tensor(array) for array in keywords.get("fixed", ())]
    others = {name: value for name, value in keywords.items() if name != "fixed"}
    structure = _flatten((arguments, others), found)
    tensors = [array for array in found if isinstance(array, torch.Tensor)]
    if not tensors:
        return torch.compiler.disable(function)(*arguments, **keywords)
    like = ([tensor for tensor in tensors if tensor.is_floating_point()] + tensors)[0]
    home = like if like.is_floating_point() else like.device
    # The compiler knows a NumPy array only as a tensor, so it follows the others from here.
    tensors = [_as_tensor(a).to(home) if isinstance(a, np.ndarray) else a for a in found]
    seen = tuple([_register(array) for array in fixed])
    name = _register(function)
    results = _graph_node(name, structure, seen, *fixed, *tensors)
    return _unflatten(_look_up(f"result of {name}"), iter(results))


def _as_tensor(array: Native) -> Native:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.as_tensor(array)


def _flatten(value: Any, found: list[Native]) -> Structure:
    """The arrays are appended to `found`."""
    if isinstance(value, (torch.Tensor, np.ndarray)):
        found.append(value)
        return ("tensor",)
    if value is None or isinstance(value, (bool, int, float, str)):
        return "plain", value
    if isinstance(value, dict):
        return "dict", *[(key, _flatten(item, found)) for key, item in value.items()]
    if isinstance(value, (tuple, list)):
        items = [_flatten(item, found) for item in value]
        if type(value) is not tuple and not isinstance(value, (list, torch.Size)):
            return "record", _register(type(value)), *items
        return "list" if isinstance(value, list) else "tuple", *items
    if hasattr(type(value), "__dataclass_fields__"):
        fields = {name: getattr(value, name) for name in type(value).__dataclass_fields__}
        return "dataclass", _register(type(value)), _flatten(fields, found)
    # With the `id`, Dynamo compiles again for another object.
    return "object", _register(value), ("plain", id(value))


def _unflatten(structure: Structure, found: Iterator[Native]) -> Any:
    """The inverse of `_flatten`."""
    kind, *parts = structure
    if kind == "tensor":
        return next(found)
    if kind == "plain":
        return parts[0]
    if kind == "dict":
        return {key: _unflatten(item, found) for key, item in parts}
    if kind in ("list", "tuple"):
        items = [_unflatten(item, found) for item in parts]
        return items if kind == "list" else tuple(items)
    kept, items = _look_up(parts[0]), [_unflatten(item, found) for item in parts[1:]]
    if kind == "record":
        return tuple.__new__(kept, tuple(items))
    return kept(**items[0]) if kind == "dataclass" else kept


@torch.compiler.allow_in_graph
def _graph_node(
    name: str, structure: Structure, seen: tuple[str, ...], *tensors: Native
) -> list[Native]:
    remaining, fixed = iter(tensors), tuple(map(_look_up, seen))
    for values in fixed:  # the compiler watches only a tensor's shape, so the graph has to look
        now = next(remaining)
        same = now == torch.as_tensor(values, device=now.device)
        torch._assert_async(same.all(), "A sparsity pattern changed after torch.compile saw it.")
    arguments, keywords = _unflatten(structure, remaining)
    result = _look_up(name)(*arguments, **keywords, **{"fixed": fixed} if fixed else {})
    found: list[Native] = []
    _registered[f"result of {name}"] = _flatten(result, found)
    return found


def run(backend: Backend, program: Program, inputs: Any, rank: int, mode: Mode) -> Any:
    """`Backend.run`, as the custom operator."""
    name = _name_of(backend, program, skeleton(inputs), rank, mode)
    return rebuild(program.layout(inputs), _run(name, leaves(inputs)))


@cache
def _name_of(*call: Any) -> str:
    return _register(call)


@torch.library.custom_op(
    "qpx::run", mutates_args=(), schema="(str name, Tensor[] arrays) -> Tensor[]", **_TAGS
)
def _run(name: str, arrays: list[torch.Tensor]) -> list[torch.Tensor]:
    backend, program, empty, rank, mode = _look_up(name)
    results = backend.run(program, rebuild(empty, arrays), rank, mode)
    return [result.contiguous() for result in leaves(results)]


@_run.register_fake
def _(name: str, arrays: list[Native]) -> list[Native]:
    backend, program, empty, rank, _ = _look_up(name)
    batch, like = batch_shape(tuple(arrays), rank), arrays[0]
    return [
        like.new_empty((*batch, *out.shape), dtype=backend.output_dtype(out.kind, like.dtype))
        for out in leaves(program.layout(rebuild(empty, arrays)))
    ]
