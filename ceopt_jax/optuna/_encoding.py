"""Optuna's parameters as entries of a point.

A category is the index of its option, a value on a grid is its position there, and an integer on
a logarithmic scale is itself. Any other value is a share of its range.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import CategoricalDistribution, IntDistribution

_LARGEST_GRID = 2**16  # float32 tells its points apart, even by their logarithms


class Axis(NamedTuple):
    low: Any = 0.0
    high: Any = 0.0
    is_choice: Any = False
    is_integer: Any = False
    is_log: Any = False


def axis(distribution: Any) -> Axis:
    if isinstance(distribution, CategoricalDistribution):
        return Axis(0, len(distribution.choices) - 1, is_choice=True, is_integer=True)
    low, high, step = distribution.low, distribution.high, distribution.step
    if step is None or (high if distribution.log else (high - low) / step) > _LARGEST_GRID:
        return Axis(0, float(low < high))
    if distribution.log:
        return Axis(low, high, is_integer=True, is_log=True)
    return Axis(0, round((high - low) / step), is_integer=True)


def encode(distribution: Any, values: list[Any]) -> np.ndarray:
    """A value outside the range, such as one that was enqueued, lies outside the axis."""
    along = axis(distribution)
    numbers = np.array([distribution.to_internal_repr(value) for value in values], float)
    if along.is_choice or along.is_log:
        return numbers
    if along.is_integer:
        return (numbers - distribution.low) / distribution.step
    scale: Any = np.log if distribution.log else np.asarray
    low, high = scale(float(distribution.low)) / 2, scale(float(distribution.high)) / 2
    return (scale(numbers) / 2 - low) / ((high - low) or 1)


def decode(distribution: Any, entry: float) -> Any:
    along = axis(distribution)
    if along.is_choice:
        return distribution.choices[round(entry)]
    low, high, step = distribution.low, distribution.high, distribution.step
    if along.is_integer:
        value = entry if along.is_log else low + entry * step
    elif distribution.log:
        value = math.exp((1 - entry) * math.log(low) + entry * math.log(high))
    else:
        value = (1 - entry) * low + entry * high
    if step is not None:
        value = low + round((value - low) / step) * step
    return (int if isinstance(distribution, IntDistribution) else float)(min(max(value, low), high))


def draw(distribution: Any, rng: np.random.Generator) -> Any:
    """Evenly over the distribution's own scale."""
    along = axis(distribution)
    entry: float
    if along.is_log:
        entry = round(math.exp(rng.uniform(math.log(along.low - 0.5), math.log(along.high + 0.5))))
    else:
        entry = rng.integers(along.high + 1) if along.is_integer else rng.uniform()
    return decode(distribution, float(entry))
