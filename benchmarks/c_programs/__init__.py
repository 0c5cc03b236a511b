"""Solvers as C programs that time themselves, for `benchmarks.exported`.

Each builder takes a `Family`, a folder and a `Toolchain`. It writes the `set_up` and `solve` of
main.c, links them, and returns a `Program`. Every solve takes in a member and starts cold.
"""

import contextlib
import io
import re
import subprocess
import sys
import tarfile
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import qpx

MAIN = Path(__file__).with_name("main.c")
DAQP_FLAGS = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]  # of its own build
NO_LIMIT = 1e30


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr.decode()[-3000:]}")
    return done.stdout


def sections(program, tool="size"):
    """The bytes that a program keeps in flash, and in RAM."""
    text, data, zeroed = map(int, run(tool, program).splitlines()[1].split()[:3])
    return np.array([text + data, data + zeroed])


def array(name, values, kind="double"):
    numbers = np.clip(np.ravel(values), -NO_LIMIT, NO_LIMIT).tolist()
    return f"static {kind} {name}[] = {{{', '.join(map(repr, numbers)) or 0}}};\n"


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


class Family(NamedTuple):
    """Problems of one form, as dicts of their parts. Of the matrices only a dense P may vary."""

    members: list

    @property
    def varying(self):
        first, *others = self.members
        return [
            name
            for name, part in first.items()
            if any(each[name] is not part and np.any(each[name] != part) for each in others)
        ]

    def rows(self, member):
        """As lower ≤ Cx ≤ upper, with the bounds first."""
        blocks = []
        if "lb" in member:
            blocks.append((sp.eye_array(len(member["q"])), member["lb"], member["ub"]))
        if "G" in member:
            blocks.append((member["G"], np.full(len(member["h"]), -NO_LIMIT), member["h"]))
        if "A" in member:
            blocks.append((member["A"], member["b"], member["b"]))
        C, lower, upper = zip(*blocks, strict=True)
        return sp.vstack(list(map(sp.csr_array, C)), "csr"), np.hstack(lower), np.hstack(upper)

    def vectors(self):
        """What varies in that form: for each name, a row for each member."""
        lower, upper = zip(*(self.rows(each)[1:] for each in self.members), strict=True)
        parts = {"q": [each["q"] for each in self.members], "lower": lower, "upper": upper}
        return {k: np.array(part) for k, part in parts.items() if np.ptp(part, axis=0).any()}

    def stacked(self, name):
        return np.array([each[name].ravel() for each in self.members])


def pointers(inputs):
    """C expressions for the parts of a member, which lie one after another."""
    starts = np.cumsum([0, *(part.shape[1] for part in inputs.values())])
    return {name: f"(member + {start})" for name, start in zip(inputs, starts, strict=False)}


class Toolchain(NamedTuple):
    compiler: list  # with the flags
    cache: Path  # for the peers' objects, which take long to compile

    def library(self, name, sources, flags):
        folder = self.cache / "".join([name, *self.compiler[1:], Path(self.compiler[0]).name])
        folder.mkdir(parents=True, exist_ok=True)
        objects = [folder / f"{source.stem}.o" for source in sources]
        for source, compiled in zip(sources, objects, strict=True):
            if not compiled.exists():
                self.compile(*flags, "-c", source, "-o", compiled)
        return objects

    def compile(self, *arguments):
        run(*self.compiler, "-ffunction-sections", "-fdata-sections", *arguments)

    def link(self, folder, text, *arguments):
        folder.mkdir(parents=True, exist_ok=True)
        source, program = folder / "solve.c", folder / "main"
        source.write_text(f"#include <string.h>\n{text}")
        # Symbols are bound at the start, since binding one later takes kilobytes of stack.
        self.compile(MAIN, source, *arguments, "-lm", "-Wl,--gc-sections,-z,now", "-o", program)
        return program


class Outcome(NamedTuple):
    seconds: np.ndarray
    solved: np.ndarray
    x: np.ndarray
    heap_and_stack: int


class Program(NamedTuple):
    path: Path
    inputs: dict
    n: int
    variants: tuple = (0,)  # of its settings; the fastest counts
    tolerances: tuple = (0,)  # from loose to tight; the first that is accurate counts

    def __call__(self, tolerance, variant, seconds):
        members = np.hstack(list(self.inputs.values()))
        given = np.r_[members.shape, self.n, members.ravel()].tobytes()
        numbers = np.frombuffer(run(self.path, tolerance, variant, seconds, input=given))
        each = numbers[2:].reshape(len(members), -1)
        return Outcome(each[:, 0], each[:, 1] == 1, each[:, 2:], numbers[:2].sum())


def empty(folder, tools):
    """A program with no solver, whose size is taken from the others'."""
    text = "void set_up(double t, int v) {}\nint solve(double *member, double *x) { return 0; }\n"
    return tools.link(folder, text)


