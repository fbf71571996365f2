"""Find the unpublished optima with SciPy: `python -m bench.everyday.optima [half ...]`.

Every setting of the integers is tried, with SLSQP on the reals from 24 starts in all, or one for
each setting where there are more: the reals of those jobs form convex problems. A fit also
starts from the parameters that made its data. A published optimum is printed beside what this
finds, where the integers are few enough, as a check on the statement of the job.
"""

import itertools
import json
import math
import sys
import warnings

import jax
import numpy as np
from scipy.optimize import minimize

from .flat import Flat
from .job import COMPUTED_OPTIMA, Job
from .jobs import HALVES, jobs

_STARTS, _LEAST_STARTS_EACH, _MOST_SETTINGS = 24, 1, 10_000


def _descend(flat: Flat, integers: np.ndarray, start: np.ndarray) -> float:
    """`start` is in the unit cube. An infeasible end has the value inf."""
    lower, upper = flat.lower[len(integers) :], flat.upper[len(integers) :]

    def point(unit: np.ndarray) -> np.ndarray:
        return np.concatenate([integers, lower + unit * (upper - lower)])

    flat.known.clear()
    constraints = [
        {"type": "ineq", "fun": lambda unit: -flat.ineq(point(unit))},
        {"type": "eq", "fun": lambda unit: flat.eq(point(unit))},
    ]
    for _ in range(2 if len(start) else 0):  # the second pass is scaled by a value near the least
        size = abs(flat.fun(point(start))) or 1.0
        found = minimize(
            lambda unit, size=size: flat.fun(point(unit)) / size,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 40 if len(integers) else 200},
        )
        start = found.x
        if not found.success:
            break
    end = point(start)
    violations = np.concatenate([flat.ineq(end), abs(flat.eq(end))])
    return flat.fun(end) if np.all(violations <= 1e-8) else np.inf


def least(job: Job) -> float:
    """NaN if the integers have too many settings."""
    flat, rng = Flat(job), np.random.default_rng(0)
    ranges = [np.arange(flat.lower[i], flat.upper[i] + 1) for i in range(flat.num_integers)]
    settings, num_reals = math.prod(map(len, ranges)), len(flat.lower) - len(ranges)
    if settings * max(1, num_reals) > _MOST_SETTINGS:
        return np.nan
    count = max(_LEAST_STARTS_EACH, _STARTS // settings) if num_reals else 1
    starts = list(rng.random((count, num_reals)))
    if job.truth is not None:
        starts.append((job.truth - flat.lower) / (flat.upper - flat.lower))
    with warnings.catch_warnings(action="ignore"):
        return min(
            _descend(flat, np.array(integers), start)
            for integers in itertools.product(*ranges)
            for start in starts
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    computed = json.loads(COMPUTED_OPTIMA.read_text())
    for job in itertools.chain.from_iterable(map(jobs, sys.argv[1:] or HALVES)):
        value = least(job)
        print(f"{job.name}: {value:.9g}, published: {job.published}", flush=True)
        if job.published is None:
            computed[job.name] = float(f"{value:.9g}")
            COMPUTED_OPTIMA.write_text(json.dumps(computed, indent=1) + "\n")
