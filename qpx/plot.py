"""Pictures of the histories that `qpx.record` returns. They need matplotlib."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from qpx.files.matrices import as_dense
from qpx.files.model import host_parts
from qpx.problem import Problem

__all__ = ["convergence", "iterates"]

History = Mapping[str, Any]
Window = tuple[float, float, float, float]  # left, right, bottom, top
_RESIDUALS = ("primal_residual", "dual_residual", "duality_gap")
_FLOOR = 1e-17  # where an exact 0 is drawn on a logarithmic axis
_MOST_MARKERS = 100
_MARKERS = "os^Dv<>"
_FILL, _EDGE = "#c9dff066", "#35566f"


def require_matplotlib() -> None:
    """Raise ImportError, with the remedy, if plots cannot be drawn."""
    if find_spec("matplotlib") is None:
        raise ImportError("Plots need matplotlib, the extra 'plot': pip install matplotlib")


def convergence(histories: History | Mapping[str, History], *, ax: Any = None) -> Any:
    """Draw residuals against iterations, and return the matplotlib axes.

    One history gives a line for each of the three residuals. A mapping from labels to histories
    gives a line for each, of its largest residual. A batch is drawn by its worst running member.

    >>> import qpx
    >>> problem = qpx.Problem([[2.0]], [-4.0], ub=1)
    >>> methods = ["active-set", "interior-point"]
    >>> ax = convergence({name: qpx.record(problem, method=name)[1] for name in methods})
    >>> [line.get_label() for line in ax.lines]
    ['active-set', 'interior-point']
    """
    labelled = _labelled(histories)
    if list(labelled) == [""]:
        curves = {name.replace("_", " "): _worst(labelled[""], [name]) for name in _RESIDUALS}
    else:
        curves = {label: _worst(history, _RESIDUALS) for label, history in labelled.items()}
    ax = _axes(ax)
    for i, (label, curve) in enumerate(curves.items()):
        ax.semilogy(np.maximum(curve, _FLOOR), label=label, **_style(i, len(curve)))
    lengths = [len(curve) for curve in curves.values()]
    if max(lengths) > max(20 * min(lengths), 100):  # or the quick methods would not be seen
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=0)
    else:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="residual" if "" in labelled else "largest residual")
    ax.grid(alpha=0.3)
    _legend(ax)
    return ax


def iterates(
    problem: Problem,
    histories: History | Mapping[str, History] | None = None,
    *,
    window: Window | None = None,
    ax: Any = None,
) -> Any:
    """Draw a two-variable problem's feasible set and contours, with paths, and return the axes.

    `histories` is one history or a mapping from labels to histories; a star ends each path.
    `window` is (left, right, bottom, top), by default around the paths and the feasible set.

    >>> import qpx
    >>> problem = qpx.Problem([[2, 0], [0, 2]], [-2, -5], G=[[1, 1]], h=[1], lb=0)
    >>> iterates(problem, qpx.record(problem)[1], window=(-1, 2, -1, 3)).get_ylim()
    (np.float64(-1.0), np.float64(3.0))
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qpx.Problem, got {type(problem).__name__}.")
    if problem.n != 2 or problem.batch_shape:
        raise ValueError(f"problem must be one problem in two variables, got {problem}.")
    labelled = {} if histories is None else _labelled(histories)
    paths = {label or "iterates": _path(history) for label, history in labelled.items()}
    parts = {name: as_dense(part) for name, part in host_parts(problem).items()}
    normals, limits = _half_planes(parts)
    window = window or _window(normals, limits, list(paths.values()))
    ax = _axes(ax)
    _draw_contours(ax, parts["P"], parts["q"], window)
    _draw_feasible_set(ax, normals, limits, window)
    for i, (label, path) in enumerate(paths.items()):
        (line,) = ax.plot(*path.T, label=label, **_style(i, len(path)))
        ax.plot(*path[-1:].T, "*", color=line.get_color(), markersize=14, mec="black", zorder=3)
    ax.set(xlim=window[:2], ylim=window[2:], xlabel="x[0]", ylabel="x[1]")
    _legend(ax)
    return ax


def _draw_contours(ax: Any, P: Any, q: Any, window: Window) -> None:
    across, up = np.linspace(*window[:2], 200), np.linspace(*window[2:], 200)
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    cost = np.vecdot(grid, grid @ P / 2 + q)
    if np.isfinite(cost).all() and np.ptp(cost) > 0:
        levels = np.unique(
            np.quantile(cost, np.linspace(0.06, 0.98, 12) ** 2)
        )  # evenly spaced rings
        ax.contour(
            across, up, cost, levels, colors="0.75", linewidths=0.7, linestyles="-", zorder=1
        )


