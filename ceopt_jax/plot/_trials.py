"""What a tuner wants to see: the best value so far, and the value against each parameter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import ceopt_jax as ce

from . import _axes, _records, _scale

_MOST_PARAMETERS, _COLUMNS, _LONGEST_LABEL = 15, 3, 18


class _Values(NamedTuple):
    """An entry for each trial."""

    fun: np.ndarray  # NaN if it failed
    is_feasible: np.ndarray
    rungs: np.ndarray | None  # its fidelity, if the space has one
    sign: int  # 1 if the least is the best

    @property
    def candidates(self) -> np.ndarray:
        """The values in the minimised sign, with NaN for a trial that cannot be the answer."""
        is_at_high = True if self.rungs is None else self.rungs == self.rungs.max(initial=0)
        return np.where(self.is_feasible & is_at_high, self.sign * self.fun, np.nan)


def trials(result: ce.Result, *, ax: Sequence[Axes] | np.ndarray | None = None) -> tuple[Axes, ...]:
    """Plot the value of every trial in order, and against each of the first 15 parameters.

    A parameter with `log=True` gets a logarithmic axis, and a `Choice` one of its options.
    Infeasible trials are crosses, and those that failed are not drawn. Where a few bad trials would
    flatten the good ones, the axis of values is stretched near the best. With a `Fidelity`, each
    rung has a colour, and only the highest counts for the best.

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
    fun, rungs = np.asarray(result.trials.fun, float)[is_made], result.trials._fidelity
    values = _Values(
        fun=np.where(np.isfinite(fun), fun, np.nan),
        is_feasible=result.trials._feasible[is_made],
        rungs=None if rungs is None else rungs[is_made],
        sign=result.trials._sign,
    )
    parameters = _parameters(result.trials, is_made)[:_MOST_PARAMETERS]
    count = 1 + len(parameters)
    panels = list(np.ravel(np.asarray(_new_panels(count) if ax is None else ax, dtype=object)))
    if len(panels) < count or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(
            f"ax: expected {count} axes, for the course and each parameter, got {ax!r}"
        )

    numbers, best = np.arange(1, len(fun) + 1), values.sign * np.fmin.accumulate(values.candidates)
    _scatter(panels[0], numbers, values)
    panels[0].step(numbers, best, where="post", color="C1", label="best so far")
    panels[0].set_xlabel("evaluation")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
    for panel, (name, kind, column) in zip(panels[1:], parameters, strict=False):
        _scatter(panel, _positions(panel, kind, column), values)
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
    """Return the name, the kind and the values of each."""
    leaves = [np.asarray(leaf)[is_made] for leaf in jax.tree.leaves(trials.x)]
    columns = [
        (kind, column)
        for kind, leaf in zip(trials._kinds, leaves, strict=True)
        for column in leaf.reshape(len(leaf), -1).T
    ]
    names = _records.column_names(trials.x)
    return [(name, *pair) for name, pair in zip(names, columns, strict=True)]


def _label(option: object) -> str:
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


def _order(option: object) -> tuple[float, str]:
    return (
        (float(option), "")
        if isinstance(option, int | float | np.number)
        else (np.inf, _label(option))
    )


def _groups(values: _Values) -> list[tuple[str, object, np.ndarray]]:
    """Return the label, the colour and the members of each group of feasible trials."""
    if values.rungs is None:
        return [("trial", "C0", values.is_feasible)]
    rungs = np.unique(values.rungs)
    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(rungs))[::-1])
    return [
        (f"fidelity {rung}", colour, values.is_feasible & (values.rungs == rung))
        for rung, colour in zip(rungs, colours, strict=True)
    ]


def _scatter(ax: Axes, at: np.ndarray, values: _Values) -> None:
    fun, is_infeasible = values.fun, ~values.is_feasible
    for label, colour, members in _groups(values):
        ax.plot(at[members], fun[members], ".", color=colour, alpha=0.7, label=label)
    if is_infeasible.any():
        ax.plot(at[is_infeasible], fun[is_infeasible], "x", color="0.6", ms=4, label="infeasible")
    if np.isfinite(values.candidates).any():
        best = np.nanargmin(values.candidates)
        ax.plot(at[best], fun[best], "*", color="C1", ms=11)
    _scale.stretch_near_best(ax, fun, values.sign)
    ax.set_ylabel("value")
