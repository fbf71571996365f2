"""SciPy's ways to fit a curve, each called once with its defaults and believed when it says so."""

import warnings

import numpy as np
from scipy import optimize

from .fits import FAMILIES, Fit
from .results import Run

_GUESS_RANGE = 4.0  # differential evolution needs a box, so it gets one that holds the answer


def solve(solver: str, fit: Fit, key: int) -> Run:
    (t, y), rng, calls = fit.args, np.random.default_rng(key), []

    def model(t: np.ndarray, *x: float) -> np.ndarray:
        calls.append(None)
        return FAMILIES[fit.family].model(np, t, *x)

    def squares(x: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum((model(t, *x) - y) ** 2), nan=np.inf, posinf=np.inf))

    with warnings.catch_warnings(action="ignore"):
        if solver == "curve_fit":
            # It needs a start, and its own, all ones, would lie outside most of these boxes.
            start = rng.uniform(fit.lower, fit.upper) if fit.x0 is None else fit.x0
            try:
                bounds = (fit.lower, fit.upper)
                x, claims = (
                    optimize.curve_fit(model, t, y, start, bounds=bounds, maxfev=fit.budget)[0],
                    True,
                )
            except (RuntimeError, ValueError):
                x, claims = start, False
        else:
            box = (fit.lower, fit.upper) if fit.x0 is None else (0 * fit.x0, _GUESS_RANGE * fit.x0)
            found = optimize.differential_evolution(squares, optimize.Bounds(*box), rng=rng)
            x, claims = found.x, bool(found.success)
        evaluations, value = len(calls), squares(x)
    solved_at = evaluations if fit.is_solved(value, 0.0) else None
    return Run(fit.name, key, solved_at, evaluations, value, 0.0, claims)
