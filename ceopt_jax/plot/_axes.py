"""The axes to draw on."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base._types import PyTree


def new(rows: int = 1) -> PyTree:
    # Importing pyplot is left until now, so that callers with their own figure never load it.
    from matplotlib import pyplot

    return pyplot.subplots(rows, sharex=True, layout="constrained")[1]


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax: expected one matplotlib Axes, got {type(ax).__name__}")
    return new() if ax is None else ax
