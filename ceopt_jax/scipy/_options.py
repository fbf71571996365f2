"""Reads the bounds and options that `scipy.optimize.minimize` hands to a custom method."""

import dataclasses
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

import ceopt_jax as ce

from .._base._types import Key, PyTree

_SYNONYMS = {"rng": "seed", "key": "seed", "max_evals": "maxfev", "maxfun": "maxfev"}
_CALLER = 4  # the stack level of whoever called SciPy's `minimize`


def read_bounds(bounds: PyTree, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = Bounds()
    if isinstance(bounds, Bounds):
        lower, upper = np.array(bounds.lb, float), np.array(bounds.ub, float)
    else:
        pairs = np.array(list(bounds), object)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"bounds: expected Bounds or (min, max) pairs, got {bounds!r}")
        lower = np.array([-np.inf if low is None else low for low in pairs[:, 0]], float)
        upper = np.array([np.inf if high is None else high for high in pairs[:, 1]], float)
    if lower.shape not in ((1,), (size,)):
        raise ValueError(f"bounds: expected {size}, one per entry of x0, got shape {lower.shape}")
    return np.broadcast_to(lower, size), np.broadcast_to(upper, size)


def read_stop(
    stop: ce.Stop | None, maxiter: float | None, maxfev: float | None, tol: float | None
) -> ce.Stop:
    if stop is not None and not isinstance(stop, ce.Stop):
        raise TypeError(f"stop: expected ce.Stop(...), got {stop!r}")
    given = {"max_iter": maxiter, "max_evals": maxfev, "ftol": tol}
    return dataclasses.replace(
        stop or ce.Stop(),
        **{name: value for name, value in given.items() if value is not None},  # type: ignore[arg-type]
    )


def read_seed(seed: PyTree) -> Key:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4), "little") >> 1
    return 0 if seed is None else seed


def warn_of_unknown(unknown: Iterable[str], known: Iterable[str]) -> None:
    """Warn of unknown options. It is no error, since SciPy may pass further keywords."""
    meanings = {name: name for name in known} | _SYNONYMS
    for name in unknown:
        nearest = get_close_matches(name, meanings, n=1)
        hint = f" Did you mean {meanings[nearest[0]]!r}?" if nearest else ""
        warnings.warn(f"Unknown solver option {name!r}.{hint}", OptimizeWarning, stacklevel=_CALLER)
