"""Ends a noisy search: picks among the shortlist with fresh keys, then values the pick afresh.

The evaluation is left to the caller, so the same steps serve inside a program and from Python.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import each
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._search import _log, _noise
from .._search._log import Log
from .._search._loop import Search
from .._search._plan import Plan
from .._search._sizes import SHORTLIST_SIZE
from .._search._state import State
from ._outcome import Outcome

# Takes points (starts x variables x samples) and keys, and gives the table of values for each key.
Repeat = Callable[[Array, Array], Array]


def fresh_keys(plan: Plan, stage: int) -> Array:
    """Keys that no iteration used. All starts share them, so they compare fairly."""
    indices = 2**31 + stage * plan.repeats + np.arange(plan.repeats)
    return _noise.key_for(plan.key, indices.astype(np.uint32)).T


def settle(
    plan: Plan,
    repeat: Repeat,
    search: Search,
    outcomes: Outcome,
    computing: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> tuple[Outcome, Log]:
    """`computing` encloses all but the evaluation."""
    states, log = search
    with computing():
        points, verdicts, keys = _shortlists(plan, states)
    tables = repeat(points, keys[0])
    with computing():
        log = _noted(log, states.nit, points, tables) if log.trials else log
        outcomes, picks = _pick(plan, outcomes, points, verdicts, tables)
    tables = repeat(picks, keys[1])
    with computing():
        log = _noted(log, states.nit, picks, tables) if log.trials else log
        return _revalue(plan, outcomes, picks, tables), log


@jax.jit
def _noted(log: Log, nit: Array, points: Array, tables: Array) -> Log:
    repeated = jnp.repeat(points[:, None], len(tables), axis=1)
    starts, is_new = jnp.arange(len(nit), dtype=jnp.int32), jnp.ones(len(nit), bool)
    return _log.with_trials(log, starts, nit, repeated, tables.swapaxes(0, 1), is_new)


@jax.jit
def _shortlists(plan: Plan, states: State) -> tuple[Array, Array, tuple[Array, Array]]:
    points, verdicts = each(
        lambda own: _noise.candidates(plan, own.shortlist, own.lanes.run), states
    )
    return points, verdicts, (fresh_keys(plan, stage=0), fresh_keys(plan, stage=1))


def _averaged(plan: Plan, outcome: Outcome, points: Array, tables: Array) -> Point:
    """The points of one start, a column each, with their mean values."""
    # Averaging the differences leaves a value that has no noise exactly as it is.
    base = jnp.where(jnp.isfinite(tables[0]), tables[0], 0)
    table = (base + (tables - base[None]).mean(axis=0))[: 1 + plan.lagrangian.size]
    tolerances = outcome.summary.tolerances
    return _feasibility.judge(points, table[0], table[1:], plan.lagrangian.num_ineq, tolerances)


@jax.jit
def _pick(
    plan: Plan, outcomes: Outcome, points: Array, verdicts: Array, tables: Array
) -> tuple[Outcome, Array]:
    def pick(
        outcome: Outcome, points: Array, verdicts: Array, tables: Array
    ) -> tuple[Outcome, Array]:
        means = _averaged(plan, outcome, points, tables)
        best = _feasibility.best_index(means.fun, means.excess)
        return outcome._replace(score=means.fun[best], verdict=verdicts[best]), points[
            :, best, None
        ]

    return each(pick, outcomes, points, verdicts, tables.swapaxes(0, 1))


@jax.jit
def _revalue(plan: Plan, outcomes: Outcome, picks: Array, tables: Array) -> Outcome:
    means = each(lambda *own: _averaged(plan, *own), outcomes, picks, tables.swapaxes(0, 1))
    return outcomes._replace(
        point=jax.tree.map(lambda leaf: leaf[..., 0], means),
        extra_evals=outcomes.extra_evals + plan.repeats * (SHORTLIST_SIZE + 1),
    )
