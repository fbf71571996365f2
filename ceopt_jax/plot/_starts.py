"""The spread of outcomes across starts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import ceopt_jax as ce

from . import _axes, _records


def starts(result: ce.Result, *, ax: Axes | None = None) -> Axes:
    """Plot the final value of every start, in ascending order and marked by how it ended.

    Each plateau is an optimum, and its width is the number of starts that found it.

    Args:
        result: The result of a search, usually with `num_starts` above 1. It needs no history.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    _records.check_single(result)
    if result.starts is None:
        raise ValueError("result: expected the result of a whole search, got one of its starts")
    ax = _axes.given_or_new(ax)
    order = np.argsort(np.asarray(result.starts.fun), kind="stable")
    values, success, status = (
        np.asarray(field)[order]
        for field in (result.starts.fun, result.starts.success, result.starts.status)
    )
    ranks, is_finite = np.arange(1, len(order) + 1), np.isfinite(values)
    is_infeasible = status == ce.Status.INFEASIBLE
    for label, marker, colour, members in (
        ("success", "o", "C0", success),
        ("not converged", "^", "C1", is_finite & ~success & ~is_infeasible),
        ("infeasible", "x", "C3", is_finite & is_infeasible),
        ("no finite value, not drawn", " ", "C7", ~is_finite),
    ):
        if members.any():
            label = f"{label} ({members.sum()})"
            ax.plot(ranks[members], values[members], marker, color=colour, label=label)
    if np.isfinite(float(result.fun)):
        ax.axhline(float(result.fun), color="0.6", linewidth=0.8, zorder=0, label="result")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="start, in order of value", ylabel="value")
    ax.legend(fontsize="small")
    return ax
