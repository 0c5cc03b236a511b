"""Launch kernels on NumPy arrays. A control loop pays for every line of a call, so all are in C."""

import ctypes
import os
import time
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from qpx_backends.fused.cpu import kernels
from qpx_backends.fused.cpu.compiler import CompilerError
from qpx_backends.fused.signature import Recipe, Signature, lengths
from qpx_backends.program import Mode, Output
from qpx_backends.progress import spans
from qpx_backends.tree import leaves

# One call's share of a long batch, in input entries to the power 1.5, which tracks the work.
# Between calls Python can draw progress.
_WORK_PER_CALL = 2**29
_FINISHED, _OUT_OF_MEMORY = 0, -1  # otherwise a kernel has left some members pending
_STATIC, _RESULT = -1, -2
_FINISH, _FIRST_STAGE = 10, 12  # where they are in a plan
_MOST_PLANS = 64
_plans: dict[Any, tuple[Any, ...]] = {}

# In the order of `qpx_python` in python.c: Python's functions, and the numbers of NumPy's.
_OF_PYTHON = (
    "PyList_Size PyList_GetItem PyTuple_GetItem PyTuple_New PyType_GenericAlloc PyTuple_SetItem "
    "Py_IncRef Py_DecRef PyEval_SaveThread PyEval_RestoreThread PyGILState_Ensure "
    "PyErr_CheckSignals PyGILState_Release PyObject_CallFunction"
)
_OF_NUMPY = {"PyArray_NewCopy": 85, "PyArray_NewFromDescr": 94, "PyArray_EquivTypes": 182}


class _Call(ctypes.Structure):
    _fields_ = (("pointers", ctypes.c_void_p * 4), ("began", ctypes.c_double))


def _python_function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


@cache
def _function_maker() -> Callable[[Any], Any]:
    """What turns a plan into a function of Python."""
    from numpy._core._multiarray_umath import _ARRAY_API  # type: ignore[attr-defined]

    bridge, pointer, thing = kernels.runtime().bridge, ctypes.c_void_p, ctypes.py_object
    table = _python_function("PyCapsule_GetPointer", pointer, thing, pointer)(_ARRAY_API, None)
    words = [
        object.__basicsize__,
        *map(id, (None, np.ndarray, tuple)),
        *(kernels.address(getattr(ctypes.pythonapi, name)) for name in _OF_PYTHON.split()),
        *(ctypes.cast(table, ctypes.POINTER(pointer))[number] for number in _OF_NUMPY.values()),
    ]
    (pointer * len(words)).in_dll(bridge, "qpx_python")[:] = words
    method = ctypes.addressof(pointer.in_dll(bridge, "qpx_method"))
    make = _python_function("PyCFunction_NewEx", thing, pointer, thing, pointer)
    return lambda owner: make(method, owner, None)


def _parts(record: Any) -> Iterator[int]:
    """How to build a record of results."""
    if isinstance(record, tuple):
        yield from (id(type(record)), len(record))
        for item in record:
            yield from _parts(item)
    else:
        yield from (id(record), _RESULT if isinstance(record, Output) else _STATIC)


@cache
def _dtypes(precision: str) -> dict[str, Any]:
    return {"real": np.dtype(precision), "int": np.dtype(np.int32), "bool": np.dtype(bool)}


@lru_cache(maxsize=128)
def launcher(signature: Signature, recipe: Recipe, rank: int) -> Callable[[list[Any]], Any]:
    """A function from the list of input arrays to the outputs' record. Calls may overlap.

    It takes any batch and, if the recipe does, any sizes. It returns None for other arrays.
    """
    key = recipe, rank, signature.tables
    if (planned := _plans.get(key)) is None:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        planned = _plans[key] = _plan(signature, recipe, rank)
    return _function_maker()((signature.parameters, *planned))


def _plan(signature: Signature, recipe: Recipe, rank: int) -> tuple[Any, ...]:
    """A `Plan` of python.c, and the objects that it points to."""
    layout, dtypes = signature.program.layout(signature.inputs), _dtypes(signature.precision)
    inputs, outputs, first = leaves(signature.inputs), leaves(layout), kernels.library(recipe, 0)
    stages = len(signature.program.stages)
    words = [
        *(rank, len(inputs), len(outputs), stages),
        len(lengths(signature.shapes, signature.tables)),
        1 + sum(len(output.shape) for output in outputs),
        *(dtypes["real"].itemsize, kernels.most_entries(signature), _WORK_PER_CALL),
        *(id(dtypes["real"]), 0),
        *map(kernels.address, (first.qpx_shapes, first.qpx_run)),
        *[0] * (stages - 1),
        *(word for k, own in enumerate(inputs) for word in (len(own.shape), k in recipe.shared)),
        *(word for own in outputs for word in (len(own.shape), id(dtypes[own.kind]))),
        *_parts(layout),
    ]
    plan = np.array(words, np.int64)
    finish = partial(_finish, recipe, plan)
    plan[_FINISH] = id(finish)
    return plan, finish, layout


def _finish(recipe: Recipe, plan: Any, call: int, start: int, count: int, entries: int) -> Any:
    """Run the stages from `start` on. A later one is compiled only once some member needs it.

    Returns None if it cannot be, and the launch then returns None too.
    """
    words = (ctypes.c_void_p,) * 2 + (ctypes.c_int64,) * 2
    unlocked = ctypes.PYFUNCTYPE(ctypes.c_int, *words)(("qpx_unlocked", kernels.runtime().bridge))
    span = max(int(_WORK_PER_CALL / (entries + 100) ** 1.5), 4 * (os.cpu_count() or 1))
    for first, last in spans(count, span + -span % 16):
        stage, outcome = start, _OUT_OF_MEMORY if start < 0 else None
        while outcome != _FINISHED:
            if outcome == _OUT_OF_MEMORY:
                raise MemoryError("There is no memory for the kernel's workspace.")
            asked = time.monotonic()
            try:
                run = kernels.address(kernels.library(recipe, stage).qpx_run)
            except CompilerError as error:
                kernels.warn_or_raise(error, Mode())
                return None
            _Call.from_address(call).began += time.monotonic() - asked  # compiling is not solving
            plan[_FIRST_STAGE + stage] = run
            stage, outcome = stage + 1, unlocked(run, call, first, last)
    return True
