"""A scale for an axis of values that tells the good ones apart, however bad the worst are."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

_FLATTENED = 0.1  # of the range: if the better half lies within this, a linear scale hides it
_TICKS = 5


def stretch_near_best(ax: Axes, values: np.ndarray, sign: int) -> None:
    """Make the y axis linear near the best of `values` and logarithmic far from it, if that helps.

    The best is the least if `sign` is 1, and the largest if it is -1.
    """
    values = values[np.isfinite(values)]
    best = sign * np.min(sign * values, initial=np.inf)
    gaps = abs(values[values != best] - best)
    if not gaps.size or np.median(gaps) > _FLATTENED * gaps.max():
        return
    unit = np.quantile(gaps, 0.25)

    def forward(y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - best) / unit)

    def inverse(height: np.ndarray) -> np.ndarray:
        return best + unit * np.sinh(height)

    ax.set_yscale("function", functions=(forward, inverse))
    top = np.arcsinh(gaps.max() / unit)
    ax.set_ylim(*sorted(inverse(sign * top * np.array([-0.06, 1.06]))))
    # Each tick is rounded to the fewest digits that leave it near its place.
    heights = sign * np.linspace(0, top, _TICKS)
    places, slack = inverse(heights), abs(inverse(heights - sign * top / 16) - inverse(heights))
    digits = [-math.floor(math.log10(2 * gap or 1)) for gap in slack]
    ax.yaxis.set_major_locator(FixedLocator(list(map(round, places.tolist(), digits))))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0:.10g}"))
    ax.yaxis.set_minor_locator(NullLocator())
