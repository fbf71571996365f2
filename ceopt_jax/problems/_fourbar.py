"""Synthesis of a four-bar linkage whose coupler point follows a given curve."""

from dataclasses import replace
from functools import cache
from math import pi
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from .._base._types import EitherArray
from ._arrays import box, constant, on_host, point
from ._problem import Problem

NUM_POINTS = 37
KNOWN_LINKAGE = (2.3, 3.1, 141.0, -8.0, -45.0)


def fourbar(target: npt.ArrayLike | None = None) -> Problem:
    """Return the problem of making a four-bar linkage trace `target`.

    A point is `(b, d, gamma, tD, t0)`: the length of coupler and follower and that of the
    ground link, in crank lengths; then the coupler's apex angle, the tilt of the ground link and
    the first crank angle, in degrees. Each curve is centred on its mean and divided by its
    horizontal extent. The objective is the sum of the absolute differences of their coordinates.

    `details` gives both curves so normalised, as `curve` and `target`.

    Args:
        target: 37 points `(x, y)`, one for each 10 degrees of crank angle. The default is the
            curve of a linkage inside the box, so its optimum is 0. For any other, `optimum`
            and `x_optimum` are `None`.

    Examples:
        >>> from ceopt_jax import problems
        >>> problems.fourbar() is problems.get("fourbar")
        True
    """
    return _default() if target is None else _following(_checked(target))


@cache
def _default() -> Problem:
    linkage = constant(KNOWN_LINKAGE)
    return replace(
        _following(np.asarray(_coupler_curve(linkage, np))), optimum=0.0, x_optimum=linkage
    )


def _checked(target: npt.ArrayLike) -> np.ndarray:
    target = constant(target)
    if target.shape != (NUM_POINTS, 2):
        raise ValueError(f"target: expected shape ({NUM_POINTS}, 2), got {target.shape}")
    if not np.isfinite(target).all():
        row = np.argwhere(~np.isfinite(target))[0, 0]
        raise ValueError(f"target[{row}]: expected a finite point, got {target[row]}")
    if np.ptp(target[:, 0]) == 0:
        raise ValueError("target: expected a curve with some horizontal extent, got none")
    return target


def _following(target: np.ndarray) -> Problem:
    target = np.asarray(_normalised(target))

    def distance(x: ArrayLike) -> Array:
        traced = _traced_curve(point(x, 5))
        return jnp.sum(abs(traced - jnp.asarray(target, traced.dtype)))

    def details(x: ArrayLike) -> dict[str, np.ndarray]:
        return on_host(curve=_traced_curve(point(x, 5)), target=target)

    return Problem(
        name="fourbar",
        description="Lengths and angles of a four-bar linkage that traces a given curve",
        fun=distance,
        space=box([1.3, 2, 120, -15, -50], [2.5, 3.5, 150, -5, -35]),
        details=details,
    )


@jax.jit
def _traced_curve(linkage: Array) -> Array:
    return _normalised(_coupler_curve(linkage, jnp))


def _coupler_curve(linkage: EitherArray, xp: ModuleType) -> Array:
    """Return the path of the coupler point. `xp` is `jnp`, or `np` for a target in float64."""
    coupler, ground = linkage[:2]
    apex, tilt, first_crank = linkage[2:] * (pi / 180)
    crank = first_crank + xp.asarray(np.linspace(0, 2 * pi, NUM_POINTS), linkage.dtype)
    base_angle = (pi - apex) / 2
    reach = 2 * coupler * xp.cos(base_angle)
    diagonal = xp.sqrt(1 + ground**2 - 2 * ground * xp.cos(crank))
    # Where the crank cannot turn fully, coupler and follower stay in line.
    stretch = diagonal / (2 * coupler)
    opening = xp.where(stretch >= 1, 0, xp.arccos(xp.where(stretch >= 1, 0, stretch)))
    heading = opening - xp.arcsin(xp.sin(crank) / diagonal) + base_angle + tilt
    return xp.stack([f(crank + tilt) + reach * f(heading) for f in (xp.cos, xp.sin)], axis=1)


def _normalised(curve: EitherArray) -> Array:
    return (curve - curve.mean(axis=0, keepdims=True)) / (curve[:, 0].max() - curve[:, 0].min())
