"""Bytes and text, in and out: gzip, encodings, size limits and atomic writes."""

import codecs
import gzip
import io
import secrets
import shutil
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

MOST_BYTES = 2**28  # of text, and of anything gzipped once it is unpacked
_LIMIT = f"the limit of {MOST_BYTES // 2**20} MiB. Use a plain .npz file for large problems."
_CHUNK = 2**20
_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def ending(path: Path) -> str:
    """ ".qps" for "a.QPS" and for "a.qps.gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A file's contents, unpacked if they are gzipped."""
    with path.open("rb") as file:
        start = file.peek(2)[:2]
        if not start:
            raise ValueError("The file is empty.")
        yield _unpacked(file) if start == b"\x1f\x8b" else file


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    try:
        with gzip.open(file) as stream:
            # Measure first, so that a file past the limit takes no memory.
            while stream.read(_CHUNK):
                if stream.tell() > MOST_BYTES:
                    raise ValueError(f"It unpacks to more than {_LIMIT}")
            stream.seek(0)
            return io.BytesIO(stream.read())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"The gzip data is cut off or damaged: {error}.") from None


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
    draft = target.with_name(f".qpx-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.suffix.lower() == ".gz":
                yield (buffer := io.BytesIO())
                if buffer.tell() > MOST_BYTES:
                    raise ValueError(f"It would unpack to more than {_LIMIT}")
                file.write(gzip.compress(buffer.getbuffer(), mtime=0))
            else:
                yield file
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
