"""The C file of one stage's kernel on a CPU."""

from qpx_backends.fused.source import Signature, defines, header, print_stage


def cpu_source(signature: Signature, stage: int, vector_bytes: int, *, xla: bool = False) -> str:
    """A C file that exports `qpx_run`, and `qpx_xla` if asked."""
    body = print_stage(signature, stage)
    real, whole = (
        ("double", "int64_t") if signature.precision == "float64" else ("float", "int32_t")
    )
    width = 16 if signature.single else vector_bytes
    lanes = width // (8 if real == "double" else 4)
    packed = "pd" if real == "double" else "ps"
    zipped = [str(lane // 2 + lane % 2 * lanes) for lane in range(2 * lanes)]
    definitions = {
        **body.definitions,
        "LANES": lanes,
        "LANE_NUMBERS": f"(lanes_int){{{', '.join(map(str, range(lanes)))}}}",
        "ZIP_LOW": ", ".join(zipped[:lanes]),
        "ZIP_HIGH": ", ".join(zipped[lanes:]),
        "TILE": 3 if vector_bytes == 32 else 4,  # AVX2 has 16 registers, AVX-512 and NEON 32
        "BAND": 32,
        "VECTOR_BYTES": width,
        "X86_SUFFIX": f'"{packed}"',
        "AVX_SUFFIX": packed + "256" * (width == 32),
    }
    return "\n".join(
        [
            *(f"#include <{name}.h>" for name in ("stdint", "stdlib", "string")),
            f"typedef {real} real;\ntypedef {whole} whole;",
            defines(definitions),
            *map(header, ["cpu/lanes.h", "algebra.h", "cpu/tiles.h", *["cpu/xla.h"] * xla]),
            *body.functions,
            "static void kernel(slot *a, Job *job) {\nTile tile = {{0}, 0, 0};",
            *body.lines,
            "}\n",
        ]
    )
