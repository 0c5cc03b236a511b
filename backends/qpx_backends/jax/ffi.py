"""A Python function as the handler of an XLA custom call, with no C compiler.

The structures are the leading fields of those in XLA's `c_api.h`. Each begins with its size and a
pointer to extensions.
"""

import ctypes
import re
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import jax

_METADATA, _INTERNAL_ERROR = 1, 13  # an XLA_FFI_Extension_Type and an XLA_FFI_Error_Code
_Function = ctypes.CFUNCTYPE(c_void_p, c_void_p)  # arguments -> an error, or null
_handlers: dict[str, Any] = {}  # XLA may call them for as long as the process lives


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


def _sized(**fields: Any) -> Any:
    return _structure(struct_size=c_size_t, extension=c_void_p, **fields)


_Version = _sized(major=c_int, minor=c_int)
_Metadata = _structure(struct_size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Extension = _structure(
    struct_size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata)
)
_Api = _sized(version=_Version, internal=c_void_p, functions=c_void_p * 0)
_Buffer = _sized(dtype=c_int, data=c_size_t)
_Buffers = _sized(count=c_int64, kinds=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_CallFrame = _sized(
    api=c_void_p, context=c_void_p, stage=c_int, operands=_Buffers, results=_Buffers
)
_NewError = _sized(message=c_char_p, code=c_int)
_ErrorMessage = _sized(error=c_void_p, message=c_char_p, code=c_int)
_GetStream = _sized(context=c_void_p, stream=c_size_t)
_GetDevice = _sized(context=c_void_p, device=ctypes.c_int32)


@cache
def _declared() -> tuple[list[int], list[str]]:
    """The API's version and the order of its functions, which change between releases of JAX."""
    text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    version = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text)
    return list(map(int, version)), re.findall(r"_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", text)


class Frame:
    """One call, valid until the handler returns."""

    def __init__(self, address: int) -> None:
        self._frame = _CallFrame.from_address(address)

    def addresses(self) -> list[int]:
        """Of the operands and then the results."""
        both = (self._frame.operands, self._frame.results)
        return [each.buffers[k].contents.data for each in both for k in range(each.count)]

    def device(self) -> int:
        return self._ask("DeviceOrdinal_Get", _GetDevice(context=self._frame.context)).device

    def stream(self) -> int:
        return self._ask("Stream_Get", _GetStream(context=self._frame.context)).stream

    def handle(self, function: Callable[["Frame"], None]) -> int | None:
        """Answer XLA's question about the handler, or else run it. The result is XLA's error."""
        extension = self._frame.extension and _Extension.from_address(self._frame.extension)
        if extension and extension.kind == _METADATA:
            metadata = extension.metadata.contents
            metadata.version.major, metadata.version.minor = _declared()[0]
            metadata.traits = 0
            return None
        try:
            function(self)
        except BaseException as error:  # ctypes would drop it, and XLA go on without results
            message = f"qpx: {error!r}".encode()
            return self._call("Error_Create", _NewError(message=message, code=_INTERNAL_ERROR))
        return None

    def _ask(self, name: str, arguments: Any) -> Any:
        if error := self._call(name, arguments):
            said = _ErrorMessage(error=error)  # for Error_GetMessage, later named GetDetails
            self._call(next(n for n in _declared()[1] if n.startswith("Error_Get")), said)
            raise RuntimeError(f"XLA_FFI_{name}: {said.message.decode()}")
        return arguments

    def _call(self, name: str, arguments: Any) -> int | None:
        table = ctypes.cast(self._frame.api + _Api.functions.offset, POINTER(_Function))
        arguments.struct_size = ctypes.sizeof(arguments)
        return table[_declared()[1].index(name)](ctypes.addressof(arguments))


def register(name: str, function: Callable[[Frame], None], platform: str) -> None:
    """Make `function` the target `name` of `jax.ffi.ffi_call`, unless that has one already."""
    handler = _handlers.setdefault(name, _Function(lambda at: Frame(at).handle(function)))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform=platform)
