"""A fitted curve over its data, with the residuals below."""

from collections.abc import Sequence

import jax
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

import ceopt_jax as ce

from .._base._types import PyTree
from . import _axes, _records

_FEWEST_POINTS = 8  # from which a curve can be told by its smoothness


def fit(
    result: ce.Result,
    t: npt.ArrayLike,
    y: PyTree,
    *,
    sigma: PyTree = None,
    sign: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Plot the data and the fitted curve, and below them the residuals.

    Residuals that scatter evenly about zero mean a good fit, and a pattern means that the model
    misses something. The curve is recovered from them, so they must be `model - y` or
    `y - model`, which may be divided by `sigma`.

    Args:
        result: The result of `least_squares`, whose residuals are one array shaped like `y`.
        t: The abscissae, a vector in any order.
        y: The data: a vector, or a column for each series. NaN and masked points are left out.
        sigma: What the residuals were divided by, if anything. It is drawn as error bars.
        sign: 1 if the residuals are `model - y`, and -1 if they are `y - model`. By default the
            data decide.
        axes: Two axes to draw on. By default those of a new figure.

    Returns:
        The axes of the fit and those of the residuals.
    """
    _records.check_single(result)
    leaves = jax.tree.leaves(getattr(result, "residuals", None))
    if len(leaves) != 1:
        raise ValueError(
            f"result: expected one array of residuals from ce.least_squares, got {len(leaves)}"
        )
    t, y, residuals = (
        np.asarray(t),
        np.ma.filled(np.ma.asarray(y, float), np.nan),
        np.asarray(leaves[0], float),
    )
    if y.shape != residuals.shape or y.ndim not in (1, 2):
        raise ValueError(
            f"y: expected a vector or a matrix shaped like the residuals, {residuals.shape}, "
            f"got shape {y.shape}"
        )
    if t.shape != y.shape[:1]:
        raise ValueError(f"t: expected shape {y.shape[:1]}, one for each row of y, got {t.shape}")
    try:
        scale = np.broadcast_to(1.0 if sigma is None else np.asarray(sigma, float), y.shape)
    except ValueError:
        raise ValueError(
            f"sigma: expected a number or shape {y.shape}, got {np.shape(sigma)}"
        ) from None
    if sign not in (None, 1, -1):
        raise ValueError(f"sign: expected 1, -1 or None, got {sign!r}")
    above, below = _two_axes(axes)

    order = np.argsort(t, kind="stable")
    residuals = residuals * (sign or _sign_of(residuals[order], y[order], scale[order]))
    series = zip(
        *(values[order].reshape(len(t), -1).T for values in (y, residuals, scale)), strict=True
    )
    for index, columns in enumerate(series):
        at, data, misses, errors = (
            values[~np.isnan(columns[0])] for values in (t[order], *columns)
        )
        dots: dict[str, PyTree] = {"color": f"C{index}", "marker": ".", "linestyle": "none"}
        bars = None if sigma is None else errors
        above.errorbar(at, data, bars, alpha=0.6, label=None if index else "data", **dots)
        curve = data + misses * errors
        above.plot(at, curve, color=f"C{index}", label=None if index else "fit")
        below.plot(at, misses, **dots)
    below.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    above.set(ylabel="y")
    below.set(xlabel="t", ylabel="fit - data" if sigma is None else "(fit - data) / sigma")
    above.legend(fontsize="small")
    return above, below


def _sign_of(residuals: np.ndarray, y: np.ndarray, scale: np.ndarray) -> int:
    """Return -1 if residuals in the order of `t` are `y - model`, and 1 for `model - y`."""
    # A fitted model with a free amplitude is orthogonal to its residuals.
    along, squares = np.nansum(residuals * y / scale), np.nansum(residuals**2)
    if 0.8 * squares < abs(along) < 1.2 * squares:
        return -int(np.sign(along))
    # Otherwise the curve is the smoother of the two, since its mirror image has twice the noise.
    usual, mirrored = (
        np.nansum(abs(np.diff(y + side * residuals * scale, 2, axis=0))) for side in (1, -1)
    )
    return -1 if len(y) >= _FEWEST_POINTS and mirrored < 0.8 * usual else 1


def _two_axes(axes: PyTree) -> tuple[Axes, Axes]:
    if axes is None:
        return _axes.new_figure(6.4, 4.8).subplots(2, sharex=True, height_ratios=(3, 1))
    if np.shape(axes) != (2,) or not all(isinstance(ax, Axes) for ax in axes):
        raise TypeError(f"axes: expected two matplotlib Axes, got {axes!r}")
    return axes