def exported(family, folder, tools, **options):
    first, varying = family.members[0], family.varying
    files = qpx.export_c(qpx.Problem(**first), folder, varying=varying, **options).files
    inputs = {name: family.stacked(name) for name in varying}
    text = f"""
#include "qp.h"
static qp_workspace workspace;
static qp_solution solution;
void set_up(double tolerance, int variant) {{}}
int solve(double *member, double *x) {{
  const qp_inputs inputs = {{{", ".join(pointers(inputs).values())}}};
  const int status = qp_solve(&workspace, &inputs, NULL, &solution);
  memcpy(x, solution.x, sizeof solution.x);
  return status == QP_SOLVED;
}}
"""
    return Program(tools.link(folder, text, files[1]), inputs, len(first["q"]))


def _daqp_source(cache):
    """The wheel has no headers, so pip fetches the source of the installed version."""
    release = version("daqp")
    if not (source := cache / f"daqp-{release}" / "csrc").is_dir():
        download = "download", "--no-deps", "--no-binary", "daqp", "-d", cache
        run(sys.executable, "-m", "pip", *download, f"daqp=={release}")
        with tarfile.open(cache / f"daqp-{release}.tar.gz") as archive:
            archive.extractall(cache, filter="data")
    return source


def daqp(family, folder, tools, *, set_up_once):
    """Set up once, it takes no memory in a solve and redoes only the work on what varies. Its
    variants are with and without its shortcut for no active row, and its elimination of A."""
    first, inputs = family.members[0], family.vectors()
    if "P" in family.varying:
        inputs["P"] = family.stacked("P")
    (C, lower, upper), n = family.rows(first), len(first["q"])
    bounds = n * ("lb" in first)
    parts = {"P": dense(first["P"]), "q": first["q"], "lower": lower, "upper": upper}
    fields = {"P": "H", "q": "f", "lower": "blower", "upper": "bupper"}
    updates = {"P": "Rinv", "q": "v", "lower": "d", "upper": "d"}
    mask = " | ".join(sorted({f"DAQP_UPDATE_{updates[name]}" for name in inputs}))
    if "A" in first:  # or else the problem with A eliminated keeps its last working set
        mask += " | DAQP_UPDATE_sense"
    once = f"""daqp_deactivate_constraints(&work);
  if (daqp_update_ldp({mask} | shortcut, &work, &qp) < 0) return 0;
  daqp_solve(&result, &work);"""
    text = f"""
#include "api.h"
#include "utils.h"
{"".join(array(name, part) for name, part in parts.items())}
{array("C", C[bounds:].toarray())}
{array("sense", np.where(lower == upper, 5, 0), "int")}
static double multipliers[{len(lower)}];
static DAQPProblem qp = {{{n}, {len(lower)}, {bounds}, P, q, C, upper, lower,
                         {"sense" if "A" in first else "NULL"}}};
static DAQPSettings settings;
static DAQPWorkspace work;
static int shortcut;
void set_up(double tolerance, int variant) {{
  daqp_default_settings(&settings);
  settings.primal_tol = tolerance;
  settings.eq_reduction = variant & 2 ? DAQP_EQ_REDUCTION_ON : DAQP_EQ_REDUCTION_OFF;
  shortcut = variant & 1 ? DAQP_UPDATE_unconstrained : 0;
  work.settings = &settings;
  {"setup_daqp(&qp, &work, NULL);" * set_up_once}
}}
int solve(double *member, double *x) {{
  DAQPResult result = {{x, multipliers}};
  {" ".join(f"qp.{fields[name]} = {at};" for name, at in pointers(inputs).items())}
  {once if set_up_once else "daqp_quadprog(&result, &qp, &settings);"}
  return result.exitflag == DAQP_EXIT_OPTIMAL;
}}
"""
    source = _daqp_source(tools.cache)
    flags = [f"-I{source / 'include'}", *DAQP_FLAGS]
    objects = tools.library(source.parent.name, sorted(source.glob("src/*.c")), flags)
    variants = [k for k in range(4) if (set_up_once or not k & 1) and ("A" in first or not k & 2)]
    return Program(tools.link(folder, text, *flags, *objects), inputs, n, variants, (1e-6, 1e-8))


def _with_osqp(generated, tools):
    """What a compiler needs of a folder that OSQP wrote."""
    flags = [f"-I{generated / each}" for each in (".", "inc/public", "inc/private")]
    sources = sorted(generated.glob("src/*.c"))
    mode = re.search(r"EMBEDDED_MODE (\d)", (generated / "osqp_configure.h").read_text())[1]
    objects = tools.library(f"osqp-{version('osqp')}-{mode}", sources, flags)
    return [*flags, generated / "workspace.c", *objects]


