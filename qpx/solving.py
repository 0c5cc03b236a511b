"""`qpx.solve`: normalise, place, plan, execute."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpx.engine.driver import Gauge
from qpx.engine.execution import Execution
from qpx.engine.log import Entry
from qpx.engine.options import Options, limits_of, parse, plan, sparse_choice
from qpx.engine.shortcuts import NAMES, ONE_PLAN_UP_TO, Shortcuts, form_of, guess_values
from qpx.engine.stages import Inputs
from qpx.inputs import storage
from qpx.inputs.data import Data, parts_of, place
from qpx.inputs.labels import checked_labels
from qpx.problem import Problem, as_problem, is_problem, with_scipy_kept
from qpx.solution import Solution
from qpx_backends import Mode, entry_point, lending, placement, registry
from qpx_backends.placement import Placement

_shortcuts = Shortcuts()


@entry_point
def solve(
    P: Any,
    q: Any = None,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    h_lower: Any = None,
    **options: Any,
) -> Solution:
    """Minimise ½ x'Px + q'x subject to h_lower ≤ Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    Pass the parts, with the shapes that `Problem` lists, or one `Problem` (ours or qpsolvers').
    Leading axes are a batch. The result is differentiable in JAX and torch.

    Options:
        method: "auto", "active-set", "interior-point", "barrier", "fixed-point", "ellipsoid",
            "potential-reduction", or an object from `qpx.methods`.
        backend, device, dtype: where to solve; by default where the inputs are.
        fuse: whether to run as one compiled kernel; None decides from the shapes.
        sparse: whether to work on sparse matrices; None decides from the shapes and the pattern.
        eps_abs, eps_rel, max_iter: when to stop; the defaults follow the dtype and the method.
        time_limit: seconds after which undecided members end as TIME_LIMIT.
        warm_start: an earlier `Solution`, or an x of shape (..., n).
        starts, seed: how many seeded starting points "potential-reduction" tries.
        soft: an ℓ1 penalty on the rows of G, a scalar or (..., m); inf keeps a row hard.
        smoothing: above 0, derivatives are those of the central path at that complementarity.
        derivative_tol: a member's derivatives are NaN if their relative residual is above it.
        x_tol: stop once `error_bound` is below it.
        verbose: print a table of the iterations.

    >>> solve([[2, 0], [0, 2]], [-2, -5], G=[[1, 1]], h=[1], lb=0).x.round(6) + 0
    array([0., 1.])
    """
    offset, soft, start = None, None, None
    if options:
        offset, soft = options.pop("offset", None), options.pop("soft", None)
        start = options.pop("warm_start", None)
    parts = P, q, G, h, A, b, lb, ub, h_lower, offset
    if type(P) is not np.ndarray and is_problem(P):
        for name, part in zip(NAMES[1:], parts[1:], strict=False):
            if part is not None:
                raise TypeError(
                    f"{name} was given beside a Problem; use problem.replace({name}=...)."
                )
        if not isinstance(P, Problem):
            parts = P.P, P.q, P.G, P.h, P.A, P.b, P.lb, P.ub, None, None
        elif P._labels is None:
            parts = P[:]
    values = parts if soft is None and start is None else (*parts, soft, *guess_values(start))
    first, form = parts[0], None
    small = type(first) is np.ndarray and first.ndim == 2 and len(first) <= ONE_PLAN_UP_TO
    settings = small and first.dtype.char, *options.items()
    try:
        solution = _shortcuts.of_known_parts(settings, values)
        if solution is None:
            form = form_of(settings, values)
            solution = _shortcuts.of_known_shape(form, values)
    except TypeError:  # an option that cannot be hashed
        solution = form = None
    if solution:
        return solution

    options |= {"soft": soft, "warm_start": start}
    named = dict(zip(NAMES, parts, strict=False))
    if not form and (lent := lending.call_on_loan(solve, named | options)):
        return lent
    given = parse(options)
    if is_problem(P):
        problem = as_problem(P)
    elif given.sparse is False:
        problem = Problem(**named, sparse=False)
    else:
        problem = Problem(**with_scipy_kept(named))
    execution, inputs = prepare(problem, given, locate(problem, given))
    if form is not None and not storage.is_searched(problem.n, sparse_choice(given)):
        _shortcuts.learn(settings, dict(zip(NAMES, values, strict=False)), execution, inputs)
    return execution(inputs)


def locate(problem: Problem, options: Options) -> Placement:
    """Where the solve happens. A penalty or a warm start follows the problem unless traced."""
    values = parts_of(problem)
    start = options.warm_start
    for name, value in [("soft", options.soft), ("warm_start", getattr(start, "x", start))]:
        backend = registry.owner(value)
        if backend is not None and backend.name != "numpy":
            values[name] = value
    return placement.infer(values, options.backend, options.device, options.dtype)


def prepare(
    problem: Problem,
    options: Options,
    where: Placement,
    *,
    repeated: bool = False,
    listener: Callable[[Entry], None] | None = None,
) -> tuple[Execution, Inputs]:
    """The static and the array half of a solve."""
    from qpx.derivatives.rule import Rule  # kept out of `import qpx`

    checked_labels({"soft": options.soft, "warm_start": options.warm_start}, problem._labels)
    data, guess = place(
        where, problem, options.soft, options.warm_start, sparse=sparse_choice(options)
    )
    program = plan(
        options, data, where, warm=guess is not None, gauge=_gauge(options, data), listener=listener
    )
    mode = Mode(options.fuse, repeated)
    rule = Rule(where.backend, mode, float(options.smoothing or 0), options.derivative_tol)
    execution = Execution(where.backend, program, mode, options.starts, options.seed, rule)
    return execution, Inputs(data, limits_of(options, where.precision), guess)


def _gauge(options: Options, data: Data) -> Gauge | None:
    if options.x_tol is None:
        return None
    from qpx.bounds.general import gauge  # only this option needs it

    return gauge(data)
