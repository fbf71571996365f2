"""What a search writes down as it goes. It lives beside the state, which stays small."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _history
from ._history import History
from ._plan import Plan


class Evaluations(NamedTuple):
    """Those of each start, a row each, in the order in which they were made."""

    points: Array
    values: Array  # the objective, the constraints, and any columns of aux
    iterations: Array  # 0 for a row that is not used yet
    used: Array  # how many rows


class Log(NamedTuple):
    history: History | None
    trials: Evaluations | None


def empty(plan: Plan, num_starts: int) -> Log:
    trials, domain, shape = None, plan.domain, (num_starts, plan.trials_length)
    if plan.trials_length:
        trials = Evaluations(
            jnp.zeros((*shape, domain.layout.point_size), domain.dtype),
            jnp.zeros((*shape, plan.num_values), domain.dtype),
            jnp.zeros(shape, jnp.int32),
            jnp.zeros(num_starts, jnp.int32),
        )
    return Log(_history.empty(plan, num_starts), trials)


def with_trials(
    log: Log, starts: Array, nit: Array, points: Array, table: Array, is_new: Array
) -> Log:
    """The arrays have a column for each point, after axes for the `starts` and for any lanes."""
    if (old := log.trials) is None:
        return log

    def rows(columns: Array) -> Array:
        return columns.swapaxes(-1, -2).reshape(len(starts), -1, columns.shape[-2])

    is_new = is_new.reshape(len(starts), -1)
    is_new = jnp.repeat(is_new, rows(points).shape[1] // is_new.shape[1], axis=1)
    ends = old.used[starts][:, None] + jnp.cumsum(is_new, axis=1, dtype=jnp.int32)
    places = starts[:, None], jnp.where(is_new, ends - 1, old.iterations.shape[1])
    return log._replace(
        trials=Evaluations(
            old.points.at[places].set(rows(points), mode="drop"),
            old.values.at[places].set(rows(table), mode="drop"),
            old.iterations.at[places].set(nit[:, None], mode="drop"),
            old.used.at[starts].set(ends[:, -1]),
        )
    )
