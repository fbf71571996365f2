"""Turns several objectives into one, whose minimum is a chosen point of their front.

It is Chebyshev's scalarisation, the largest excess over a reference point, with its corner rounded
for the local solvers. Unlike a weighted sum, it reaches the concave parts of a front. It rises with
every objective, so the rounding moves its minimum only along the front, and never off it.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._objective._evaluation import Evaluation

FEWEST_OBJECTIVES, MOST_OBJECTIVES = 2, 4
# The weight of the sum of all objectives. It decides where the largest excess leaves a tie, and so
# a front ends where one objective would give up 1,000 times what another gains.
TILT = 1e-3

Vector = Array | np.ndarray


class Aim(NamedTuple):
    """One scalarisation of k objectives. Even its single numbers are vectors, to pass as data."""

    reference: Vector  # (k,): from which the excesses are measured
    scales: Vector  # (k,): the unit of each excess
    counts: Vector  # (k,): which excesses may be the largest
    tilt: Vector  # (1,)
    softness: Vector  # (1,): the radius of the corner, in those units
    level: Vector  # (1,): is added, so that the value shows the size of its own rounding


def at(reference: np.ndarray, scales: np.ndarray, softness: float) -> Aim:
    """Return the aim at the point where the diagonal through `reference` meets the front."""
    level = 1 + np.max(abs(reference) / scales)
    numbers = np.array([[TILT], [softness], [level]])
    return Aim(reference, scales, np.ones(len(scales), bool), *numbers)


def at_ends(scales: np.ndarray, tilt: float) -> list[Aim]:
    """Return the aims at the least value of each objective."""
    return [_at_least(scales, counts, tilt) for counts in np.eye(len(scales), dtype=bool)]


def at_corners(scales: np.ndarray) -> list[Aim]:
    """Return the aims that each give up one objective for all the others.

    Of two, those are the ends.
    """
    others = ~np.eye(len(scales), dtype=bool)
    return [_at_least(scales, counts, 0) for counts in others if len(scales) > 2]


def _at_least(scales: np.ndarray, counts: np.ndarray, tilt: float) -> Aim:
    return Aim(0 * scales, scales, counts, *np.array([[tilt], [1], [0]], float))


def value(aim: Aim, objectives: Vector, xp: ModuleType = np) -> Vector:
    """Return the scalarisation of the `objectives`, which lie along the last axis."""
    excesses = (objectives - aim.reference) / aim.scales
    counted = xp.where(aim.counts, excesses, -np.inf)
    largest = counted.max(axis=-1, keepdims=True)
    rounding = xp.log(xp.exp((counted - largest) / aim.softness).sum(axis=-1, keepdims=True))
    tilted = aim.tilt * excesses.sum(axis=-1, keepdims=True)
    return (largest + aim.softness * rounding + tilted + aim.level)[..., 0]


class Objectives:
    """Reads what the user's function returns, and holds it to one number of objectives."""

    def __init__(self, xp: ModuleType) -> None:
        self._xp, self._count = xp, 0

    def scalarised(self, aim: Aim | None, returned: object) -> Evaluation:
        """Reduce an answer to one objective, with the objectives and the user's aux as its aux.

        Without an `aim`, that is the first objective, and the aux is the objectives alone.
        """
        parts = returned if isinstance(returned, Evaluation) else Evaluation(returned)
        objectives = self._vector(parts.fun)
        if aim is None:
            return parts._replace(fun=objectives[0], aux=objectives)
        with np.errstate(all="ignore"):
            fun = value(aim, objectives, self._xp)
        return parts._replace(fun=fun, aux=(objectives, parts.aux))

    def _vector(self, returned: object) -> Vector:
        expected = f"fun must return {FEWEST_OBJECTIVES} to {MOST_OBJECTIVES} objectives"
        try:
            vector = self._xp.asarray(returned)
        except (TypeError, ValueError):
            vector = np.array(None)
        if vector.dtype.kind not in "biufV":
            raise TypeError(f"{expected} as a tuple or an array of real numbers, got {returned!r}")
        if vector.size == 1:
            raise ValueError(f"{expected}, but got a scalar. For one objective, call ce.minimize")
        if vector.ndim > 1 or not FEWEST_OBJECTIVES <= vector.size <= MOST_OBJECTIVES:
            raise ValueError(f"{expected}, got an array of shape {vector.shape}")
        if self._count not in (0, vector.size):
            raise ValueError(
                f"fun must return the same number of objectives at every point, but got "
                f"{vector.size} after {self._count}"
            )
        self._count = vector.size
        return vector.astype(float)

    def traced(self, fun: Callable[..., object], aim: Aim | None) -> Callable[..., Evaluation]:
        """Return `fun` with one objective, for JAX to trace. A new `aim` compiles nothing."""
        data = aim and Aim(*map(jnp.asarray, aim))
        return lambda *arguments: self.scalarised(data, fun(*arguments))
