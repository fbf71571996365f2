"""What a start writes down as it goes. It lives beside the state, which stays small."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import take
from .._constraints._feasibility import Point, best_row, better
from .._local._run import Request
from .._methods import _categorical
from .._methods._strategy import Batch, Summary
from . import _history, _population, _state
from ._history import History
from ._plan import Plan
from ._state import State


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


def with_iteration(
    plan: Plan,
    log: Log,
    state: State,
    batch: Batch,
    table: Array,
    elite: Array | None,
    is_new: Array,
) -> Log:
    """The log with the batch that led to `state`. `elite` has the weights of its samples."""
    if log.history is not None:
        best = _state.incumbent(state)
        if (starts := state.starts) is not None:
            best = better(best_row(starts.point), best)
        run = _population.summary(plan, state.population) if plan.sampler else _at(plan, best)
        weights = jnp.zeros_like(table[0]) if elite is None else elite
        row = _history.row(plan, run, best, batch.points, table[0], weights)
        log = log._replace(history=_history.write(log.history, row, state.nit, is_new))
    return with_trials(log, state.nit, batch.points, table, is_new)


def with_local_step(
    plan: Plan, log: Log, state: State, descent: Any, requests: Request, tables: Array
) -> Log:
    """The log with the step that led to `descent`. The steps of `Local` are its iterations."""
    nit = state.nit + descent.steps if plan.is_local else state.nit
    if plan.is_local and log.history is not None:
        best, point, fun = take(descent.runs.best, 0), requests.points[0, :, :1], tables[0, 0, :1]
        row = _history.row(plan, _at(plan, best), best, point, fun, jnp.ones_like(fun))
        log = log._replace(history=_history.write(log.history, row, nit, requests.is_running[0]))
    return with_trials(log, nit, requests.points, tables, requests.is_running)


def _at(plan: Plan, best: Point) -> Summary:
    """What stands for the distribution in the history of a search that has none."""
    domain, layout, probs = plan.domain, plan.domain.layout, None
    if layout.option_counts:
        picks = best.x[layout.size :]
        probs = _categorical.leaning(layout, picks, jnp.ones_like(picks))
    return Summary(domain.coordinates(best.x), domain.spread, probs, jnp.zeros((), jnp.int32))


def with_trials(log: Log, nit: Array, points: Array, table: Array, is_new: Array) -> Log:
    """The arrays have a column for each point, after any axis that `is_new` has too."""
    if (old := log.trials) is None:
        return log
    points, values = (
        rows.swapaxes(-1, -2).reshape(-1, rows.shape[-2])
        for rows in (points, table[..., : old.values.shape[1], : points.shape[-1]])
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
