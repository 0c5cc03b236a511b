"""The tensors that stand for others. torch has no public way to tell them, so all is here."""

from collections.abc import Callable, Sequence
from itertools import count

import torch
from torch._C._functorch import is_functorch_wrapped_tensor, is_legacy_batchedtensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from qpx_backends.array import Native

Maybe = Native | None


def is_transformed(tensor: Native) -> bool:
    """Whether a transform of `torch.func` has wrapped it."""
    return is_functorch_wrapped_tensor(tensor)


def is_compiled(tensor: Native) -> bool:
    """Whether it has no values, since `torch.compile` is recording what is done with it."""
    return type(tensor) is not torch.Tensor and is_fake(tensor)


def are_plain(tensors: Sequence[Native]) -> bool:
    """Whether they have values, and nothing follows what is done with them."""
    records = torch.is_grad_enabled()
    return forward_ad._current_level < 0 and not (
        torch._C._are_functorch_transforms_active()
        or any(
            (records and tensor.requires_grad)
            or is_compiled(tensor)
            or is_transformed(tensor)
            or is_legacy_batchedtensor(tensor)
            for tensor in tensors
        )
    )


def can_lend(tensors: Sequence[Native]) -> bool:
    """`Backend.can_lend`."""
    return all(t.is_cpu and t.layout == torch.strided for t in tensors) and are_plain(tensors)


def through_old_vmap(
    function: Callable[[Sequence[Maybe]], Sequence[Maybe]], tensors: Sequence[Maybe]
) -> Sequence[Maybe]:
    """`function(tensors)`, even in the vmap of `vectorize=True` and `is_grads_batched=True`.

    That one ignores an autograd function's rule, so its axis is handed to `torch.func.vmap`.
    """
    old = [k for k, t in enumerate(tensors) if t is not None and is_legacy_batchedtensor(t)]
    if not old:
        return function(tensors)
    # A tensor does not tell its level. Asked for one that it lacks, it gains an empty axis.
    level = next(k for k in count(1) if len(torch._remove_batch_dim(tensors[old[0]], k, 0, 0)))
    present: list[bool] = []

    def on_one(members: dict[int, Native]) -> list[Native]:
        results = function([members.get(k, tensor) for k, tensor in enumerate(tensors)])
        present[:] = [result is not None for result in results]
        return [result for result in results if result is not None]

    batches = {k: torch._remove_batch_dim(tensors[k], level, 0, 0) for k in old}
    whole = iter(torch.func.vmap(on_one)(batches))
    return [torch._add_batch_dim(next(whole), 0, level) if found else None for found in present]
