"""Batches of small fits: one model and one box, with different true parameters and noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

_NOISE = 0.05
_EXCESS = 1e-3  # of the least sum of squares, within which a fit counts as solved


def _bell(xp: Any, t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2)


class Family(NamedTuple):
    model: Callable[..., Any]  # of NumPy or jax.numpy, t, and the parameters
    box: tuple[tuple[float, float], ...]
    truths: tuple[tuple[float, float], ...]  # the ranges that the true parameters come from


FAMILIES = {
    "peak": Family(
        lambda xp, t, a, m, s, c: _bell(xp, t, a, m, s) + c,
        ((0, 5), (0, 10), (0.05, 3), (-2, 2)),
        ((1, 4), (1, 9), (0.2, 1), (-1, 1)),
    ),
    "damped sine": Family(
        lambda xp, t, a, k, w, p, c: a * xp.exp(-k * t) * xp.sin(w * t + p) + c,
        ((0, 5), (0, 2), (0.5, 10), (-np.pi, np.pi), (-2, 2)),
        ((1, 4), (0.1, 0.6), (1, 9), (-2.5, 2.5), (-1, 1)),
    ),
    "two peaks": Family(
        lambda xp, t, *x: _bell(xp, t, *x[:3]) + _bell(xp, t, *x[3:]),
        ((0, 5), (0, 10), (0.05, 3)) * 2,
        ((1, 4), (1, 4), (0.2, 0.8), (1, 4), (6, 9), (0.2, 0.8)),
    ),
}


class Batch:
    """The data are float32, and the answers are judged in float64."""

    def __init__(self, family: str, problems: int, points: int) -> None:
        self.model, box, truths = FAMILIES[family]
        self.lower, self.upper = np.array(box, np.float32).T
        self.t = np.linspace(0, 10, points, dtype=np.float32)
        self.truths = np.random.default_rng(0).uniform(*np.transpose(truths), (problems, len(box)))
        noise = _NOISE * np.random.default_rng(1).standard_normal((problems, points))
        self.y = (self._curves(self.truths) + noise).astype(np.float32)

    def _curves(self, x: np.ndarray) -> np.ndarray:
        return self.model(np, self.t, *np.asarray(x, float).T[:, :, None])

    def residuals(self, x: Any, y: Any, xp: Any = np) -> Any:
        return self.model(xp, self.t, *x) - y

    def starts(self, count: int) -> np.ndarray:
        """Uniform in the box, `count` for each problem."""
        shape = len(self.y), count, len(self.lower)
        return np.random.default_rng(2).uniform(self.lower, self.upper, shape).astype(np.float32)

    def are_solved(self, x: np.ndarray) -> np.ndarray:
        """For the first problems, against SciPy started from the true parameters."""
        data = self.y[: len(x)]
        least = [
            2 * least_squares(self.residuals, truth, args=(y,), method="lm").cost
            for truth, y in zip(self.truths, data, strict=False)
        ]
        with np.errstate(all="ignore"):
            return np.sum((self._curves(x) - data) ** 2, axis=1) <= (1 + _EXCESS) * np.array(least)
