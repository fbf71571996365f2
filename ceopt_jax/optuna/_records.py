"""`Observations` from records that a caller keeps on the host, in float64."""

import numpy as np
from jax.typing import DTypeLike

from .._methods._surrogate._params import PARAMS
from .._methods._surrogate._process import Hyperparameters
from .._methods._surrogate._proposals import CAPACITY, Observations

_LARGEST = 1e30


def rescaled(fun: np.ndarray) -> np.ndarray:
    """Return the gaps to the best, in a unit in which float32 resolves them.

    A failure is infinite.
    """
    is_finite, gaps = np.isfinite(fun), np.full(len(fun), np.inf)
    if is_finite.any():
        halves = fun[is_finite] / 2 - fun[is_finite].min() / 2
        with np.errstate(over="ignore"):
            gaps[is_finite] = np.minimum(
                halves / (np.median(halves[halves > 0]) if halves.any() else 1), _LARGEST
            )
    return gaps


def observations(
    points: np.ndarray,
    values: np.ndarray,
    violation: np.ndarray,
    hyperparameters: Hyperparameters,
    picks: np.ndarray,
) -> Observations:
    """Return the model's data, from a row for each evaluation.

    `picks` gives the dtype and the filler.
    """
    order = np.lexsort((values[:, 0], violation))
    is_latest = order >= len(order) - PARAMS.num_recent
    order = order[is_latest | (np.cumsum(~is_latest) <= CAPACITY - PARAMS.num_recent)]

    def padded(
        rows: np.ndarray, filler: float | np.ndarray, dtype: DTypeLike = picks.dtype
    ) -> np.ndarray:
        whole = np.full((CAPACITY, *rows.shape[1:]), filler, dtype)
        whole[: len(rows)] = rows
        return whole

    def bounded(rows: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(rows), rows, np.clip(rows, -_LARGEST, _LARGEST))

    return Observations._make(
        [
            padded(points[order], picks[:, 0]),
            padded(bounded(values[order]), 0),
            padded(bounded(violation[order]), np.inf),
            padded(order + 1, 0, np.int32),
            hyperparameters,
            picks,
        ]
    )
