"""Find the unpublished optima with SciPy: `python -m bench.quality.jobs.optima`.

Every setting of the integers is tried, with SLSQP on the reals from 24 starts in all, or one for
each setting where there are more: the reals of those jobs form convex problems. A fit also
starts from the parameters that made its data. A published optimum is printed beside what this
finds, where the integers are few enough, as a check on the statement of the job. A job that
has no optimum yet gets it stored.
"""

import itertools
import json
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import minimize

from ..suites import Task
from . import everyday, mixed
from .job import COMPUTED_OPTIMA

_STARTS, _LEAST_STARTS_EACH, _MOST_SETTINGS = 24, 1, 10_000


def _descend(
    task: Task, values: Callable[..., list[np.ndarray]], integers: np.ndarray, start: np.ndarray
) -> float:
    """`start` is in the unit cube. An infeasible end has the value inf."""
    lower, upper = task.lower[len(integers) :], task.upper[len(integers) :]

    def part(index: int, unit: np.ndarray) -> np.ndarray:
        return np.array(values(np.concatenate([integers, lower + unit * (upper - lower)]))[index])

    def fun(unit: np.ndarray) -> float:
        return float(np.nan_to_num(part(0, unit), nan=np.inf))

    constraints = [
        {"type": "ineq", "fun": lambda unit: -part(1, unit)},
        {"type": "eq", "fun": lambda unit: part(2, unit)},
    ]
    for _ in range(2 if len(start) else 0):  # the second pass is scaled by a value near the least
        size = abs(fun(start)) or 1.0
        found = minimize(
            lambda unit, size=size: fun(unit) / size,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 40 if len(integers) else 200},
        )
        start = found.x
        if not found.success:
            break
    violations = np.concatenate([part(1, start), abs(part(2, start))])
    return fun(start) if np.all(violations <= 1e-8) else np.inf


def least(task: Task) -> float:
    """NaN if the integers have too many settings."""
    values, rng = jax.jit(task.apart), np.random.default_rng(0)
    ranges = [np.arange(task.lower[i], task.upper[i] + 1) for i in range(task.num_integers)]
    settings, num_reals = math.prod(map(len, ranges)), len(task.lower) - len(ranges)
    if settings * max(1, num_reals) > _MOST_SETTINGS:
        return np.nan
    count = max(_LEAST_STARTS_EACH, _STARTS // settings) if num_reals else 1
    starts = list(rng.random((count, num_reals)))
    if task.truth is not None:
        starts.append((task.truth - task.lower) / (task.upper - task.lower))
    with warnings.catch_warnings(action="ignore"):
        return min(
            _descend(task, values, np.array(integers), start)
            for integers in itertools.product(*ranges)
            for start in starts
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    computed = json.loads(COMPUTED_OPTIMA.read_text())
    for task in (*everyday.for_tuning(), *everyday.for_checking(), *mixed.jobs()):
        value = least(task)
        print(f"{task.name}: {value:.9g}, known: {task.optimum}", flush=True)
        if np.isnan(task.optimum):
            computed[task.name] = float(f"{value:.9g}")
            COMPUTED_OPTIMA.write_text(json.dumps(computed, indent=1) + "\n")