def _draw_feasible_set(ax: Any, normals: Any, limits: Any, window: Window) -> None:
    corners = _feasible_corners(normals, limits, window)
    if len(corners):
        ax.fill(*corners.T, facecolor=_FILL, edgecolor=_EDGE, label="feasible set")
        return
    for i, (normal, limit) in enumerate(zip(normals, limits, strict=True)):
        point, label = limit * normal, None if i else "constraints (no feasible point in view)"
        ax.axline(point, point + normal[::-1] * [1, -1], color=_EDGE, linewidth=1, label=label)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _labelled(histories: Any) -> dict[str, History]:
    def is_history(value: Any) -> bool:
        return isinstance(value, Mapping) and all(name in value for name in ("x", *_RESIDUALS))

    if is_history(histories):
        return {"": histories}
    if isinstance(histories, Mapping) and histories and all(map(is_history, histories.values())):
        return dict(histories)
    raise TypeError(
        "histories must be the second result of qpx.record, with at least one iterate, or a "
        f"mapping from labels to such histories; got {histories!r:.60}."
    )


def _style(index: int, points: int) -> dict[str, Any]:
    marker = _MARKERS[index % len(_MARKERS)] if points <= _MOST_MARKERS else None
    return {"marker": marker, "markersize": 4, "linewidth": 1.3}


def _legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small").get_texts():
            text.set_parse_math(False)


def _worst(history: History, names: Any) -> Any:
    """The largest of the named figures at each step. Finished members are NaN."""
    figures = [abs(history[name]).reshape(len(history[name]), -1) for name in names]
    return np.fmax.reduce(np.concatenate(figures, axis=1), axis=1)


def _path(history: History) -> Any:
    x = history["x"]
    if x.shape[1:] != (2,):
        raise ValueError(f"A history's x must have shape (steps, 2), got {x.shape}.")
    return x[np.isfinite(x).all(axis=1)]


def _half_planes(parts: dict[str, Any]) -> tuple[Any, Any]:
    """Every finite limit as normal·x ≤ limit, with normals of length 1."""
    matrices = parts | {"box": np.eye(2)}
    sides = [("G", "h", 1), ("G", "h_lower", -1), ("A", "b", 1), ("A", "b", -1)]
    blocks = [
        sign * np.column_stack([matrices[matrix], parts[limit]])
        for matrix, limit, sign in [*sides, ("box", "ub", 1), ("box", "lb", -1)]
        if limit in parts
    ]
    rows = np.concatenate([np.zeros((0, 3)), *blocks])
    rows = rows[np.isfinite(rows).all(axis=1) & rows[:, :2].any(axis=1)]
    rows /= np.hypot(rows[:, :1], rows[:, 1:2])
    return rows[:, :2], rows[:, 2]


def _feasible_corners(normals: Any, limits: Any, window: Window) -> Any:
    left, right, bottom, top = window
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]], float)
    for normal, limit in zip(normals, limits, strict=True):
        corners = _clipped(corners, normal, limit)
    return corners


def _clipped(corners: Any, normal: Any, limit: float) -> Any:
    """The part of a convex polygon with normal·x ≤ limit. An equality leaves a thin one."""
    excess = corners @ normal - limit - 1e-12 * abs(corners).max(initial=0)
    kept = []
    for i in range(len(corners)):
        if (excess[i - 1] > 0) != (excess[i] > 0):
            fraction = excess[i - 1] / (excess[i - 1] - excess[i])
            kept.append(corners[i - 1] + fraction * (corners[i] - corners[i - 1]))
        if excess[i] <= 0:
            kept.append(corners[i])
    return np.reshape(kept, (-1, 2))


def _window(normals: Any, limits: Any, paths: list[Any]) -> Window:
    """Around the paths and the feasible set's corners, leaving out those that are far away."""
    points = np.concatenate([np.zeros((0, 2)), *paths])
    scale = abs(points).max(initial=0) or abs(limits).max(initial=0) or 1.0
    reach = 10 * scale
    corners = _feasible_corners(normals, limits, (-reach, reach, -reach, reach))
    if not len(corners):
        corners = normals * limits[:, None]  # each boundary's point nearest to the origin
    points = np.concatenate([points, corners[abs(corners).max(axis=1) < 0.99 * reach]])
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    size = high - low
    margin = np.where(size > 1e-6 * scale, 0.15 * size, size.max() / 2 if size.any() else scale)
    (left, bottom), (right, top) = low - margin, high + margin
    return left, right, bottom, top
