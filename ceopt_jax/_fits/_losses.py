"""The robust losses of SciPy's `least_squares`, for NumPy and for JAX arrays.

A loss replaces the square of a residual `r` by `f_scale**2 * rho(u**2)`, where `u = r / f_scale`.
That is the square of another, softened residual, so a robust fit is searched like a plain one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base._checks import namespace


class Loss(NamedTuple):
    """Functions of an array module and of `z = u**2`."""

    ratio: Callable[[Any, Any], Any]  # rho(z) / z
    slope: Callable[[Any, Any], Any]  # rho'(z), so that a residual pulls with r * rho'(z)
    stiffness: Callable[[Any, Any], Any]  # the derivative of that pull: rho'(z) + 2 z rho''(z)
    # The factor by which rho grows from a huge u to a multiple of it, given both of those.
    growth: Callable[[Any, Any, Any], Any]


def _huber_slope(xp: Any, z: Any) -> Any:
    return 1 / xp.sqrt(xp.maximum(z, 1))


LOSSES = {
    "linear": None,
    "soft_l1": Loss(
        lambda xp, z: 2 / (xp.sqrt(1 + z) + 1),
        lambda xp, z: (1 + z) ** -0.5,
        lambda xp, z: (1 + z) ** -1.5,
        lambda xp, u, multiple: multiple,
    ),
    "huber": Loss(
        lambda xp, z: _huber_slope(xp, z) * (2 - _huber_slope(xp, z)),
        _huber_slope,
        lambda xp, z: (z <= 1).astype(z.dtype),
        lambda xp, u, multiple: multiple,
    ),
    "cauchy": Loss(
        lambda xp, z: xp.log1p(z) / z,
        lambda xp, z: 1 / (1 + z),
        lambda xp, z: (2 / (1 + z) - 1) / (1 + z),
        lambda xp, u, multiple: 1 + xp.log(multiple) / math.log(u),
    ),
    "arctan": Loss(
        lambda xp, z: xp.arctan(z) / z,
        lambda xp, z: 1 / (1 + z**2),
        lambda xp, z: (4 / (1 + z**2) - 3) / (1 + z**2),
        lambda xp, u, multiple: xp.ones_like(multiple),
    ),
}


def fades(name: str) -> bool:
    """Whether the pull of a residual falls to zero as that grows."""
    return name in ("cauchy", "arctan")


def _reach(dtype: Any) -> float:
    """The largest `u` that can be squared twice."""
    return float(np.finfo(dtype).max) ** 0.24


def _bounded(residuals: Any, f_scale: Any) -> tuple[Any, Any, Any]:
    """The array module, the residuals within the range that can be squared twice, and `z`."""
    xp = namespace((residuals, f_scale))
    info = xp.finfo(residuals.dtype)
    reach = _reach(residuals.dtype) * f_scale
    bounded = xp.where(xp.isinf(residuals), residuals, xp.clip(residuals, -reach, reach))
    return xp, bounded, xp.maximum((bounded / f_scale) ** 2, float(info.eps) / 4)


def softened(name: str, residuals: Any, f_scale: Any) -> Any:
    """The residuals whose sum of squares is the loss `name` of these."""
    if (loss := LOSSES[name]) is None:
        return residuals
    xp, bounded, z = _bounded(residuals, f_scale)
    reach = _reach(residuals.dtype)
    growth = loss.growth(xp, reach, xp.maximum(abs(residuals) / (reach * f_scale), 1))
    return bounded * xp.sqrt(loss.ratio(xp, z) * growth)


def influence(name: str, residuals: Any, f_scale: Any) -> tuple[Any, Any]:
    """Huber's psi of each residual, and its derivative."""
    if (loss := LOSSES[name]) is None:
        return residuals, namespace(residuals).ones_like(residuals)
    xp, bounded, z = _bounded(residuals, f_scale)
    return bounded * loss.slope(xp, z), loss.stiffness(xp, z)
