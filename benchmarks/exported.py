"""The exported C beside DAQP, OSQP and CVXPYgen. Run: python -m benchmarks.exported

All are compiled with the same compiler and flags, solve in float64 from a cold start, and are timed
inside C. A member's time is the best of many passes over its set; the tables have the median and
the worst member. Only what differs between the members varies. A peer gets the loosest tolerance
at which it is accurate on every member, and the fastest of a few settings. DAQP also gets the
flags of its own build, which let it reorder sums. Needs Linux with glibc, and the `bench` extra.
"""

import argparse
import shlex
import shutil
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import qpsolvers

import qpx
from benchmarks import c_programs, contenders, datasets, sparse_workloads
from benchmarks.c_programs import Family, Toolchain, dense
from benchmarks.timing import figure, print_table

ACCURACY = 1e-6  # of the objective, relative, and of the constraints; x is not unique in all sets
ROUNDS, TURN = 5, 0.05  # the solvers take turns of so many seconds
CORTEX_M4F = "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard -mthumb -Os -fno-math-errno"
MOST_FLASH, MOST_RAM = 64 * 1024, 32 * 1024


def robotics(name):
    members = contenders.members(datasets.real_batch(name))
    return Family([{k: part for k, part in each.items() if part is not None} for each in members])


def masses():
    """One controller of 6 masses over 30 steps, from 20 initial states."""
    first, *_ = members = sparse_workloads.masses(20)
    return Family([dict(first, b=each["b"]) for each in members])


FAMILIES = {name: partial(robotics, name) for name in datasets.IK + datasets.MPC}
FAMILIES["masses 6x30"] = masses
SOLVERS = {
    "qpx": [c_programs.exported],
    "qpx, active-set": [partial(c_programs.exported, method="active-set")],
    "DAQP": [partial(c_programs.daqp, set_up_once=False)],
    "DAQP, set up once": [partial(c_programs.daqp, set_up_once=True)],
    "OSQP": [partial(c_programs.osqp, mode=mode) for mode in ("vectors", "matrices")],
}
if find_spec("cvxpygen"):
    SOLVERS["CVXPYgen"] = [c_programs.cvxpygen]
LEADS = {"DAQP": 1, "DAQP, set up once": 1, "OSQP": 3, "CVXPYgen": 3}  # the targets


class Figures(NamedTuple):
    median: float
    worst: float
    error: float
    flash: int
    ram: int


def error_of(family):
    """A function of an outcome: its largest error, against PIQP's solutions."""

    def objective(member, x):
        return x @ (member["P"] @ x / 2 + member["q"])

    tight = {"eps_abs": 1e-10, "eps_rel": 0, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 0}
    known = []
    for member in family.members:
        x = qpsolvers.solve_qp(**{k: dense(v) for k, v in member.items()}, solver="piqp", **tight)
        known.append((member, objective(member, x), *family.rows(member)))

    def error(outcome):
        errors = [
            [abs(objective(member, x) - best) / (1 + abs(best)), *(lower - C @ x), *(C @ x - upper)]
            for (member, best, C, lower, upper), x in zip(known, outcome.x, strict=True)
        ]
        return np.max(errors) if outcome.solved.all() else np.inf

    return error


def tuned(programs, error):
    """The program, tolerance and variant that are fastest among the accurate, or else closest."""
    tried = []
    for program in filter(None, programs):
        for variant in program.variants:
            for tolerance in program.tolerances:
                found = error(outcome := program(tolerance, variant, TURN))
                rank = max(found, ACCURACY), np.median(outcome.seconds)
                tried.append((rank, (program, tolerance, variant)))
                if found <= ACCURACY or np.isinf(found):
                    break
    return min(tried, key=lambda each: each[0])[1]


def measure(family, solvers, tools, folder):
    error, chosen = error_of(family), {}
    for k, (name, builders) in enumerate(solvers.items()):
        programs = [build(family, folder / f"{k}.{j}", tools) for j, build in enumerate(builders)]
        chosen[name] = tuned(programs, error)
    rounds = [
        {name: program(*settings, TURN) for name, (program, *settings) in chosen.items()}
        for _ in range(ROUNDS)
    ]
    figures, bare = {}, c_programs.sections(c_programs.empty(folder, tools))
    for name, (program, *_) in chosen.items():
        seconds, last = np.min([each[name].seconds for each in rounds], axis=0), rounds[-1][name]
        flash, ram = c_programs.sections(program.path) - bare
        times = np.median(seconds), seconds.max()
        figures[name] = Figures(*times, error(last), flash, ram + last.heap_and_stack)
    return figures


