"""Least-squares fits of common curves, in natural and awkward units, from little knowledge."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from .suites import Task

_POINTS = 60
_NOISE = 0.01  # of the curve's range
_EXCESS = 0.01  # of the least sum of squares, within which a fit counts as found
_BUDGET_PER_VARIABLE = 30_000


class Family(NamedTuple):
    """`units` has, for each parameter, its powers of the units of y and of t."""

    model: Callable[..., Any]  # of NumPy or jax.numpy, t, and the parameters
    truth: tuple[float, ...]
    units: tuple[tuple[float, float], ...]
    span: tuple[float, float]


def _bell(xp: Any, t: Any, centre: Any, width: Any) -> Any:
    return xp.exp(-(((t - centre) / width) ** 2) / 2)


Y, T, RATE, NUMBER = (1, 0), (0, 1), (0, -1), (0, 0)
FAMILIES = {
    "decay": Family(
        lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, (3.1, 0.7, 0.6), (Y, RATE, Y), (0, 7)
    ),
    "two decays": Family(
        lambda xp, t, a, k, b, m: a * xp.exp(-k * t) + b * xp.exp(-m * t),
        (2.0, 3.0, 1.2, 0.3),
        (Y, RATE, Y, RATE),
        (0, 8),
    ),
    "stretched decay": Family(
        lambda xp, t, a, s, p: a * xp.exp(-((t / s) ** p)),
        (1.8, 2.2, 0.6),
        (Y, T, NUMBER),
        (0.05, 12),
    ),
    "Gaussian peak": Family(
        lambda xp, t, a, m, s, c: a * _bell(xp, t, m, s) + c,
        (2.4, 4.2, 0.6, 0.5),
        (Y, T, T, Y),
        (0, 10),
    ),
    "Lorentzian peak": Family(
        lambda xp, t, a, m, s: a / (1 + ((t - m) / s) ** 2), (1.5, 3.3, 0.4), (Y, T, T), (0, 8)
    ),
    "two peaks": Family(
        lambda xp, t, a, m, b, n, s: a * _bell(xp, t, m, s) + b * _bell(xp, t, n, s),
        (2.0, 3.0, 1.1, 6.2, 0.7),
        (Y, T, Y, T, T),
        (0, 10),
    ),
    "logistic": Family(
        lambda xp, t, a, k, m: a * (1 + xp.tanh(k * (t - m) / 2)) / 2,
        (4.0, 1.3, 5.2),
        (Y, RATE, T),
        (0, 10),
    ),
    "Gompertz": Family(
        lambda xp, t, a, b, k: a * xp.exp(-b * xp.exp(-k * t)),
        (2.6, 5.0, 0.8),
        (Y, NUMBER, RATE),
        (0, 9),
    ),
    "Hill": Family(
        lambda xp, t, a, m, p, c: a / (1 + (m / t) ** p) + c,
        (3.0, 2.5, 2.2, 0.4),
        (Y, T, NUMBER, Y),
        (0.1, 10),
    ),
    "power law": Family(
        lambda xp, t, a, p, c: a * t**p + c, (0.8, 1.6, 3.0), ((1, -1.6), NUMBER, Y), (0.2, 8)
    ),
    "saturation": Family(lambda xp, t, a, m: a * t / (m + t), (2.7, 1.4), (Y, T), (0, 12)),
    "rational": Family(
        lambda xp, t, a, b, c, d: (a + b * t) / (1 + c * t + d * t**2),
        (0.5, 3.0, 0.4, 0.6),
        (Y, (1, -1), RATE, (0, -2)),
        (0, 10),
    ),
    "damped sine": Family(
        lambda xp, t, a, k, w, p: a * xp.exp(-k * t) * xp.sin(w * t + p),
        (2.0, 0.3, 2.6, 0.8),
        (Y, RATE, RATE, NUMBER),
        (0, 10),
    ),
    "Arrhenius": Family(lambda xp, t, a, e: a * xp.exp(-e / t), (40.0, 6.0), (Y, T), (1, 4)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Task):
    family: str


def tasks(seed: int = 1) -> list[Fit]:
    """A loose box reaches from zero, or from minus as much, to 3 to 300 times each parameter.

    A rough guess is wrong by up to a factor of two in each. Awkward units multiply y by 1e-9 to
    1e9, and t by 1e-4 to 1e4.
    """
    rng = np.random.default_rng(seed)
    return [
        _fit(name, is_awkward, is_boxed, rng)
        for name in FAMILIES
        for is_awkward in (False, True)
        for is_boxed in (True, False)
    ]


@cache
def _squares(name: str) -> Callable[..., Any]:
    return lambda x, t, y: jnp.sum((FAMILIES[name].model(jnp, t, *x) - y) ** 2)


def _fit(name: str, is_awkward: bool, is_boxed: bool, rng: np.random.Generator) -> Fit:
    family, size = FAMILIES[name], len(FAMILIES[name].truth)
    t = np.linspace(*family.span, _POINTS)
    y = family.model(np, t, *family.truth)
    y += _NOISE * np.ptp(y) * rng.standard_normal(_POINTS)
    least = 2 * least_squares(lambda x: family.model(np, t, *x) - y, family.truth, xtol=1e-14).cost

    powers = rng.choice([-1, 1], 2) * rng.uniform([5, 2], [9, 4]) * is_awkward
    truth = family.truth * 10 ** (np.array(family.units) @ powers)
    upper = truth * 3 * 100 ** rng.random(size)
    lower = np.where([unit == Y for unit in family.units], -upper, 0)
    guess = truth * 2 ** rng.uniform(-1, 1, size)
    y, t, least = y * 10 ** powers[0], t * 10 ** powers[1], least * 100 ** powers[0]
    return Fit(
        name=f"{name}, {'awkward' if is_awkward else 'natural'}, {'box' if is_boxed else 'guess'}",
        fun=_squares(name),
        lower=lower if is_boxed else np.full(size, -np.inf),
        upper=upper if is_boxed else np.full(size, np.inf),
        x0=None if is_boxed else guess,
        args=(t, y),
        optimum=least,
        tolerance=_EXCESS * least,
        budget=_BUDGET_PER_VARIABLE * size,
        family=name,
    )
