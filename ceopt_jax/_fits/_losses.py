"""The robust losses of SciPy's `least_squares`, for NumPy and for JAX arrays.

A loss replaces the square of a residual `r` by `f_scale**2 * rho(u**2)`, where `u = r / f_scale`.
That is the square of another, softened residual, so a robust fit is searched like a plain one.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._base._checks import namespace
from .._base._types import EitherArray

_REACH = 0.24  # a power of the largest float: just under the fourth root


class Loss(NamedTuple):
    """Functions of an array module and of `z = u**2`."""

    ratio: Callable[[ModuleType, Array], Array]  # rho(z) / z
    slope: Callable[
        [ModuleType, Array], Array
    ]  # rho'(z), so that a residual pulls with r * rho'(z)
    stiffness: Callable[
        [ModuleType, Array], Array
    ]  # the derivative of that pull: rho'(z) + 2 z rho''(z)
    # The factor by which rho grows from a huge u to a multiple of it, given both of those.
    growth: Callable[[ModuleType, float, Array], Array]


def _huber_slope(xp: ModuleType, z: Array) -> Array:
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
    """Say whether the pull of a residual falls to zero as that grows."""
    return name in ("cauchy", "arctan")


def _reach(dtype: DTypeLike) -> float:
    """Return the largest `u` that can be squared twice."""
    return float(np.finfo(dtype).max) ** _REACH


def _bounded(
    residuals: EitherArray, f_scale: EitherArray | float
) -> tuple[ModuleType, Array, Array]:
    """Clip the residuals so that they can be squared twice, and add the array module and `z`."""
    xp = namespace((residuals, f_scale))
    info = xp.finfo(residuals.dtype)
    reach = _reach(residuals.dtype) * f_scale
    bounded = xp.where(xp.isinf(residuals), residuals, xp.clip(residuals, -reach, reach))
    return xp, bounded, xp.maximum((bounded / f_scale) ** 2, float(info.eps) / 4)


def softened(name: str, residuals: EitherArray, f_scale: EitherArray | float) -> Array:
    """Return the residuals whose sum of squares is the loss `name` of these."""
    if (loss := LOSSES[name]) is None:
        return residuals  # type: ignore[return-value]
    xp, bounded, z = _bounded(residuals, f_scale)
    reach = _reach(residuals.dtype)
    growth = loss.growth(xp, reach, xp.maximum(xp.abs(residuals) / (reach * f_scale), 1))
    return bounded * xp.sqrt(loss.ratio(xp, z) * growth)


def influence(
    name: str, residuals: EitherArray, f_scale: EitherArray | float
) -> tuple[Array, Array]:
    """Compute Huber's psi of each residual, and its derivative."""
    if (loss := LOSSES[name]) is None:
        return residuals, namespace(residuals).ones_like(residuals)  # type: ignore[return-value]
    xp, bounded, z = _bounded(residuals, f_scale)
    return bounded * loss.slope(xp, z), loss.stiffness(xp, z)
