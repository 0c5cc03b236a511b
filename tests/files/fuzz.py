"""Reads mutated files under a cap on time and memory: python -m tests.files.fuzz SEED COUNT."""

import random
import re
import resource
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import qpx

SAMPLES = Path(__file__).parent / "samples"
WORDS = [
    *b"ENDATA NAME ROWS COLUMNS RHS RANGES BOUNDS QUADOBJ QMATRIX QSECTION OBJSENSE".split(),
    *b"OBJNAME N E UP MI FR BV 'MARKER' 'INTORG' min max st bounds free gen end inf nan".split(),
    *b'* $ \\ [ ] ^ / : + - <= >= = , { } " null true [] {}'.split(),
    *b"0 -1 2 0.5 -inf 1e308 1e999 2147483647".split(),
    *(b" ", b"\n", b"\x0c", b"\x00", b"\xff", "ı".encode(), "\u2003".encode(), "²".encode()),
]
SECONDS_A_FILE, EXTRA_BYTES = 2, 2**30


def mutated(data, rng):
    pieces = re.findall(rb"[\w.]+|[\w\W]", data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        i, j = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        pieces[i : i + rng.choice([0, 1, 1, 8])] = rng.choice(
            [
                [b""],
                [rng.choice(WORDS)],
                [rng.randbytes(len(pieces[i]))],
                pieces[j : j + 20],
                [pieces[j]],
            ]
        )
    if rng.random() < 0.02:  # a long run, on which a careless pattern takes quadratic time
        pieces.insert(rng.randrange(len(pieces)), rng.choice(WORDS) * 30_000)
    return b"".join(pieces)


def main(seed, count):
    rng, outcomes = random.Random(seed), Counter()
    texts = (".mps", ".qps", ".lp", ".json")
    paths = sorted(path for path in SAMPLES.rglob("*.*") if path.suffix in texts)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + EXTRA_BYTES,) * 2)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    with TemporaryDirectory() as folder:
        for _ in range(count):
            source = rng.choice(paths)
            (path := Path(folder, source.name)).write_bytes(mutated(source.read_bytes(), rng))
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS_A_FILE)  # of CPU time; ends the process
            try:
                qpx.read(path)
                outcomes["read"] += 1
            except ValueError as error:
                reason = str(error).removeprefix(f"{path}: ")
                is_clear = "\n" not in reason and len(reason) < 400 and reason.endswith(".")
                assert is_clear, (reason, path.read_bytes()[:2000])
                outcomes["refused"] += 1
    print(outcomes["read"], outcomes["refused"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
