"""XLA's interface for custom calls with no C compiler, and a Python function as a handler.

The structures are read from the `c_api.h` that JAX ships, since they change between its releases.
"""

import ctypes
import re
from collections.abc import Callable
from ctypes import POINTER, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import jax

from qpx_backends.private import warn_of_change

_Function = ctypes.CFUNCTYPE(c_void_p, c_void_p)  # arguments -> an error, or null
_handlers: dict[str, Any] = {}  # XLA may call them for as long as the process lives
# All that `Frame` takes from the header, without the prefix XLA_FFI_.
_CONSTANTS = ("API_MAJOR", "API_MINOR", "Extension_Metadata", "Error_Code_INTERNAL")
_FIELDS = {
    "CallFrame": "extension_start api ctx args rets",
    "Args": "size args",
    "Rets": "size rets",
    "Buffer": "data",
    "Metadata_Extension": "extension_base metadata",
    "Metadata": "api_version traits",
    "Api_Version": "major_version minor_version",
    "Api": "Error_Create Stream_Get DeviceOrdinal_Get",
    "Error_Create_Args": "struct_size message errc",
    "Stream_Get_Args": "struct_size ctx stream",
    "DeviceOrdinal_Get_Args": "struct_size ctx device_ordinal",
}


@cache
def _header() -> str:
    text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    text = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\);", r"void* \1;", text)
    return re.sub(r"//.*|XLA_FFI_", "", text)


def _find(pattern: str, text: str | None = None) -> re.Match[str]:
    if found := re.search(pattern, _header() if text is None else text):
        return found
    raise LookupError(f"nothing matches {pattern}")


def constant(name: str) -> int:
    return int(_find(rf"\b{name} (?:= )?(\d+)")[1])


@cache
def _type(name: str) -> Any:
    """A type of the header, for ctypes."""
    if re.fullmatch(r"int|u?int\d+_t|size_t", name):
        return getattr(ctypes, f"c_{name}" if name == "size_t" else f"c_{name.removesuffix('_t')}")
    if alias := re.search(rf"typedef (?:enum {{[^}}]*}}|(\w+)) {name};", _header()):
        return _type(alias[1] or "int")
    fields = []
    for declaration in _find(rf"struct {name} {{([^}}]*);")[1].split(";"):
        kind, star, field = _find(r"^\s*(?:const |struct )*(\w+)(\**) (\w+)$", declaration).groups()
        fields.append((field, c_void_p if star else _type(kind)))
    return type(name, (ctypes.Structure,), {"_fields_": fields})


def size(structure: str) -> int:
    return ctypes.sizeof(_type(structure))


def offset(path: str) -> int:
    """Of a field such as "CallFrame.args.size", in bytes."""
    structure, *fields = path.split(".")
    kind, total = _type(structure), 0
    for field in fields:
        kind, total = dict(kind._fields_)[field], total + getattr(kind, field).offset
    return total


@cache
def is_usable() -> bool:
    """Whether the header has all that `Frame` needs. If not, this warns."""
    try:
        for name in _CONSTANTS:
            constant(name)
        for name, fields in _FIELDS.items():
            for field in fields.split():
                getattr(_type(name), field)
    except (OSError, LookupError, AttributeError) as error:
        warn_of_change("XLA's interface for custom calls", error, "a GPU runs plain XLA")
        return False
    return True


class Frame:
    """One call, valid until the handler returns."""

    def __init__(self, address: int) -> None:
        self._frame = _type("CallFrame").from_address(address)

    def addresses(self) -> list[int]:
        """Of the operands and then the results."""
        args, rets = self._frame.args, self._frame.rets
        return [
            _type("Buffer").from_address(buffer).data or 0
            for buffers, count in [(args.args, args.size), (rets.rets, rets.size)]
            for buffer in ctypes.cast(buffers, POINTER(c_void_p))[:count]
        ]

    def device(self) -> int:
        return self._get("DeviceOrdinal_Get").device_ordinal

    def stream(self) -> int:
        return self._get("Stream_Get").stream or 0

    def handle(self, function: Callable[["Frame"], None]) -> int | None:
        """Fill in the metadata if XLA asks for it, or else run. The result is XLA's error."""
        start = self._frame.extension_start
        extension = start and _type("Metadata_Extension").from_address(start)
        if start and extension.extension_base.type == constant("Extension_Metadata"):
            metadata = _type("Metadata").from_address(extension.metadata)
            metadata.api_version.major_version = constant("API_MAJOR")
            metadata.api_version.minor_version = constant("API_MINOR")
            metadata.traits = 1  # COMMAND_BUFFER_COMPATIBLE: XLA may capture its launches
            return None
        try:
            function(self)
        except BaseException as error:  # ctypes would drop it, and XLA go on without results
            text = ctypes.create_string_buffer(f"qpx: {error!r}".encode())
            code = constant("Error_Code_INTERNAL")
            return self._call("Error_Create", message=ctypes.addressof(text), errc=code)[0]
        return None

    def _get(self, name: str) -> Any:
        error, arguments = self._call(name, ctx=self._frame.ctx)
        if error:
            getter = _find(r"void\* (Error_Get\w+);")[1]  # GetMessage, later named GetDetails
            message = ctypes.string_at(self._call(getter, error=error)[1].message)
            raise RuntimeError(f"XLA_FFI_{name}: {message.decode()}")
        return arguments

    def _call(self, name: str, **fields: Any) -> tuple[int | None, Any]:
        """A function of XLA's: its error, and the structure of its arguments and results."""
        kind = _type(f"{name}_Args")
        arguments = kind(struct_size=ctypes.sizeof(kind), **fields)
        function = _Function(getattr(_type("Api").from_address(self._frame.api), name))
        return function(ctypes.addressof(arguments)), arguments


def register(name: str, function: Callable[[Frame], None], platform: str) -> None:
    """Make `function` the target `name` of `jax.ffi.ffi_call`, unless that has one already."""
    handler = _handlers.setdefault(name, _Function(lambda at: Frame(at).handle(function)))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform=platform)
