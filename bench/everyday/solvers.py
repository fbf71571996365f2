"""The solvers, each with its defaults. Each takes a job and returns a function of the key."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import ceopt_jax as ce

from .flat import Flat
from .job import MOST_VIOLATION, Job


class Answer(NamedTuple):
    x: Any
    value: float
    evaluations: int
    success: bool
    message: str


def ours(job: Job) -> Callable[[int], Answer]:
    def solve(key: int) -> Answer:
        found = ce.minimize(job.fun, job.space, ineq=job.ineq, eq=job.eq, key=key, progress=False)
        x = jax.device_get(found.x)
        return Answer(x, float(found.fun), int(found.nfev), bool(found.success), found.message)

    return solve


def differential_evolution(job: Job) -> Callable[[int], Answer]:
    """Its evaluations are the distinct points that it asks about, feasible or not."""
    flat, constraints = Flat(job), []
    if job.ineq is not None:
        constraints.append(optimize.NonlinearConstraint(flat.ineq, -np.inf, 0))
    if job.eq is not None:  # no sample would meet an exact equality
        constraints.append(optimize.NonlinearConstraint(flat.eq, -MOST_VIOLATION, MOST_VIOLATION))

    def solve(key: int) -> Answer:
        flat.known.clear()
        with warnings.catch_warnings(action="ignore"):
            found = optimize.differential_evolution(
                flat.fun,
                optimize.Bounds(flat.lower, flat.upper),
                constraints=constraints,
                integrality=np.arange(len(flat.lower)) < flat.num_integers,
                rng=key,
            )
        x = flat.point(found.x)
        return Answer(x, float(found.fun), len(flat.known), bool(found.success), found.message)

    return solve


SOLVERS = {"ours": ours, "de": differential_evolution}
