"""Fits with misleading basins, one eager call each. What counts is a success that is none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .families import Batch

_PROBLEMS, _POINTS = 40, 64


def measure(family: str) -> dict[str, Any]:
    import ceopt_jax as ce

    batch = Batch(family, _PROBLEMS, _POINTS)

    def fit(key: int, y: Any) -> Any:
        space = ce.Box(batch.lower, batch.upper)
        result = ce.least_squares(
            lambda x, y: batch.residuals(x, y, jnp), space, args=(y,), key=key, progress=False
        )
        return jax.device_get((result.x, result.success, result.nfev))

    x, success, nfev = map(np.array, zip(*map(fit, range(_PROBLEMS), batch.y), strict=True))
    are_solved = batch.are_solved(x)
    return {
        "Family": family,
        "Fitter": "ours",
        "Problems": _PROBLEMS,
        "Solved": int(are_solved.sum()),
        "Successes": int(success.sum()),
        "False successes": int(np.sum(success & ~are_solved)),
        "Median evaluations": round(np.median(nfev)),
        "Most evaluations": int(nfev.max()),
    }
