"""Batches of small fits: one model and one box, with different true parameters and noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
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
    is_shuffled: bool = False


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


def _row_of_peaks(count: int) -> Family:
    """So many peaks on an offset, each within its own share of the axis."""

    def model(xp: Any, t: Any, *x: Any) -> Any:
        return sum((_bell(xp, t, *x[first : first + 3]) for first in range(0, 3 * count, 3)), x[-1])

    box, truths, share = [], [], 10 / count
    for left in share * np.arange(count):
        box += [(0, 5), (left, left + share), (0.05 * share, 0.5 * share)]
        truths += [(1, 4), (left + 0.4 * share, left + 0.6 * share), (0.15 * share, 0.25 * share)]
    return Family(model, (*box, (-2, 2)), (*truths, (-1, 1)))


GROWING = {"4 variables": _row_of_peaks(1), "40 variables": _row_of_peaks(13)}


def _tones(xp: Any, t: Any, a: Any, v: Any, b: Any, w: Any) -> Any:
    return a * xp.sin(v * t) + b * xp.sin(w * t)


def _prey(xp: Any, t: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Lotka and Volterra's equations, by symplectic Euler steps of the logarithms."""

    def step(state: Any, _: Any = None) -> Any:
        u = state[0] + (t[1] - t[0]) * (a - b * xp.exp(state[1]))
        return (u, state[1] + (t[1] - t[0]) * (d * xp.exp(u) - c)), xp.exp(u)

    state = (0 * a, 0 * a)
    if xp is not np:
        return jax.lax.scan(step, state, length=len(t))[1]
    rows = []
    for _ in t:
        state, prey = step(state)
        rows.append(prey)
    return np.hstack(rows)


_TONES = ((0, 5), (0, 15)) * 2, ((1, 3), (1, 6), (0.1, 1), (7, 14))
# Wide wrong basins, loose boxes, kinks and jumps, and data in no order.
HARD = {
    "two tones": Family(_tones, *_TONES),
    "two tones, shuffled": Family(_tones, *_TONES, is_shuffled=True),
    "predator and prey": Family(_prey, ((0, 10),) * 4, ((1, 2), (0.8, 1.2), (2, 3), (0.8, 1.2))),
    "peak, loose box": FAMILIES["peak"]._replace(box=((0, 1e3), (-50, 50), (0, 100), (-1e3, 1e3))),
    "faint peak on a wave": Family(
        lambda xp, t, a, m, b, w: _bell(xp, t, a, m, 0.2) + b * xp.sin(w * t),
        ((0, 5), (0, 10), (0, 5), (0, 5)),
        ((0.2, 0.5), (1, 9), (1, 3), (1, 3)),
    ),
    "hinge": Family(
        lambda xp, t, a, b, m, c: a * t + b * xp.maximum(t - m, 0) + c,
        ((-5, 5), (-5, 5), (0, 10), (-5, 5)),
        ((-1, 1), (0.5, 2), (2, 8), (-1, 1)),
    ),
    "jump": Family(
        lambda xp, t, a, b, m, c: a * t + xp.where(t > m, b, 0) + c,
        ((-5, 5), (-5, 5), (0, 10), (-5, 5)),
        ((-1, 1), (0.5, 2), (2, 8), (-1, 1)),
    ),
}


class Batch:
    """The data are float32, and the answers are judged in float64."""

    def __init__(self, family: str, problems: int, points: int) -> None:
        self.model, box, truths, is_shuffled = (FAMILIES | HARD | GROWING)[family]
        self.lower, self.upper = np.array(box, np.float32).T
        self.t = np.linspace(0, 10, points, dtype=np.float32)
        if is_shuffled:
            self.t = np.random.default_rng(3).permutation(self.t)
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

    def guesses(self) -> np.ndarray:
        """The true parameters, each off by up to a tenth of its range, and at most 0.1."""
        errors = np.random.default_rng(4).uniform(-0.1, 0.1, self.truths.shape)
        errors *= np.minimum(np.ptp(self.truths, axis=0), 1)
        return np.clip(self.truths + errors, self.lower, self.upper).astype(np.float32)

    def are_solved(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """For these `rows` or else the first, against SciPy started from the true parameters."""
        rows = np.arange(len(x)) if rows is None else rows
        data = self.y[rows]
        least = [
            2 * least_squares(self.residuals, truth, args=(y,), method="lm").cost
            for truth, y in zip(self.truths[rows], data, strict=True)
        ]
        with np.errstate(all="ignore"):
            return np.sum((self._curves(x) - data) ** 2, axis=1) <= (1 + _EXCESS) * np.array(least)
