"""Fits with misleading basins, eager or as a batch. What counts is a success that is none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .families import Batch

_PROBLEMS, _POINTS = 40, 64


def measure(family: str, fitter: str) -> dict[str, Any]:
    import ceopt_jax as ce

    batch = Batch(family, _PROBLEMS, _POINTS)

    def fit(key: int, y: Any) -> Any:
        space = ce.Box(batch.lower, batch.upper)
        result = ce.least_squares(
            lambda x, y: batch.residuals(x, y, jnp), space, args=(y,), key=key, progress=False
        )
        return result.x, result.success, result.nfev

    if fitter == "batch":
        fits = jax.jit(jax.vmap(fit))(np.arange(_PROBLEMS), batch.y)
    else:
        fits = zip(*map(fit, range(_PROBLEMS), batch.y), strict=True)
    x, success, nfev = map(np.array, fits)
    are_solved = batch.are_solved(x)
    return {
        "Family": family,
        "Fitter": fitter,
        "Problems": _PROBLEMS,
        "Solved": int(are_solved.sum()),
        "Successes": int(success.sum()),
        "False successes": int(np.sum(success & ~are_solved)),
        "Median evaluations": round(np.median(nfev)),
        "Most evaluations": int(nfev.max()),
    }
