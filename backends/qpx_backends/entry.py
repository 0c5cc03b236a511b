"""The mark of a public function that takes arrays."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def under_torch_compile() -> bool:
    """Whether `torch.compile` is reading the calling code, in place of Python running it."""
    return "torch" in sys.modules and sys.modules["torch"].compiler.is_dynamo_compiling()


@cache
def _not_compiled(function: Callable[..., Any]) -> Any:
    return sys.modules["torch"].compiler.disable(function)


def entry_point(function: Function) -> Function:
    """Let `torch.compile` take a call whole, as it could not follow the Python inside.

    The function then runs on tensors that have no values. It must get every tensor through its
    arguments, which may be records, and return tensors or records of them. The keyword `fixed` is
    for a tuple of arrays whose values the function must read, and which never change.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if under_torch_compile():
            from qpx_backends.torch.compiling import call_as_one_node

            return call_as_one_node(function, arguments, keywords)
        if "torch._dynamo" in sys.modules:  # after a graph break it would trace the callee
            return _not_compiled(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, call)
