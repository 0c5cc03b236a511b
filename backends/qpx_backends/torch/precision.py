"""Full float32 products, in a process that has let torch round them to TF32 or bfloat16."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch

from qpx_backends.array import Native


def rounds_products(device_type: str) -> bool:
    """Whether float32 matrix products lose bits on this kind of device."""
    library = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    # From torch 2.9 this one reflects every way to ask, and the older names raise once it is set.
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if precision is None:
        return torch.get_float32_matmul_precision() != "highest"
    return precision not in ("none", "ieee")


def in_full_precision(routine: Callable[..., Native]) -> Callable[..., Native]:
    """Go by way of float64, which no setting rounds. Changing a setting would reach all threads."""

    @wraps(routine)
    def guarded(*arrays: Native, **keywords: Any) -> Native:
        first = arrays[0]
        kind = first.device.type
        if first.dtype == torch.float32 and kind != "mps" and rounds_products(kind):
            return routine(*(array.double() for array in arrays), **keywords).float()
        return routine(*arrays, **keywords)

    return guarded
