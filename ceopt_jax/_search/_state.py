"""The state of one start, and the rule that says which stage comes next.

The stage is derived from the rest of the state and from the limits. So it does not matter where a
search is stopped, and a saved search goes on under a larger budget.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import code, is_converged
from .._constraints._feasibility import Point, beats, better
from .._kernels import _random
from .._methods._strategy import Batch, Clock, Draw, Scales
from .._tolerances import _sameness
from . import _assurance
from ._archive import Archive
from ._plan import DESCENDING, ENDED, OPENING, PROPOSING, SAMPLING, Plan


class Starts(NamedTuple):
    """Where the runs of a generation begin, along the first axis."""

    point: Point  # the best draw of each run
    lengths: Array  # (runs, n): a typical size for each search coordinate there
    is_independent: Array  # (runs,): the point owes nothing to what has been found
    are_waiting: Array  # (): they have been chosen, and are not in the archive yet


class State(NamedTuple):
    """One start. A field is a scalar unless it says otherwise."""

    key: Array  # (2,): the words of this start's random key
    number: Array  # of the start; past `num_starts` for the padding that evens out the devices
    nit: Array  # iterations: batches of `Plan.width` points
    steps: Array  # iterations and steps of local searches
    stall: Array  # iterations since the best point improved
    local_evals: Array  # evaluations by local searches
    stage: Array  # what comes next: one of the stages in `_plan`, as `with_stage` derives it
    generation: Array  # how many have ended
    proposes_at: Array  # the `nit` at which the population's part of this generation ends
    scales: Scales  # typical sizes of the objective and the constraints, from the samples
    population: Any  # a `Population`, if the plan has a sampler
    starts: Starts | None  # if the plan has proposals
    archive: Archive  # the best distinct optima so far


class Search(NamedTuple):
    """All that changes during a search. An eager one has its starts along the leading axis."""

    state: State
    descent: Any  # the local searches under way, in a search that can stop between their steps
    log: Any  # a `Log` of the history and the trials


def incumbent(state: State) -> Point:
    """The best point of the population and the archive."""
    archived = state.archive.best.point
    return archived if state.population is None else better(state.population.point, archived)


def is_unrefined(state: State) -> Array:
    """Whether the population holds a point that is clearly better than any in the archive."""
    best = state.archive.best
    return _sameness.leads(state.population.point, best.point, 2 * best.precision)


def evals_left(plan: Plan, state: State) -> Array:
    """How many evaluations this start's local searches may still make."""
    return plan.evals_left(state.nit, state.local_evals)


def is_out_of_budget(plan: Plan, state: State) -> Array:
    """Whether the limits allow no further iteration."""
    is_spent = plan.limits.has_budget & (evals_left(plan, state) < plan.width)
    return (state.nit >= plan.limits.last_iteration) | is_spent


def clock(plan: Plan, state: State) -> Clock:
    nit, evals, allowed = (
        count.astype(plan.domain.dtype)
        for count in (state.nit, state.local_evals, plan.limits.last_iteration)
    )
    spent = nit + jnp.where(plan.limits.has_budget, evals / plan.width, 0)
    return Clock(state.key, state.number, state.nit, spent / allowed)


def draw(plan: Plan, state: State) -> Draw:
    """The random words of the next batch."""
    return Draw.of(plan.setting, clock(plan, state), plan.width)


def noise_key(plan: Plan, state: State) -> Array | None:
    """The key that a stochastic objective gets for all points of the next batch."""
    # A grid compares each point with all others, which is fairest under one key.
    turn = 0 * state.nit if plan.is_grid else state.nit
    return _random.noise_key(state.key, turn) if plan.repeats else None


def meets_target(plan: Plan, point: Point) -> Array:
    return (point.violation == 0) & (point.fun <= plan.limits.target)


def is_known(plan: Plan, state: State) -> Array:
    """Whether the search has met its own rule for ending, whatever the limits."""
    if plan.is_local:
        return state.archive.runs > 0
    if not plan.has_restarts:
        return _has_converged(plan, state)
    if plan.repeats:  # under noise, no two runs agree
        return jnp.zeros((), bool)
    is_assured = _assurance.is_enough(plan.assurance, state.archive.tally)
    if plan.sampler is None:
        return is_assured
    # A population can still converge where no local search has.
    return is_assured & is_converged(state.archive.best.status) & ~is_unrefined(state)


def _has_converged(plan: Plan, state: State) -> Array:
    assert plan.sampler is not None
    return plan.sampler.summary(plan.setting, state.population.sampler).status != 0


def with_stage(plan: Plan, state: State) -> State:
    """The state with the stage that follows from it. A later rule here overrides an earlier one."""
    limits, best = plan.limits, state.archive.best
    stage = jnp.int32(DESCENDING if plan.is_local else PROPOSING)
    if plan.sampler is not None:
        stage = jnp.int32(SAMPLING)
    if plan.sampler is not None and plan.has_restarts:
        is_due = (state.nit >= state.proposes_at) | _has_converged(plan, state)
        stage = code(is_due, PROPOSING if plan.has_proposals else DESCENDING, stage)
    if plan.has_opening:
        stage = code(state.nit < limits.opening, OPENING, stage)

    is_reached = meets_target(plan, incumbent(state))
    is_over = is_out_of_budget(plan, state) | is_reached
    is_over |= (state.stall >= limits.max_stall) | is_known(plan, state)
    stage = code(is_over, ENDED, stage)

    if plan.sampler is not None and plan.solver is not None:
        # The best point gets a local search at the end, or while the budget still pays for one.
        left = evals_left(plan, state)
        is_late = limits.has_budget & (left - plan.width < limits.reserve)
        has_failed = (best.point.violation < jnp.inf) & ~is_converged(best.status)
        is_wanted = is_unrefined(state) & (is_over | (is_late & ~has_failed))
        stage = code(is_wanted & (left >= plan.solver.evals_per_step), DESCENDING, stage)
    if state.starts is not None:
        stage = code(state.starts.are_waiting, DESCENDING, stage)
    is_wanted = plan.is_searchable & (state.number < plan.num_starts)
    return state._replace(stage=code(is_wanted, stage, ENDED))


def counted(plan: Plan, old: State, new: State, iterations: Array | int, steps: Any) -> State:
    """`new`, which came from `old` in so many iterations and steps, with its counters and stage."""
    stall = jnp.where(beats(incumbent(new), incumbent(old)), 0, old.stall + iterations)
    return with_stage(
        plan, new._replace(nit=old.nit + iterations, steps=old.steps + steps, stall=stall)
    )


def after_batch(plan: Plan, old: State, new: State, batch: Batch) -> State:
    """`new`, which came from `old` by one evaluated batch, with its counters and stage."""
    iterations = 1 if batch.is_at_high is None else batch.is_at_high.astype(jnp.int32)
    return counted(plan, old, new, iterations, 1)


def steps_taken(state: State, descent: Any) -> Array:
    """The steps so far, with those of local searches that are under way."""
    return state.steps + (0 if descent is None else jnp.where(descent.is_open, descent.steps, 0))


def is_in_time(steps: Array, last_step: Array | None) -> Any:
    return last_step is None or steps < last_step


def is_at(stage: int, state: State, last_step: Array | None) -> Array:
    return (state.stage == stage) & is_in_time(state.steps, last_step)
