"""The wait after an edit of a small problem, beside SciPy's for the same one."""

import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import ceopt_jax as ce

# Each takes NumPy or jax.numpy. The later ones differ from the first in form.
VERSIONS: list[Callable[[Any, Any], Any]] = [
    lambda xp, x: xp.sum(x**2 - 3 * xp.cos(3 * x)),
    lambda xp, x: xp.sum(x**2 - 4 * xp.cos(3 * x)),
    lambda xp, x: xp.sum(x**2 - 3 * xp.cos(2 * x)),
    lambda xp, x: xp.sum((x - 0.5) ** 2 - 3 * xp.cos(3 * x)),
    lambda xp, x: xp.sum(x**2 - 3 * xp.sin(3 * x)),
    lambda xp, x: xp.sum(x**2 - 3 * xp.cos(3 * x)) + 0.01 * xp.sin(x[0]),
]


def _limit(x: Any) -> Any:
    return 1 - x[0] - x[1]


def our_seconds(version: Callable[[Any, Any], Any]) -> float:
    began = time.perf_counter()
    ce.minimize(lambda x: version(jnp, x), ce.Box(-5, 5, shape=2), ineq=_limit).fun.item()
    return time.perf_counter() - began


def _seconds(version: Callable[[Any, Any], Any]) -> tuple[float, float]:
    ours, began = our_seconds(version), time.perf_counter()
    limit = NonlinearConstraint(_limit, -np.inf, 0)
    with warnings.catch_warnings(action="ignore"):
        differential_evolution(lambda x: version(np, x), [(-5, 5)] * 2, constraints=limit, rng=0)
    return ours, time.perf_counter() - began


def measure() -> dict[str, Any]:
    _first, *edited = map(_seconds, VERSIONS)
    ours, scipy = zip(*edited, strict=True)
    return {
        "ours": statistics.median(ours),
        "our longest": max(ours),
        "SciPy": statistics.median(scipy),
        "ratio": statistics.median(ours) / statistics.median(scipy),
    }
