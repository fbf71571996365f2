"""What a start writes down as it goes: its history and its trials.

The log can be long, so it lives beside the state. A step only says which rows it adds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import take
from .._constraints._feasibility import Point
from .._local._run import Request
from .._methods import _categorical
from .._methods._strategy import Batch, Summary
from .._space._domain import Domain
from . import _history, _population, _state
from ._history import History
from ._plan import Plan
from ._state import State

NOWHERE = np.int32(2**31 - 1)  # as the position of a row that is to be dropped


class Evaluations(NamedTuple):
    """A row each, in the order in which they were made."""

    points: Array
    values: Array  # the objective, the constraints, and any columns of aux
    iterations: Array  # 0 for a row that is not used yet


class Log(NamedTuple):
    """The records that the call has asked for."""

    history: History | None
    trials: Evaluations | None


class Search(NamedTuple):
    """All that changes during an eager search, with its starts along the leading axis."""

    state: State
    log: Log


class Record(NamedTuple):
    """Rows for each array of a `Log`."""

    positions: Log  # where they go
    rows: Log


def empty(plan: Plan) -> Log:
    """Return the log of a start before its first step."""
    return _blank(plan, plan.history_length, plan.trials_length)


def _blank(plan: Plan, iterations: int, evaluations: int) -> Log:
    history, trials, domain = None, None, plan.domain
    if plan.history_length:
        history = _history.empty(domain, iterations)
    if plan.trials_length:
        trials = Evaluations(
            jnp.zeros((evaluations, domain.layout.point_size), domain.dtype),
            jnp.zeros((evaluations, plan.num_values), domain.dtype),
            jnp.zeros(evaluations, jnp.int32),
        )
    return Log(history, trials)


def nothing(plan: Plan) -> Record:
    """Return a record with no rows."""
    rows = _blank(plan, 0, 0)
    return Record(jax.tree.map(lambda _: jnp.zeros(0, jnp.int32), rows), rows)


def joined(records: list[Record]) -> Record:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *records)


def of_those(are_kept: Array, records: Record) -> Record:
    """Join records along their first axis, without the rows of those that are not kept."""
    positions = jax.tree.map(lambda at: jnp.where(are_kept[:, None], at, NOWHERE), records[0])
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), Record(positions, records.rows))


def written(log: Log, record: Record) -> Log:
    return jax.tree.map(lambda old, at, new: old.at[at].set(new, mode="drop"), log, *record)


def of_batch(
    plan: Plan, old: State, new: State, batch: Batch, table: Array, elite: Array | None = None
) -> Record:
    """Return the rows of the batch that led from `old` to `new`. `elite` weighs its samples."""
    record = of_trials(plan, old, new.nit, batch.points, table, jnp.ones((), bool))
    if not plan.history_length:
        return record
    best = _state.incumbent(new)
    run = _population.summary(plan, new) if plan.sampler else _at(plan.domain, best)
    weights = jnp.zeros_like(table[0]) if elite is None else elite
    return _with_row(
        record, new, _history.row(plan.domain, run, best, batch.points, table[0], weights)
    )


def of_local_step(plan: Plan, old: State, new: State, requests: Request, tables: Array) -> Record:
    """Return the rows of a step of the local searches. The steps of `Local` are its iterations."""
    record = of_trials(plan, old, new.nit, requests.points, tables, requests.is_running)
    if not (plan.is_local and plan.history_length):
        return record
    assert new.places is not None and new.places.runs is not None
    best, point, fun = take(new.places.runs.best, 0), requests.points[0, :, :1], tables[0, 0, :1]
    row = _history.row(plan.domain, _at(plan.domain, best), best, point, fun, jnp.ones_like(fun))
    return _with_row(record, new, row)


def _with_row(record: Record, state: State, row: History) -> Record:
    position = jnp.where(state.nit > 0, state.nit - 1, NOWHERE)[None]
    return Record(
        record.positions._replace(history=History(*[position] * len(row))),
        record.rows._replace(history=jax.tree.map(lambda leaf: leaf[None], row)),
    )


def _at(domain: Domain, best: Point) -> Summary:
    """Return what stands for the distribution in the history of a search that has none."""
    layout, probs = domain.layout, None
    if layout.option_counts:
        picks = best.x[layout.size :]
        probs = _categorical.leaning(layout, picks, jnp.ones_like(picks))
    return Summary(domain.coordinates(best.x), domain.spread, probs, jnp.zeros((), jnp.int32))


def of_trials(
    plan: Plan, old: State, nit: Array, points: Array, table: Array, is_new: Array
) -> Record:
    """Return the trials that follow those of the state `old`, and belong to iteration `nit`.

    The arrays have a column for each point, after any axis that `is_new` has too.
    """
    record = nothing(plan)
    if not plan.trials_length:
        return record
    points, values = (
        rows.swapaxes(-1, -2).reshape(-1, rows.shape[-2])
        for rows in (points, table[..., : plan.num_values, : points.shape[-1]])
    )
    is_new = jnp.repeat(is_new.ravel(), len(points) // is_new.size)
    ends = old.nit * plan.width + old.local_evals + jnp.cumsum(is_new, dtype=jnp.int32)
    at = jnp.where(is_new, ends - 1, NOWHERE)
    return Record(
        record.positions._replace(trials=Evaluations(at, at, at)),
        record.rows._replace(trials=Evaluations(points, values, jnp.full(len(at), nit))),
    )
