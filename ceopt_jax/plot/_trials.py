"""What a tuner wants to see: the best value so far, and the value against each parameter."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import ceopt_jax as ce

from . import _axes, _records

_MOST_PARAMETERS, _COLUMNS, _LONGEST_LABEL = 15, 3, 18


def trials(result: ce.Result, *, ax: Sequence[Axes] | np.ndarray | None = None) -> tuple[Axes, ...]:
    """Plot the value of every trial in order, and against each of the first 15 parameters.

    A parameter with `log=True` gets a logarithmic axis, and a `Choice` one of its options.
    Infeasible trials are crosses, and those that failed are not drawn.

    Args:
        result: The result of a search with `trials=True`.
        ax: Axes for the course of the search, and then one for each parameter. By default those
            of a new figure.

    Returns:
        The axes.
    """
    _records.check_single(result)
    if result.trials is None:
        raise ValueError("result: expected trials, got none. Solve with trials=True")
    is_made = np.asarray(result.trials.iteration) > 0
    values = np.asarray(result.trials.fun, float)[is_made]
    values[~np.isfinite(values)] = np.nan
    is_feasible = result.trials._feasible[is_made]
    parameters = _parameters(result.trials, is_made)[:_MOST_PARAMETERS]
    count = 1 + len(parameters)
    panels = list(np.ravel(np.asarray(_new_panels(count) if ax is None else ax, dtype=object)))
    if len(panels) < count or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(
            f"ax: expected {count} axes, for the course and each parameter, got {ax!r}"
        )

    numbers, sign = np.arange(1, len(values) + 1), result.trials._sign
    best = sign * np.fmin.accumulate(np.where(is_feasible, sign * values, np.nan))
    _scatter(panels[0], numbers, values, is_feasible, sign)
    panels[0].step(numbers, best, where="post", color="C1", label="best so far")
    panels[0].set_xlabel("evaluation")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    for panel, (name, kind, column) in zip(panels[1:], parameters, strict=False):
        _scatter(panel, _positions(panel, kind, column), values, is_feasible, sign)
        panel.set_xlabel(_records.literal(name))
    return tuple(panels[:count])


def _new_panels(count: int) -> list[Axes]:
    columns = min(count - 1, _COLUMNS)
    rows = 1 + math.ceil((count - 1) / columns)
    figure = _axes.new_figure(max(6, 3 * columns), 2.2 * rows)
    grid = figure.add_gridspec(rows, columns)
    places = [grid[0, :], *(grid[1 + i // columns, i % columns] for i in range(count - 1))]
    return [figure.add_subplot(place) for place in places]


def _parameters(trials: ce.Trials, is_made: np.ndarray) -> list[tuple[str, str, np.ndarray]]:
    """The name, the kind and the values of each."""
    leaves = [np.asarray(leaf)[is_made] for leaf in jax.tree.leaves(trials.x)]
    columns = [
        (kind, column)
        for kind, leaf in zip(trials._kinds, leaves, strict=True)
        for column in leaf.reshape(len(leaf), -1).T
    ]
    names = _records.column_names(trials.x)
    return [(name, *pair) for name, pair in zip(names, columns, strict=True)]


def _label(option: Any) -> str:
    text = getattr(option, "__name__", None) or str(option)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _positions(ax: Axes, kind: str, column: np.ndarray) -> np.ndarray:
    if kind == "log":
        ax.set_xscale("log")
    elif kind == "integer":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if kind not in ("choice", "fidelity"):
        return column
    keys = [id(option) if column.dtype == object else option for option in column]
    options = sorted(dict(zip(keys, column, strict=True)).items(), key=lambda pair: _order(pair[1]))
    places = {key: place for place, (key, _) in enumerate(options)}
    labels = [_records.literal(_label(option)) for _, option in options]
    ax.set_xticks(range(len(labels)), labels, rotation=30 * (len("".join(labels)) > 30))
    ax.set_xlim(-0.5, len(labels) - 0.5)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(column))
    return np.array([places[key] for key in keys]) + jitter


def _order(option: Any) -> tuple[float, str]:
    return (
        (float(option), "")
        if isinstance(option, int | float | np.number)
        else (np.inf, _label(option))
    )


def _scatter(
    ax: Axes, at: np.ndarray, values: np.ndarray, is_feasible: np.ndarray, sign: int
) -> None:
    ax.plot(at[is_feasible], values[is_feasible], ".", color="C0", alpha=0.6, label="trial")
    if not is_feasible.all():
        ax.plot(at[~is_feasible], values[~is_feasible], "x", color="0.6", ms=4, label="infeasible")
    if np.isfinite(values).any():
        best = np.lexsort((np.nan_to_num(sign * values, nan=np.inf), ~is_feasible))[0]
        ax.plot(at[best], values[best], "*", color="C1", ms=11)
        if np.nanmax(values) > 30 * np.nanmin(values) > 0:
            ax.set_yscale("log")
    ax.set_ylabel("value")
