"""The state of one start: how it begins, and what can be read from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels import _random
from .._methods import _categorical
from . import _noise, _relaunch, _restarts, _run
from ._plan import Plan
from ._run import Run


class State(NamedTuple):
    key: Array
    number: Array  # past `num_starts` for the padding that evens out the starts across devices
    nit: Array
    stall: Array  # iterations since the best point improved
    run: Run
    restarts: _restarts.Restarts | None
    shortlist: _noise.Shortlist | None


class Batch(NamedTuple):
    points: Array  # a column per sample
    latents: Any


class Values(NamedTuple):
    fun: Array
    constraints: Array  # a row per constraint, inequalities first

    @classmethod
    def from_table(cls, table: Array) -> "Values":
        """From the objective's row, followed by those of the constraints."""
        return cls(table[..., 0, :], table[..., 1:, :])


def init(plan: Plan, index: Array) -> State:
    """Start number `index`. All but the first begin at random wherever `x0` leaves it open."""
    domain, layout = plan.domain, plan.domain.layout
    key, mean, probs = _random.fold_in(plan.key, index), domain.centre, None
    if plan.num_starts > 1:
        bits = _random.words(key, _random.PLACEMENT_STREAM, layout.size, domain.dtype)
        anywhere = _relaunch.random_place(plan, mean, _random.uniform(bits))
        mean = jnp.where(domain.placed[: layout.size] | (index == 0), mean, anywhere)
    if layout.option_counts:
        bias = 0.5 * domain.placed[layout.size :].astype(domain.dtype)
        probs = _categorical.leaning(layout, domain.first[layout.size :], bias)
    zero = jnp.zeros((), jnp.int32)
    run = _run.begin(plan, mean, domain.spread, probs, zero + 1)
    return State(
        key=key,
        number=index,
        nit=zero,
        stall=zero,
        run=run,
        restarts=_restarts.start(plan, run) if plan.method.wants_restarts else None,
        shortlist=_noise.start(plan) if plan.repeats else None,
    )


def best(state: State) -> Point:
    record = state.run.record
    return (
        record if state.restarts is None else _feasibility.better(record, state.restarts.incumbent)
    )


def meets_target(plan: Plan, state: State) -> Array:
    if state.shortlist is not None:
        trail = state.shortlist.trail
        return trail.has_feasible & (trail.level <= plan.rules.target)
    point = best(state)
    return (point.excess == 0) & (point.fun <= plan.rules.target)


def is_running(plan: Plan, state: State) -> Array:
    """Derived rather than stored, so that a saved search goes on under wider limits."""
    rules = plan.rules
    if state.restarts is None:
        has_ended = state.run.convergence.verdict != 0
    else:
        has_ended = _restarts.have_agreed(plan, state.restarts, state.run, state.nit)
    within_limits = (state.nit < rules.last_iteration) & (state.stall < rules.max_stall)
    is_wanted = plan.valid & (state.number < plan.num_starts)
    return is_wanted & within_limits & ~has_ended & ~meets_target(plan, state)
