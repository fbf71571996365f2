"""Ends a noisy search: picks among the shortlist with fresh keys, then values the pick afresh.

The evaluation is left to the caller, so the same steps serve inside a program and from Python.
All arrays have the starts along their first axis.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import each, take
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels._random import noise_key
from .._search import _population
from .._search._plan import SHORTLIST_SIZE, Plan
from .._search._state import State
from .._tolerances._sameness import differences
from .._tolerances._setting import Setting
from ._outcome import Outcome


class _Shortlist(NamedTuple):
    """What is known of the points of a shortlist before they are evaluated afresh."""

    verdicts: Array  # how the run behind each converged, if it did
    allowed: Array  # (m,): the violations that count as feasible


def fresh_keys(plan: Plan, stage: int) -> Array:
    """Return keys that no iteration used. All starts share them, so they compare fairly."""
    indices = 2**31 + stage * plan.repeats + np.arange(plan.repeats)
    return noise_key(plan.key, indices.astype(np.uint32)).T


@jax.jit
def shortlist(plan: Plan, states: State) -> tuple[Array, _Shortlist, Array]:
    """List the points as columns, with what `pick` must know of them and both stages' keys."""

    def of(state: State) -> tuple[Array, _Shortlist]:
        run, domain = _population.summary(plan, state), plan.domain
        mean, none = run.mean_point(domain), jnp.zeros(SHORTLIST_SIZE - 3, jnp.int32)
        others, verdicts = jnp.tile(mean, (len(none), 1)), none
        if run.candidates is not None:
            others = run.candidates
        elif plan.has_restarts:
            earlier = take(state.archive.entries, slice(len(none)))
            others, verdicts = earlier.point.x, earlier.status
        best = _population.entry(plan, state).point.x
        points = jnp.concatenate([jnp.stack([best, mean]), others, domain.first[None]])
        verdicts = jnp.concatenate([jnp.full(2, run.status), verdicts, none[:1]])
        allowed = plan.setting.allowed_violations(state.scales.constraints)
        return domain.canonical(points.T), _Shortlist(verdicts, allowed)

    return *each(of, states), jnp.stack([fresh_keys(plan, 0), fresh_keys(plan, 1)])


def _averaged(setting: Setting, allowed: Array, points: Array, tables: Array) -> Point:
    """Return the points of one start with their mean values, from a table for each key."""
    # Averaging the differences leaves a value that has no noise exactly as it is.
    base = jnp.where(jnp.isfinite(tables[0]), tables[0], 0)
    table = (base + (tables - base[None]).mean(axis=0))[: 1 + setting.num_constraints]
    return _feasibility.judge(points, table[0], table[1:], setting.num_ineq, allowed)


@jax.jit
def pick(
    plan: Plan, outcomes: Outcome, points: Array, known: _Shortlist, tables: Array
) -> tuple[Outcome, Array]:
    """Choose the point of each start's shortlist with the best mean over fresh keys."""

    def of(
        outcome: Outcome, points: Array, known: _Shortlist, tables: Array
    ) -> tuple[Outcome, Array]:
        means = _averaged(plan.setting, known.allowed, points, tables)
        best = _feasibility.best_index(means.fun, means.violation)
        # Runs that have converged to one point stand or fall together.
        is_same = ~differences(plan.domain, points.T, points[:, best]).any(axis=1)
        verdict = jnp.max(jnp.where(is_same, known.verdicts, 0))
        return outcome._replace(score=means.fun[best], verdict=verdict), points[:, best, None]

    return each(of, outcomes, points, known, tables)


@jax.jit
def revalue(
    plan: Plan, outcomes: Outcome, picks: Array, known: _Shortlist, tables: Array
) -> Outcome:
    """Give each start its pick, with the mean of evaluations that had no part in picking it."""
    means = each(lambda *repeats: _averaged(plan.setting, *repeats), known.allowed, picks, tables)
    return outcomes._replace(
        point=jax.tree.map(lambda leaf: leaf[..., 0], means),
        extra_evals=outcomes.extra_evals + plan.repeats * (SHORTLIST_SIZE + 1),
    )


def settle(
    plan: Plan,
    repeat: Callable[[Array, Array], Array],
    states: State,
    outcomes: Outcome,
    computing: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> Outcome:
    """Choose the answer of a noisy search by evaluating its shortlist afresh.

    `repeat` takes points and keys, and gives each start's table of values for each key. `computing`
    encloses all but that.
    """
    with computing():
        points, known, keys = shortlist(plan, states)
        first, second = keys
    tables = repeat(points, first)
    with computing():
        outcomes, picks = pick(plan, outcomes, points, known, tables)
    tables = repeat(picks, second)
    with computing():
        return revalue(plan, outcomes, picks, known, tables)
