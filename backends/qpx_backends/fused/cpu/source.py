"""The C file of one stage's kernel on a CPU."""

import re
from functools import partial

from qpx_backends.fused.cpu.within import WithinPrinter, padding
from qpx_backends.fused.headers import defines, header
from qpx_backends.fused.printer import Printer
from qpx_backends.fused.signature import Recipe
from qpx_backends.fused.source import print_stage

_DEFINED = re.compile(r"^(?:#define|INLINE \w+|ROUTINE \w+) (\w+)", re.MULTILINE)
_OVER_MATRIX = re.compile(r"\b(BY_FOUR|BLOCKS|STEPS|ALONG_ROWS|DOWN_COLUMNS|TRANSPOSED)\b").search


def cpu_source(recipe: Recipe, stage: int, vector_bytes: int, *, xla: bool = False) -> str:
    """A C file that exports `qpx_run` and `qpx_shapes`, and `qpx_xla` if asked."""
    real, whole = ("double", "int64_t") if recipe.precision == "float64" else ("float", "int32_t")
    lanes = vector_bytes // (8 if real == "double" else 4)
    printer = partial(WithinPrinter, lanes=lanes) if recipe.within else Printer
    body = print_stage(recipe, stage, printer=printer)
    packed = "pd" if real == "double" else "ps"
    definitions = {
        **body.definitions,
        "LANES": lanes,
        "MEMBERS": 1 if recipe.within else lanes,
        "PAD": padding(lanes),
        "LANE_NUMBERS": f"((lanes_int){{{', '.join(map(str, range(lanes)))}}})",
        **_shuffles(lanes),
        "BAND": 64 if recipe.within else 32,
        "VECTOR_BYTES": vector_bytes,
        "X86_SUFFIX": f'"{packed}"',
        "AVX_SUFFIX": packed + "256" * (vector_bytes == 32),
    }
    routines = [header("cpu/across.h"), *body.headers]
    if recipe.within:
        own = len(WithinPrinter.headers)
        routines = [*body.headers[:own], _on_scalars(body.headers[own:])]
    return "\n".join(
        [
            header("cpu/call.h"),
            f"typedef {real} real;\ntypedef {whole} whole;",
            defines(definitions),
            *map(header, ["cpu/lanes.h", "algebra.h", "cpu/tiles.h"]),
            *routines,
            *_in_parts(body.functions, in_haste=recipe.within),
            "#if !PART",
            *[header("cpu/xla.h")] * xla,
            "int qpx_shapes(const int32_t *sizes, int64_t *lengths) {",
            *body.shapes,
            "}",
            "static void kernel(slot *a, Job *job) {\nTile tile = {0};",
            *body.lines,
            "}\n#endif\n",
        ]
    )


def _in_parts(functions: list[str], *, in_haste: bool) -> list[str]:
    """The loops, shared between the parts 1 and 2 of a file whose parts may compile side by side.

    Those over matrices come first. `in_haste`, the rest of the file is optimised with less effort.
    """
    texts = [function.replace("ROUTINE", "SHARED", 1) for function in functions]
    lines = [text.partition(" {")[0] + ";" for text in texts]
    for over_matrices in (True, False):
        chosen = [text for text in texts if bool(_OVER_MATRIX(text)) == over_matrices]
        for part in (1, 2):
            lines += [f"#if !defined(PART) || PART == {part}", *chosen[part - 1 :: 2], "#endif"]
        lines += [header("cpu/haste.h")] * (over_matrices and in_haste)
    return lines


def _shuffles(lanes: int) -> dict[str, str]:
    """The orders of lanes that lanes.h needs. Those of a second vector count from `lanes` on."""
    runs = [2**k for k in range(lanes.bit_length() - 1)]
    found = {"ROUNDS(F, ...)": " ".join(f"F({h}, __VA_ARGS__)" for h in runs)}
    for h in runs:
        lower = [k + lanes - h if k & h else k for k in range(lanes)]
        swapped = [k ^ h for k in range(lanes)]
        orders = {"LOWER": lower, "UPPER": [k + h for k in lower], "SWAPPED": swapped}
        found |= {f"{name}_{h}": str(order)[1:-1] for name, order in orders.items()}
    return found


def _on_scalars(headers: list[str]) -> str:
    """Routines that were written for one member a lane, with a single lane."""
    if not headers:
        return ""
    vocabulary = header("cpu/scalars.h") + header("algebra.h")
    names = "|".join(_DEFINED.findall(vocabulary))
    return re.sub(rf"\b({names})\b", r"scalar_\1", "\n".join([vocabulary, *headers]))
