"""Bytes and text, in and out: compression, encodings, size limits and atomic writes."""

import codecs
import io
import os
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO

MOST_BYTES = 2**28  # of text, and of anything compressed once it is unpacked
_LIMIT = f"the limit of {MOST_BYTES // 2**20} MiB. Use a plain .npz file for large problems."
_CHUNK = 2**20
COMMA_HINT = " Use a decimal point, not a decimal comma."  # for the readers of text
# By ending: the first bytes, and the module. A Python may be built without some of these.
COMPRESSIONS = {".gz": (b"\x1f\x8b", "gzip"), ".bz2": (b"BZh", "bz2"), ".xz": (b"\xfd7zXZ", "lzma")}
_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def ending(path: Path) -> str:
    """ ".qps" for "a.QPS" and for "a.qps.gz"."""
    return (Path(path.stem) if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A file's contents, unpacked if they are compressed, whatever its name says."""
    with path.open("rb") as file:
        start = file.peek(8)
        if not start:
            raise ValueError("The file is empty.")
        modules = [module for mark, module in COMPRESSIONS.values() if start.startswith(mark)]
        yield _unpacked(file, modules[0]) if modules else file


def _unpacked(file: IO[bytes], module: str) -> IO[bytes]:
    with import_module(module).open(file) as stream:
        try:
            # Measure first, so that a file past the limit takes no memory.
            while stream.read(_CHUNK) and stream.tell() <= MOST_BYTES:
                pass
            if stream.tell() <= MOST_BYTES:
                stream.seek(0)
                return io.BytesIO(stream.read())
        except Exception as error:  # each module has its own kinds
            raise ValueError(f"The compressed data is cut off or damaged: {error}.") from None
    raise ValueError(f"It unpacks to more than {_LIMIT}")


def read_text(file: IO[bytes]) -> str:
    """The text in a file, however it was saved, with every line ending as a newline."""
    size = file.seek(0, io.SEEK_END)
    if size > MOST_BYTES:
        raise ValueError(f"The text is larger than {_LIMIT}")
    file.seek(0)
    text = _decoded(file.read(size)).replace("\ufeff", "").rstrip("\x1a")  # DOS ends with Ctrl-Z
    if "\0" in text:
        raise ValueError("It holds binary data, where its name promises text.")
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    # Text pasted from a document has its typeset minus signs and spaces.
    for typed, plain in [("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\xa0", " ")]:
        text = text.replace(typed, plain)
    return unicodedata.normalize("NFC", text)  # names that look the same are the same


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "")
    if not encoding and data[:2].count(0) == 1:  # every format starts with an ASCII character
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"The {encoding} text is cut off or damaged: {error.reason}."
            ) from None
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def write_text(text: str, file: IO[bytes]) -> None:
    """Write a problem's text, unless it is too long to be read back."""
    if len(text) > MOST_BYTES:
        raise ValueError(f"The text would be larger than {_LIMIT}")
    file.write(text.encode())


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete."""
    target = path.resolve()  # write through a link
    draft = target.with_name(f".qpx-{os.urandom(8).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            if path.suffix.lower() in COMPRESSIONS:
                yield (buffer := io.BytesIO())
                if buffer.tell() > MOST_BYTES:
                    raise ValueError(f"It would unpack to more than {_LIMIT}")
                _, module = COMPRESSIONS[path.suffix.lower()]
                no_date = {"mtime": 0} if module == "gzip" else {}
                file.write(import_module(module).compress(buffer.getbuffer(), **no_date))
            else:
                yield file
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
