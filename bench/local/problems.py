"""The form of a constrained problem, and those of Hock and Schittkowski that sif2jax ships."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import ceopt_jax as ce


class Problem(NamedTuple):
    name: str
    parts: Callable[..., ce.Evaluation]  # of a point and any data; its constraints are vectors
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


def hock_schittkowski() -> list[tuple[Problem, float]]:
    """Each problem that comes with its least value, from its published start."""
    # Importing it turns float64 on, and it needs that to hold its constants.
    wanted = jax.config.jax_enable_x64
    import sif2jax

    jax.config.update("jax_enable_x64", True)
    named = (one for one in sif2jax.problems if re.fullmatch(r"HS\d+", one.name))
    known = [one for one in named if one.expected_objective_value is not None]
    known.sort(key=lambda one: int(one.name[2:]))
    problems = [(_converted(one), float(one.expected_objective_value)) for one in known]
    jax.config.update("jax_enable_x64", wanted)
    return problems


def _converted(source: Any) -> Problem:
    def parts(x: Array) -> ce.Evaluation:
        eq, ineq = source.constraint(x) if hasattr(source, "constraint") else (None, None)
        eq, ineq = (ravel_pytree(rows)[0].astype(x.dtype) for rows in (eq, ineq))
        return ce.Evaluation(jnp.squeeze(source.objective(x, source.args)), -ineq, eq)

    x0 = np.asarray(source.y0, float)
    bounds = (-np.inf, np.inf) if source.bounds is None else source.bounds
    lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in bounds)
    return Problem(source.name, parts, lower, upper, np.clip(x0, lower, upper))
