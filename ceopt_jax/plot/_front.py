"""The front of several objectives."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

import ceopt_jax as ce

from . import _axes


def front(
    result: ce.Result, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the second objective of a front against the first.

    A third objective is shown by colour, and a fourth by size. Triangles mark the points whose
    search did not converge.

    Args:
        result: What `ce.pareto` returned, or a part of it.
        labels: A name for each objective.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(result, ce.Result):
        raise TypeError(f"result: expected a ce.Result, got {type(result).__name__}")
    values = np.asarray(result.fun, float)
    if values.ndim != 2 or np.ndim(result.status) != 1:
        raise ValueError(
            f"result: expected a front from ce.pareto, got fun of shape {values.shape}"
        )
    count = values.shape[1]
    labels = [f"objective {number + 1}" for number in range(count)] if labels is None else labels
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels: expected a name for each of {count} objectives, got {labels!r}")

    ax = _axes.given_or_new(ax)
    sizes = np.full(len(values), 30.0)
    if count > 3:
        low, high = values[:, 3].min(), values[:, 3].max()
        sizes = np.interp(values[:, 3], [low, high], [10, 150])
        ax.set_title(f"size: {labels[3]}, from {low:.3g} to {high:.3g}", fontsize="small")
    success = np.asarray(result.success)
    scale = Normalize(values[:, 2].min(), values[:, 2].max()) if count > 2 else None
    for label, marker, members in (("success", "o", success), ("no success", "^", ~success)):
        if members.any():
            first, second, *others = values[members].T
            colours = others[0] if others else None
            dots = ax.scatter(
                first, second, sizes[members], colours, marker=marker, norm=scale, label=label
            )
    if count > 2:
        ax.figure.colorbar(dots, ax=ax, label=labels[2])
    if not success.all():
        ax.legend(fontsize="small")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
