"""The path of the search over its landscape."""

from collections.abc import Callable

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

import ceopt_jax as ce

from .._base._types import PyTree, UserFunction
from . import _axes, _landscape, _records
from ._landscape import Landscape, PlotAxis

_RESTART_GROWTH = 4  # within a run, sigma does not grow this much in one iteration
_MOST_RUNS = 6
_SAME_PLACE, _VISIBLE_SPAN = 0.02, 0.1  # of the picture's width
_NUM_LEVELS = 16
_PATH_COLOUR, _EQUALITY_COLOUR = "#d9480f", "#862e9c"
_INFEASIBLE: dict[str, PyTree] = {"facecolor": "0.85", "edgecolor": "0.3", "label": "infeasible"}
_OPTIMA: dict[str, PyTree] = {
    "marker": "D",
    "linestyle": "none",
    "color": "white",
    "markeredgecolor": "black",
    "markersize": 8,
}


def path(
    result: ce.Result,
    fun: UserFunction,
    space: PyTree,
    *,
    args: PyTree = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Plot the path of the mean over a landscape of one or two free variables.

    The infeasible region is grey, and each equality is a curve. Restarts split the winning
    start into runs. One that travelled to `result.x` is bold, a few that ended elsewhere are
    thin, and every end is marked. With `num_optima`, each of `result.optima` is a diamond.
    Only sampling moves the mean; if no run sampled, the path is that of the best point.

    Args:
        result: The result of a search with `history=True`.
        fun: The objective, as given to `minimize`. Constraints in an `Evaluation` are drawn too.
        space: The space of the search, or a smaller one to zoom in. Fixed variables do not
            count, and an open side ends just beyond the path.
        args: As given to `minimize`.
        ineq: As given to `minimize`.
        eq: As given to `minimize`.
        resolution: Grid points per variable. In two variables, `fun` is evaluated at its square.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    history = _records.history(result)
    if not isinstance(resolution, int | np.integer) or resolution < 2:
        raise ValueError(f"resolution: expected an int of at least 2, got {resolution!r}")
    axes = _landscape.free_axes(space, history, resolution)
    landscape = _landscape.evaluate(axes, result.x, fun, ineq, eq, args)
    ax = _axes.given_or_new(ax)
    columns = [axis.column for axis in axes]
    means, name = _records.table(history.x_mean)[:, columns], "path of the mean"
    answer = _records.flat(result.x)[columns]
    runs = _runs(_records.table(history.sigma)[:, columns], _is_sampling(history))
    if not runs:
        means, name = _records.table(history.x_best)[:, columns], "path of the best point"
        runs = [np.arange(len(means))]
    chosen = _worth_drawing(
        [_on_page(axes, means[run]) for run in runs], _on_page(axes, answer[None])
    )
    if len(axes) == 1:
        ticks = axes[0].ticks
        _draw_curve(ax, ticks, landscape)
        heights = np.interp(means[:, 0], ticks, landscape.fun, left=np.nan, right=np.nan)
        means, answer = np.column_stack([means, heights]), np.append(answer, float(result.fun))
    else:
        _draw_surface(ax, axes, landscape)
    _draw_runs(ax, [means[run] for run in runs], chosen, name)
    _draw_optima(ax, result, columns)
    ax.plot(*answer, "*", color="gold", markeredgecolor="black", markersize=14, label="best point")
    for letter, axis in zip("xy", axes, strict=False):
        ax.set(**{f"{letter}scale": "log" if axis.log else "linear", f"{letter}label": axis.name})
        ax.set(**{f"{letter}lim": (axis.ticks[0], axis.ticks[-1])})
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def _is_sampling(history: ce.History) -> np.ndarray:
    """Say whether each iteration refitted the population. In any other, its mean stands still."""
    is_refitted, means = np.isfinite(history.sigma_error), _records.table(history.x_mean)
    is_held = ~is_refitted[1:] & (means[1:] == means[:-1]).all(axis=1)
    return is_refitted | ~is_held.any()


def _runs(sigma: np.ndarray, is_sampling: np.ndarray) -> list[np.ndarray]:
    """Return the iterations of each run.

    The history does not mark restarts, but sigma betrays them.
    """
    has_grown = (sigma[1:] > _RESTART_GROWTH * sigma[:-1]).any(axis=1)
    is_new = has_grown & (sigma[1:] >= sigma[:-1]).all(axis=1)
    is_new |= is_sampling[1:] != is_sampling[:-1]
    stretches = np.split(np.arange(len(sigma)), 1 + np.flatnonzero(is_new))
    return [stretch for stretch in stretches if is_sampling[stretch[0]]]


def _on_page(axes: list[PlotAxis], points: np.ndarray) -> np.ndarray:
    """Convert coordinates to units of the picture's width and height."""
    columns = []
    for axis, values in zip(axes, points.T, strict=True):
        scale: Callable[..., np.ndarray] = np.log if axis.log else np.asarray
        columns.append(scale(values) / np.ptp(scale(axis.ticks)))
    return np.column_stack(columns)


def _worth_drawing(runs: list[np.ndarray], answer: np.ndarray) -> list[int]:
    """Return a run that ends at the answer, then the first to end at each other place."""
    ends = np.array([run[-1] for run in runs])
    misses = np.maximum(abs(ends - answer).max(axis=1), _SAME_PLACE)
    # The run that found the very best point is often a refinement too small to see.
    spans = np.minimum([np.ptp(run, axis=0).max() for run in runs], _VISIBLE_SPAN)
    chosen = [int(np.lexsort((-spans, misses))[0])]
    for run, end in enumerate(ends):
        if len(chosen) < _MOST_RUNS and abs(ends[chosen] - end).max(axis=1).min() > _SAME_PLACE:
            chosen.append(run)
    return chosen


def _draw_runs(ax: Axes, runs: list[np.ndarray], chosen: list[int], name: str) -> None:
    main, *others = (runs[i] for i in chosen)
    for run in others:
        ax.plot(*run.T, color="0.15", linewidth=0.7, alpha=0.6)
    if len(runs) > 1:
        ends = np.array([run[-1] for run in runs])
        ax.plot(*ends.T, "o", color="0.15", markersize=4, label="ends of runs")
    ax.plot(*main.T, ".-", color=_PATH_COLOUR, linewidth=1.6, label=name)
    ax.plot(*main[0], "o", color="white", markeredgecolor=_PATH_COLOUR, label="start of the path")


def _draw_optima(ax: Axes, result: ce.Result, columns: list[int]) -> None:
    if result.optima is None:
        return
    values = np.asarray(result.optima.fun)
    points = _records.table(jax.device_get(result.optima.x))[:, columns]
    # On a curve, the value is the second coordinate.
    places = np.column_stack([points, values])[~np.isnan(values), :2]
    if len(places):
        ax.plot(*places.T, label=f"optima ({len(places)})", **_OPTIMA)


def _violation(landscape: Landscape) -> np.ndarray:
    """Return the largest inequality, with those that are not finite counted as broken."""
    return np.nan_to_num(landscape.ineq, nan=1.0).max(axis=0, initial=-np.inf)


def _draw_curve(ax: Axes, ticks: np.ndarray, landscape: Landscape) -> None:
    ax.plot(ticks, landscape.fun, color="C0")
    ax.set_ylabel("value")
    if (is_infeasible := _violation(landscape) > 0).any():
        spanning = ax.get_xaxis_transform()
        ax.fill_between(ticks, 0, 1, is_infeasible.tolist(), transform=spanning, **_INFEASIBLE)
    for values in landscape.eq:
        for i in np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) <= 0):
            share = values[i] / (values[i] - values[i + 1]) if values[i] else 0
            ax.axvline(ticks[i] + share * (ticks[i + 1] - ticks[i]), color=_EQUALITY_COLOUR)
    _name_equalities(ax, landscape)