# The variant is the number of iterations between two of OSQP's checks; its default is 25.
_OSQP_SETTINGS = (25, 5), tuple(10.0**-k for k in range(3, 11))
_OSQP_SET_UP = """
#include "osqp.h"
#include "workspace.h"
void set_up(double tolerance, int variant) {
  solver.settings->eps_abs = solver.settings->eps_rel = tolerance;
  solver.settings->check_termination = variant;
  solver.settings->warm_starting = 0;
  solver.settings->max_iter = 20000;
}
"""


def osqp(family, folder, tools, *, mode):
    """In the mode "vectors" its step ρ is fixed, here at what it chose for the first member. In
    the mode "matrices" ρ adapts, and is kept from one solve to the next."""
    from osqp import OSQP

    first, inputs = family.members[0], family.vectors()
    (C, lower, upper), n = family.rows(first), len(first["q"])
    P = sp.csc_matrix(sp.triu(sp.csc_array(first["P"])))
    if "P" in family.varying:
        if mode == "vectors":
            return None
        columns, rows = np.nonzero(np.triu(family.stacked("P").any(axis=0).reshape(n, n)).T)
        inputs["P"] = family.stacked("P")[:, rows * n + columns]
        P = sp.csc_matrix((inputs["P"][0], (rows, columns)), (n, n))
    solver = OSQP()
    settings = {"verbose": False, "eps_abs": 1e-7, "eps_rel": 1e-7}
    solver.setup(P, first["q"], sp.csc_matrix(C), lower, upper, **settings)
    solver.solve(raise_error=False)
    solver.codegen(str(folder), parameters=mode, extension_name=None, force_rewrite=True)
    at = pointers(inputs)
    vectors = ", ".join(at.get(name, "NULL") for name in ("q", "lower", "upper"))
    text = f"""{_OSQP_SET_UP}
int solve(double *member, double *x) {{
  {f"osqp_update_data_mat(&solver, {at['P']}, NULL, {P.nnz}, NULL, NULL, 0);" if "P" in at else ""}
  osqp_update_data_vec(&solver, {vectors});
  osqp_solve(&solver);
  memcpy(x, solver.solution->x, {n} * sizeof *x);
  return solver.info->status_val == OSQP_SOLVED;
}}
"""
    path = tools.link(folder, text, *_with_osqp(folder, tools))
    return Program(path, inputs, n, *_OSQP_SETTINGS)


def cvxpygen(family, folder, tools):
    """With OSQP, its default. A varying P comes as its Cholesky factor, which is not timed."""
    import cvxpy as cp
    from cvxpygen import cpg

    parts, n = dict(family.members[0]), len(family.members[0]["q"])
    inputs = {name: family.stacked(name) for name in family.varying if name != "P"}
    parts |= {k: cp.Parameter(each.shape[1], name=k, value=each[0]) for k, each in inputs.items()}
    x = cp.Variable(n, name="x")
    if "P" in family.varying:
        factors = np.linalg.cholesky(family.stacked("P").reshape(-1, n, n), upper=True)
        rows, columns = np.nonzero(factors.any(axis=0))
        inputs["R"] = factors[:, rows, columns]
        R = cp.Parameter(len(rows), name="R", value=inputs["R"][0])
        sums = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        quadratic = cp.sum_squares(sums @ cp.multiply(R, x[columns]))
    else:
        quadratic = cp.quad_form(x, parts["P"], assume_PSD=True)
    limits = [sp.csr_array(parts["G"]) @ x <= parts["h"]] if "G" in parts else []
    limits += [sp.csr_array(parts["A"]) @ x == parts["b"]] if "A" in parts else []
    limits += [parts["lb"] <= x, x <= parts["ub"]] if "lb" in parts else []
    model = cp.Problem(cp.Minimize(quadratic / 2 + parts["q"] @ x), limits)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        cpg.generate_code(model, code_dir=str(folder), solver="OSQP", wrapper=False)
    updates = "\n  ".join(
        f"for (int i = 0; i < {inputs[name].shape[1]}; i++) cpg_update_{name}(i, {at}[i]);"
        for name, at in pointers(inputs).items()
    )
    text = f"""#include "cpg_solve.h"{_OSQP_SET_UP}
int solve(double *member, double *x) {{
  {updates}
  cpg_solve();
  memcpy(x, CPG_Result.prim->x, {n} * sizeof *x);
  return solver.info->status_val == OSQP_SOLVED;
}}
"""
    own = [folder / "c" / "src" / f"cpg_{name}.c" for name in ("solve", "workspace")]
    solver = _with_osqp(folder / "c" / "solver_code", tools)
    path = tools.link(folder, text, f"-I{folder / 'c' / 'include'}", *own, *solver)
    return Program(path, inputs, n, *_OSQP_SETTINGS)
