"""Optuna's parameters as entries of a point.

A category is the index of its option, a value on a grid is its position there, and an integer on
a logarithmic scale is itself. Any other value is a share of its range.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from .._base._trees import present

_LARGEST_GRID = 2**16  # float32 tells its points apart, even by their logarithms
Value = bool | int | float | str | None  # of a parameter


class Axis(NamedTuple):
    """The range of one parameter's entry in a point."""

    low: float = 0.0
    high: float = 0.0
    is_choice: bool = False
    is_integer: bool = False
    is_log: bool = False


class Axes(NamedTuple):
    """The same for all parameters, as vectors."""

    low: np.ndarray
    high: np.ndarray
    is_choice: np.ndarray
    is_integer: np.ndarray
    is_log: np.ndarray


def numeric(distribution: BaseDistribution) -> FloatDistribution | IntDistribution:
    """Return a distribution that is known not to be categorical, as its own type."""
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    return distribution


def axis(distribution: BaseDistribution) -> Axis:
    if isinstance(distribution, CategoricalDistribution):
        return Axis(0, len(distribution.choices) - 1, is_choice=True, is_integer=True)
    distribution = numeric(distribution)
    low, high, step = distribution.low, distribution.high, distribution.step
    if step is None or (high if distribution.log else (high - low) / step) > _LARGEST_GRID:
        return Axis(0, float(low < high))
    if distribution.log:
        return Axis(low, high, is_integer=True, is_log=True)
    return Axis(0, round((high - low) / step), is_integer=True)


def encode(distribution: BaseDistribution, values: list[Value]) -> np.ndarray:
    """Turn a parameter's values into entries of points.

    A value outside the range, such as one that was enqueued, lies outside the axis.
    """
    along = axis(distribution)
    numbers = np.array([distribution.to_internal_repr(value) for value in values], float)
    if along.is_choice or along.is_log:
        return numbers
    distribution = numeric(distribution)
    if along.is_integer:
        return (numbers - distribution.low) / present(distribution.step)
    scale: Callable[..., np.ndarray] = np.log if distribution.log else np.asarray
    low, high = scale(float(distribution.low)) / 2, scale(float(distribution.high)) / 2
    return (scale(numbers) / 2 - low) / ((high - low) or 1)


def decode(distribution: BaseDistribution, entry: float) -> Value:
    """Turn an entry of a point into a value that the parameter's distribution allows."""
    along = axis(distribution)
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[round(entry)]
    distribution = numeric(distribution)
    low, high, step = distribution.low, distribution.high, distribution.step
    if along.is_integer:
        value = entry if along.is_log else low + entry * present(step)
    elif distribution.log:
        value = math.exp((1 - entry) * math.log(low) + entry * math.log(high))
    else:
        value = (1 - entry) * low + entry * high
    if step is not None:
        value = low + round((value - low) / step) * step
    return (int if isinstance(distribution, IntDistribution) else float)(min(max(value, low), high))


def draw(distribution: BaseDistribution, rng: np.random.Generator) -> Value:
    """Draw a value evenly over the distribution's own scale."""
    along = axis(distribution)
    entry: float
    if along.is_log:
        entry = round(math.exp(rng.uniform(math.log(along.low - 0.5), math.log(along.high + 0.5))))
    else:
        entry = int(rng.integers(int(along.high) + 1)) if along.is_integer else rng.uniform()
    return decode(distribution, float(entry))
