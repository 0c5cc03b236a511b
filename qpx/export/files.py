"""The texts of an export. Only the checked name and our own words go into them."""

import math
import textwrap
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qpx.inputs.data import Guess
from qpx.optimality.statuses import Status
from qpx_backends.fused.render.c99 import TYPES, Source, literals

KEYWORDS = frozenset(
    """auto bool break case catch char class const continue default delete do double else enum
    explicit extern false float for friend goto if inline int long namespace new operator private
    protected public register restrict return short signed sizeof static struct switch template this
    throw true try typedef typename union unsigned using virtual void volatile while""".split()  # noqa: SIM905
)
SYSTEM_HEADERS = frozenset(
    """alloca assert complex ctype endian errno features fenv float inttypes limits locale math
    newlib pthread sched setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings time
    unistd wchar wctype""".split()  # noqa: SIM905
)
_STATUSES = {
    Status.SOLVED: "x and the multipliers passed the check of optimality",
    Status.LOCAL_SOLUTION: "x is a local minimiser of a problem that is not convex",
    Status.PRIMAL_INFEASIBLE: "no x meets the constraints; the multipliers prove it",
    Status.DUAL_INFEASIBLE: "the objective falls without end along x",
    Status.NONCONVEX: "P is not positive semidefinite",
    Status.MAX_ITERATIONS: "the limit was reached; x is the best point so far",
    Status.NUMERICAL_ERROR: "the method stalled; x is the best point so far",
    Status.INVALID_DATA: "an input is NULL or NaN, or is infinite and no limit",
}


class Field(NamedTuple):
    """Of the inputs or of the solution."""

    name: str
    node: Any  # of the recording, with a shape and a dtype
    meaning: str
    example: Any = None  # an input's values

    @property
    def size(self) -> int:
        return math.prod(self.node.shape)


class Interface(NamedTuple):
    name: str
    precision: str
    inputs: Sequence[Field]
    results: Sequence[Field]
    methods: str
    iteration_limit: int
    source: Source

    @property
    def workspace_bytes(self) -> int:
        return self.source.slots * np.dtype(self.precision).itemsize

    @property
    def signature(self) -> str:
        name, indent = self.name, " " * (len(self.name) + 11)
        return (
            f"int {name}_solve({name}_workspace *workspace, const {name}_inputs *inputs,\n"
            f"{indent}const {name}_solution *warm_start, {name}_solution *solution)"
        )


def texts(interface: Interface) -> dict[str, str]:
    """By the names of their files."""
    name, checksum = interface.name, zlib.crc32(_header(interface, 0).encode())
    return {
        f"{name}.h": _header(interface, checksum),
        f"{name}.c": _solver(interface, checksum),
        f"{name}_example.c": _example(interface),
        "CMakeLists.txt": _cmake(name),
    }


def _commented(declaration: str, field: Field) -> str:
    shape = field.node.shape
    size = f"({', '.join(map(str, shape))})" if all(shape) else "unused"
    note = ", ".join(filter(None, [size * bool(shape), field.meaning * all(shape)]))
    if len(line := f"  {declaration};" + f"  /* {note} */" * bool(note)) <= 100:
        return line
    lines = textwrap.fill(note, 97, initial_indent="  /* ", subsequent_indent="     ")
    return f"{lines} */\n  {declaration};"


def _header(interface: Interface, checksum: int) -> str:
    name, (real, integer) = interface.name, TYPES[interface.precision]

    def result(field: Field) -> str:
        length = f"[{max(1, field.size)}]" if field.node.shape else ""
        return f"{real if field.node.dtype == 'real' else 'int'} {field.name}{length}"

    pointers = [_commented(f"const {real} *{each.name}", each) for each in interface.inputs]
    inputs = "\n".join(pointers) or "  int unused;"
    results = "\n".join(_commented(result(each), each) for each in interface.results)
    statuses = "\n".join(
        f"  {name.upper()}_{status.name} = {int(status)},  /* {meaning} */"
        for status, meaning in _STATUSES.items()
    )
    limit = f"{name.upper()}_ITERATION_LIMIT = {interface.iteration_limit}"
    return f"""\
/* A solver for one form of quadratic program, written by qpx. Export it again to change it.

       minimise x'Px / 2 + q'x  subject to  h_lower <= Gx <= h,  Ax = b,  lb <= x <= ub

   Method: {interface.methods}, in {interface.precision}.
   It takes no heap and keeps no state, so threads with a workspace each can solve at once. */

#ifndef QPX_EXPORT_{name}_H
#define QPX_EXPORT_{name}_H {checksum:#010x}

#ifdef __cplusplus
extern "C" {{
#endif

enum {{
{statuses}
  {limit}  /* no status: the most iterations that a solve takes */
}};

/* What varies. It is only read. Arrays go row by row, and a limit may be INFINITY. */
typedef struct {{
{inputs}
}} {name}_inputs;

typedef struct {{
{results}
}} {name}_solution;

/* {interface.workspace_bytes} bytes. They need no initialisation, and keep nothing. */
typedef union {{ {real} r; {integer} i; }} {name}_slot;
typedef struct {{ {name}_slot slots[{interface.source.slots}]; }} {name}_workspace;

/* Returns the status. `warm_start` is NULL or an earlier solution, and may be `solution` itself. */
{interface.signature};

#ifdef __cplusplus
}}
#endif
#endif
"""


