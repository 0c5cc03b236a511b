"""What an exported solver needs of its machine."""

import re
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from qpx_backends.fused.cpu.compiler import CompilerError, find_compiler

_DEEPEST_CALLS = 6  # solve, run, a sparse factor, two routines below it, and an elementwise one


@dataclass(frozen=True)
class Export:
    """The files that were written, and the solver's sizes in bytes. Printing shows them all."""

    files: tuple[Path, ...]  # the header, the solver, the example and CMakeLists.txt
    workspace_bytes: int
    constant_bytes: int  # read-only, beside the code
    iteration_limit: int
    _texts: dict[str, str] = field(repr=False)

    @property
    def code_bytes(self) -> int | None:
        """From the C compiler, which `CC` may name, with -Os. None if there is none."""
        return self._measured[0]

    @property
    def stack_bytes(self) -> int | None:
        """At most this many, measured as `code_bytes` is, besides those of the maths library."""
        return self._measured[1]

    @cached_property
    def _measured(self) -> tuple[int | None, int | None]:
        try:
            return measure(self._texts, [*find_compiler(), "-Os"])
        except CompilerError:
            return None, None

    def __str__(self) -> str:
        sizes = {
            "code": self.code_bytes,
            "constants": self.constant_bytes,
            "workspace": self.workspace_bytes,
            "stack, at most": self.stack_bytes,
        }
        shown = {k: "unknown" if size is None else f"{size:,} bytes" for k, size in sizes.items()}
        rows = {"wrote": ", ".join(map(str, self.files)), **shown}
        rows["iteration limit"] = str(self.iteration_limit)
        return "\n".join(f"{label:<17}{text}" for label, text in rows.items())


def measure(texts: dict[str, str], compiler: Sequence[str]) -> tuple[int | None, int | None]:
    """The bytes of a solver's code and stack, as far as that compiler tells them."""
    with tempfile.TemporaryDirectory() as folder:
        header, solver, *_ = texts
        for name in (header, solver):
            Path(folder, name).write_text(texts[name])
        flags = ["-std=c99", "-fno-math-errno", "-fstack-usage", "-c", solver, "-o", "solver.o"]
        if subprocess.run([*compiler, *flags], cwd=folder, capture_output=True).returncode:
            return None, None
        usage = "".join(path.read_text() for path in Path(folder).glob("*.su"))
        frames = sorted(map(int, re.findall(r"\t(\d+)\t", usage)))
        stack_bytes = sum(frames[-_DEEPEST_CALLS:]) or None
        return _code_bytes(Path(folder, "solver.o").read_bytes()), stack_bytes


def _code_bytes(image: bytes) -> int | None:
    """The sizes of the executable sections, of a little-endian ELF file."""
    if image[:4] != b"\x7fELF" or image[5] != 1:
        return None
    word = "Q" if image[4] == 2 else "I"
    _, _, start, _, _, _, _, stride, count = struct.unpack_from(f"<3{word}I5H", image, 24)
    sections = (struct.unpack_from(f"<2I4{word}", image, start + k * stride) for k in range(count))
    return sum(size for _, _, flags, _, _, size in sections if flags & 4)
