"""Value, violation and sigma against the iteration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

import ceopt_jax as ce

from . import _axes, _records

_MOST_NAMED_VARIABLES = 6


def convergence(
    result: ce.Result, *, ax: Sequence[Axes] | np.ndarray | None = None
) -> tuple[Axes, Axes, Axes]:
    """Plot the value, the constraint violation and sigma of the winning start, per iteration.

    A restart shows as a jump in sigma and in the elite's median.

    Args:
        result: The result of a search with `history=True`.
        ax: Three axes. By default those of a new figure, which hides the violation if it was
            always zero.

    Returns:
        The axes of the value, the violation and sigma.
    """
    history = _records.history(result)
    panels = list(np.ravel(np.asarray(_axes.new(3) if ax is None else ax, dtype=object)))
    if len(panels) != 3 or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(f"ax: expected three axes, for value, violation and sigma, got {ax!r}")
    value, violation, sigma = panels
    if ax is None and not np.any(history.constraint_error):
        violation.set_visible(False)
        grid = value.get_figure().add_gridspec(2)
        for panel, place in ((value, grid[0]), (violation, grid[0]), (sigma, grid[1])):
            panel.set_subplotspec(place)
    iterations = np.arange(1, len(history.fun_best) + 1)
    _draw_value(value, iterations, history)
    _draw_violation(violation, iterations, np.asarray(history.constraint_error))
    _draw_sigma(sigma, iterations, history)
    for panel in (value, violation):
        panel.set_xlim(sigma.get_xlim())
    sigma.set_xlabel("iteration")
    return value, violation, sigma


def _legend_above(ax: Axes, columns: int) -> None:
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        fontsize="small",
        ncols=columns,
        frameon=False,
    )


def _draw_value(ax: Axes, iterations: np.ndarray, history: ce.History) -> None:
    ax.plot(iterations, history.fun_median, color="0.7", linewidth=0.8, label="elite median")
    ax.plot(iterations, history.fun_best, label="best so far")
    values = np.concatenate([history.fun_median, history.fun_best])
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if positive.size and values.min() >= 0 and positive.max() > 100 * positive.min():
        ax.set_yscale("log")
    ax.set_ylabel("value")
    _legend_above(ax, 2)


def _draw_violation(ax: Axes, iterations: np.ndarray, violation: np.ndarray) -> None:
    ax.plot(iterations, violation, color="C3")
    positive = violation[np.isfinite(violation) & (violation > 0)]
    if positive.size:
        # Logarithmic, but with room for the exact zero of a feasible point.
        least = 10 ** np.floor(np.log10(float(positive.min())))
        decades = np.log10(float(positive.max()) / least)
        ax.set_yscale("symlog", linthresh=least, linscale=max(1, decades / 4))
        ax.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        ax.set_ylim(-least / 4, 3 * positive.max())
    elif not violation.any():
        ax.set_yticks([0])
    ax.set_ylabel("violation")


def _draw_sigma(ax: Axes, iterations: np.ndarray, history: ce.History) -> None:
    sigma, names = _records.table(history.sigma), _records.column_names(history.sigma)
    for column, name in zip(sigma.T, names, strict=True):
        ax.plot(iterations, column, linewidth=0.8, label=_records.literal(name))
    if (sigma > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if 1 < len(names) <= _MOST_NAMED_VARIABLES:
        _legend_above(ax, len(names))
    ax.set_ylabel("sigma")