def _solver(interface: Interface, checksum: int) -> str:
    name = interface.name
    given = [f"inputs->{each.name}" for each in interface.inputs]
    given += ["&is_warm", *(f"is_warm ? warm_start->{part} : NULL" for part in Guess._fields)]
    results = [f"&solution->{each.name}" for each in interface.results]
    unused = "".join(
        f"  solution->{each.name}[0] = 0;\n" for each in interface.results if not each.size
    )
    separator = ",\n    "
    return f"""\
/* Written by qpx; {name}.h is the interface. Read from the end: `run` is the method and its checks,
   one array operation a line, and all its arrays lie in the workspace `a`. */

#include "{name}.h"
/* With another export's header, the solver would write past the caller's arrays. */
#if QPX_EXPORT_{name}_H != {checksum:#010x}
#error "{name}.h and {name}.c are from different exports."
#endif

#include <math.h>
#include <string.h>

typedef {name}_slot slot;
{interface.source.text}
{interface.signature} {{
  const int is_warm = warm_start != NULL;
  const void *const given[] = {{
    {separator.join(given)}
  }};
  void *const results[] = {{
    {separator.join(results)}
  }};
  const Job job = {{given, results}};
  (void)inputs;
  run(&job, workspace->slots);
{unused}  return solution->status;
}}
"""


def _example(interface: Interface) -> str:
    name, (real, _) = interface.name, TYPES[interface.precision]
    arrays = "".join(
        f"static const {real} given_{each.name}[] = {{\n{literals(each.example.flat)}\n}};\n"
        for each in interface.inputs
    )
    pointers = ", ".join(f"given_{each.name}" for each in interface.inputs) or "0"
    shown = next((each for each in interface.results if each.name == "variable0"), None)
    shown = shown or interface.results[0]
    return f"""\
/* Solves the problem that was exported, and then again from that solution. */

#include <math.h>
#include <stdio.h>

#include "{name}.h"

{arrays}
static {name}_workspace workspace;
static {name}_solution solution;

int main(void) {{
  const {name}_inputs inputs = {{{pointers}}};
  int status = {name}_solve(&workspace, &inputs, NULL, &solution);
  printf("status %d after %d iterations\\n", status, solution.iterations);
  status = {name}_solve(&workspace, &inputs, &solution, &solution);
  printf("status %d after %d iterations from a warm start\\n", status, solution.iterations);
  printf("objective %.9g\\n{shown.name}", (double)solution.objective);
  for (int i = 0; i < {shown.size}; i++) printf(" %.9g", (double)solution.{shown.name}[i]);
  printf("\\n");
  return status > {name.upper()}_LOCAL_SOLUTION;
}}
"""


def _cmake(name: str) -> str:
    return f"""\
cmake_minimum_required(VERSION 3.13)
project({name} C)

add_library({name}_solver {name}.c)
set_target_properties({name}_solver PROPERTIES C_STANDARD 99)
target_include_directories({name}_solver PUBLIC ${{CMAKE_CURRENT_SOURCE_DIR}})
if(NOT MSVC)
  # The solver never reads errno, and without it a square root is one instruction.
  target_compile_options({name}_solver PRIVATE -fno-math-errno)
  target_link_libraries({name}_solver PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  add_executable({name}_example {name}_example.c)
  set_target_properties({name}_example PROPERTIES C_STANDARD 99)
  target_link_libraries({name}_example {name}_solver)
endif()
"""
