"""What a start writes down as it goes. It lives beside the state, which stays small."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _history
from ._history import History
from ._plan import Plan


class Evaluations(NamedTuple):
    """A row each, in the order in which they were made."""

    points: Array
    values: Array  # the objective, the constraints, and any columns of aux
    iterations: Array  # 0 for a row that is not used yet
    used: Array  # how many rows


class Log(NamedTuple):
    history: History | None
    trials: Evaluations | None


def empty(plan: Plan) -> Log:
    trials, domain, length = None, plan.domain, plan.trials_length
    if length:
        trials = Evaluations(
            jnp.zeros((length, domain.layout.point_size), domain.dtype),
            jnp.zeros((length, plan.num_values), domain.dtype),
            jnp.zeros(length, jnp.int32),
            jnp.zeros((), jnp.int32),
        )
    return Log(_history.empty(plan), trials)


def with_trials(log: Log, nit: Array, points: Array, table: Array, is_new: Array) -> Log:
    """The arrays have a column for each point, after any axis that `is_new` has too."""
    if (old := log.trials) is None:
        return log
    points, values = (
        own.swapaxes(-1, -2).reshape(-1, own.shape[-2])
        for own in (points, table[..., : old.values.shape[1], : points.shape[-1]])
    )
    is_new = jnp.repeat(is_new.ravel(), len(points) // is_new.size)
    ends = old.used + jnp.cumsum(is_new, dtype=jnp.int32)
    places = jnp.where(is_new, ends - 1, len(old.iterations))
    return log._replace(
        trials=Evaluations(
            old.points.at[places].set(points, mode="drop"),
            old.values.at[places].set(values, mode="drop"),
            old.iterations.at[places].set(nit, mode="drop"),
            ends[-1],
        )
    )
