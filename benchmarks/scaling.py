"""Plot time against n, and give the share of peak arithmetic. Run: python -m benchmarks.scaling"""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt

import qpx
from benchmarks import contenders, workloads
from benchmarks.speed import measure
from benchmarks.timing import best_times, figure, print_table
from qpx_backends.fused.cpu import compiler

SIZES = (2, 4, 8, 16, 32, 64, 128)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "scaling.png"
FUSED = "fused, NumPy"
MULTIPLY_ADDS = """
typedef double lanes __attribute__((vector_size(%d)));
#define EACH(f) f(0) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8) f(9) f(10) f(11)
#define START(k) lanes sum##k = (lanes){0} + (double)k;
#define STEP(k) sum##k = sum##k * factor + factor;
#define ADD(k) + sum##k
lanes total;
void run(long rounds, double factor) {
  EACH(START)
  while (rounds--) { EACH(STEP) }
  total = EACH(ADD);
}
"""


def peak_flops():
    """Of independent multiply-adds in registers, on every core."""
    width, cores, rounds = compiler.vector_bytes(), contenders.cores(), 10**7
    run = compiler.load(MULTIPLY_ADDS % width).run
    run.argtypes = [ctypes.c_long, ctypes.c_double]
    with ThreadPoolExecutor(cores) as pool:
        best = best_times({"": lambda: list(pool.map(run, [rounds] * cores, [0.5] * cores))})[""]
    return cores * rounds * 12 * 2 * (width // 8) / best


def useful_flops(n, m, iterations):
    """Of the active-set method's matrix work: factor, start and check; then each step."""
    return 2 * n**3 / 3 + 12 * n * n + 8 * m * n + iterations * (8 * n * n + 2 * m * n)


def draw(times):
    _, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
    for name, series in times.items():
        ours = name in contenders.OURS
        style = {"lw": 2.4, "marker": "o"} if ours else {"lw": 1.2, "ls": "--", "marker": "."}
        axes.loglog(SIZES, series, label=f"qpx {name}" if ours else name, **style)
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="variables n, with 2n rows", ylabel="µs a problem (lower is better)")
    axes.set_title(f"Batches of random QPs in float64, on {contenders.cores()} CPU cores")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    plt.savefig(PICTURE, dpi=110)


def main():
    chosen, peak = contenders.OURS | contenders.PEERS, peak_flops()
    times, rows = {name: [] for name in chosen}, {}
    for n in SIZES:
        problem = workloads.random(n, 2 * n, max(64, min(2400, 200_000 // n**2)))
        for name, result in measure(problem, chosen, rounds=2).items():
            times[name].append(result.microseconds)
        if n <= qpx.engine.plan.ACTIVE_SET_UP_TO:
            flops = useful_flops(n, 2 * n, qpx.solve(problem).iterations.mean())
            rate = 1e6 * flops / times[FUSED][-1]
            rows[n] = {"GFLOP/s": figure(rate / 1e9), "share of peak": f"{rate / peak:.0%}"}
    draw(times)
    print(f"Peak: {figure(peak / 1e9)} GFLOP/s")
    print_table("n", rows)


if __name__ == "__main__":
    main()