def _draw_surface(ax: Axes, axes: list[PlotAxis], landscape: Landscape) -> None:
    grid = [axis.ticks for axis in axes]
    finite = landscape.fun[np.isfinite(landscape.fun)]
    if finite.size and np.ptp(finite) > 0:
        # Half by rank, so that steep walls do not hide the valleys; half by value, for the peaks.
        by_rank = np.quantile(finite, np.linspace(0, 1, _NUM_LEVELS // 2 + 1))
        by_value = np.linspace(finite.min(), finite.max(), _NUM_LEVELS // 2 + 1)
        levels = _rounded(np.unique([by_rank, by_value]))
        norm = BoundaryNorm(levels, 256)
        filled = ax.contourf(*grid, landscape.fun, levels, cmap="GnBu_r", norm=norm)
        ax.figure.colorbar(filled, ax=ax, label="value", format="%.12g")
    violation = _violation(landscape)
    if violation.max() > 0:
        shade = _INFEASIBLE["facecolor"]
        broken = [np.finfo(float).tiny, violation.max()]
        ax.contourf(*grid, violation, broken, colors=[shade], alpha=0.8)
        ax.fill([], [], **_INFEASIBLE)
        _draw_zero(ax, grid, violation, _INFEASIBLE["edgecolor"], 0.8)
    for values in landscape.eq:
        _draw_zero(ax, grid, values, _EQUALITY_COLOUR, 1.5)
    _name_equalities(ax, landscape)


def _rounded(levels: np.ndarray) -> np.ndarray:
    """Round each to the first digit of its distance from the others, and the ends outwards."""
    gaps = np.diff(levels)
    spacing = np.maximum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps))
    units = 10 ** np.floor(np.log10(spacing.astype(float)))
    steps = levels / units
    whole = [np.floor(steps[0]), *np.round(steps[1:-1]), np.ceil(steps[-1])]
    return np.unique([float(f"{level:.12g}") + 0.0 for level in whole * units])


def _draw_zero(
    ax: Axes, grid: list[np.ndarray], values: np.ndarray, colour: str, width: float
) -> None:
    if (values <= 0).any() and (values > 0).any():
        ax.contour(*grid, values, [0], colors=[colour], linewidths=width)


def _name_equalities(ax: Axes, landscape: Landscape) -> None:
    if len(landscape.eq):
        ax.plot([], [], color=_EQUALITY_COLOUR, label="equality")
