"""Build an exported solver into a program that solves a list of inputs, and read what it finds."""

import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
_FIELD = re.compile(r"^  (double|float|int) (\w+)(?:\[(\d+)\])?;", re.MULTILINE)
_MAIN = """
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "NAME.h"
ARRAYS
static const NAME_inputs inputs[] = {INPUTS};
static const int is_warm[] = {WARM};
static NAME_workspace workspace;
static NAME_solution solution;
int main(void) {
  for (unsigned k = 0; k < sizeof is_warm / sizeof *is_warm; k++) {
    memset(&workspace, 0xff, sizeof workspace);
    int status = NAME_solve(&workspace, &inputs[k], is_warm[k] ? &solution : NULL, &solution);
    if (status != solution.status) return 1;
    for (unsigned i = 0; i < sizeof solution; i++) printf("%02x", ((unsigned char *)&solution)[i]);
    printf("\\n");
  }
  return 0;
}
"""
# The table of vectors, and a reset that turns on the floating-point unit before newlib's start.
_STARTUP = """
void _start(void);
static void reset(void) {
  *(volatile unsigned *)0xE000ED88 |= 0xFu << 20;
  __asm__ volatile("dsb; isb");
  _start();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
  (void (*)(void))0x20100000, reset};
"""


class Target(NamedTuple):
    compiler: tuple[str, ...]
    emulator: tuple[str, ...] = ()

    @property
    def missing(self):
        """The programs that it needs and that are not installed."""
        return [each[0] for each in self if each and not shutil.which(each[0])]


def cortex(core, unit, board):
    flags = f"-mcpu={core}", f"-mfpu={unit}", "-mfloat-abi=hard", "-mthumb", "-fno-math-errno"
    emulator = "qemu-system-arm", "-M", board, "-nographic", "-semihosting", "-kernel"
    return Target(("arm-none-eabi-gcc", "-std=c99", "-Os", *flags), emulator)


SANITIZED = Target(("gcc", "-std=c99", "-O0", *SANITIZERS))
PLAIN = Target(("gcc", "-std=c99", "-O0"))
CORTEX_M4F = cortex("cortex-m4", "fpv4-sp-d16", "mps2-an386")
CORTEX_M7 = cortex("cortex-m7", "fpv5-d16", "mps2-an500")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert not done.returncode, (done.stdout[-1000:], done.stderr[:3000])
    return done.stdout


def solutions(exported, inputs, target=SANITIZED, warm=()):
    """One for each list of arrays in `inputs`. Those numbered in `warm` start from the last."""
    header, solver, *_ = exported.files
    text = header.read_text()
    fields = _FIELD.findall(text[text.index("_inputs;") : text.index("_solution;")])
    real, arrays, rows = fields[0][0], [], []
    for given in inputs:
        names = ["NULL" if each is None else f"a{len(arrays) + k}" for k, each in enumerate(given)]
        rows.append(f"{{{', '.join(names) or 0}}}")
        arrays += [_array(real, name, each) for name, each in zip(names, given, strict=True)]
    parts = {"NAME": header.stem, "ARRAYS": "\n".join(arrays), "INPUTS": ", ".join(rows)}
    parts["WARM"] = ", ".join(str(int(k in warm)) for k in range(len(inputs)))
    main, program = Path(header.parent, "main.c"), Path(header.parent, "main")
    source = re.sub("|".join(parts), lambda found: parts[found[0]], _MAIN)
    main.write_text(source + _STARTUP * bool(target.emulator))
    bare = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"] * bool(target.emulator)
    run(*target.compiler, *STRICT, *bare, solver, main, "-lm", "-o", program)
    printed = run(*target.emulator, program, stdin=subprocess.DEVNULL, env=_ENVIRONMENT)
    kinds = {"double": "f8", "float": "f4", "int": "i4"}
    layout = [(name, kinds[kind], (int(size),) if size else ()) for kind, name, size in fields]
    records = np.frombuffer(bytes.fromhex(printed), np.dtype(layout, align=True))
    return [SimpleNamespace(**{name: each[name] for name, *_ in layout}) for each in records]


_ENVIRONMENT = {"PATH": "/usr/bin:/bin:/usr/local/bin", "ASAN_OPTIONS": "detect_leaks=0"}


def _array(real, name, values):
    if values is None:
        return ""
    numbers = ", ".join(map(float.hex, np.asarray(values, float).flat))
    numbers = numbers.replace("inf", "INFINITY").replace("nan", "NAN")
    return f"static const {real} {name}[] = {{{numbers}}};"