def cells(name, figures):
    return {
        "median, µs": figure(1e6 * figures.median),
        "worst, µs": figure(1e6 * figures.worst),
        "error": f"{figures.error:.0e}" + " (not accurate)" * (not figures.error <= ACCURACY),
        "code and data, KiB": figure(figures.flash / 1024),
        "RAM, KiB": "" if name == "DAQP" else figure(figures.ram / 1024),  # it frees its heap
    }


def verdict(ours, theirs, target):
    if not ours.error <= ACCURACY:
        return "missed: qpx is not accurate"
    if not theirs.error <= ACCURACY:
        return "not accurate"
    lead, worst = theirs.median / ours.median, theirs.worst / ours.worst
    return f"{figure(lead)} ({figure(worst)}) {'met' if lead >= target else 'missed'}"


def microcontroller(folder):
    """The flash and RAM of a whole program for a Cortex-M4F, with what it takes of newlib."""
    family, compiler = robotics("LIPMWALK"), ["arm-none-eabi-gcc", *CORTEX_M4F.split()]
    problem, options = (
        qpx.Problem(**family.members[0]),
        {"method": "active-set", "dtype": "float32"},
    )
    header, solver, *_ = qpx.export_c(problem, folder, varying=family.varying, **options).files
    inputs = "".join(f"float {k}[{family.members[0][k].size}];\n" for k in family.varying)
    (folder / "main.c").write_text(f"""#include "{header.name}"
{inputs}qp_workspace workspace;
qp_solution solution;
int main(void) {{
  const qp_inputs inputs = {{{", ".join(family.varying)}}};
  return qp_solve(&workspace, &inputs, 0, &solution);
}}
""")
    flags = "--specs=nano.specs", "--specs=nosys.specs", "-Wl,--gc-sections", "-fstack-usage"
    c_programs.run(*compiler, *flags, "main.c", solver, "-lm", "-o", "main", cwd=folder)
    flash, ram = c_programs.sections(folder / "main", "arm-none-eabi-size")
    frames = [line for path in folder.glob("*.su") for line in path.read_text().splitlines()]
    stack = sum(int(line.split("\t")[1]) for line in frames)  # no chain of calls is deeper
    return {
        name: {"bytes": f"{size:,}", "target": f"{most:,} {'met' if size <= most else 'missed'}"}
        for name, size, most in [("flash", flash, MOST_FLASH), ("RAM", ram + stack, MOST_RAM)]
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--peers", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--compiler", default="cc -O3 -fno-math-errno", help="with its flags")
    parser.add_argument("--folder", type=Path, help="keeps the programs, and the peers' objects")
    arguments = parser.parse_args()
    solvers = {"qpx": SOLVERS["qpx"]} | contenders.matching(SOLVERS, arguments.peers)
    with tempfile.TemporaryDirectory() as temporary:
        folder, leads = (arguments.folder or Path(temporary)).resolve(), {}
        tools = Toolchain(shlex.split(arguments.compiler), folder / "peers")
        for name, make in contenders.matching(FAMILIES, arguments.workloads).items():
            family = make()
            is_dense = isinstance(family.members[0]["P"], np.ndarray)
            fitting = {k: each for k, each in solvers.items() if is_dense or "active-set" not in k}
            found = measure(family, fitting, tools, folder / name)
            title = f"{name}, varying {' '.join(family.varying)}"
            print_table(title, {solver: cells(solver, each) for solver, each in found.items()})
            leads[name] = {
                f"{peer}: {target}": verdict(found["qpx"], found[peer], target)
                for peer, target in LEADS.items()
                if peer in found
            }
        print_table("qpx's lead in the median (and worst), and its target", leads)
        if shutil.which("arm-none-eabi-gcc"):
            title = "LIPMWALK, active-set, float32, Cortex-M4F"
            print_table(title, microcontroller(folder / "cortex-m4f"))
        else:
            print("\nThe sizes for a Cortex-M4F need arm-none-eabi-gcc.")


if __name__ == "__main__":
    main()
