"""The fused loop, which carries a start forward in one program with the user's functions.

Iterations make rounds, with the outer step after each. Rounds go on until the strategy pauses for
its local searches. Every loop masks its own state, so that a batch of starts can share them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select
from .._kernels import _loops
from .._kernels._platform import on_cpu
from .._local._protocol import Objective
from .._strategy._protocol import ROUND, Batch, next_review
from .._wrappers._averaging import key_for
from . import _history, _log, _state
from ._log import Log
from ._plan import Plan
from ._state import ENDED, PAUSED, SAMPLING, Refinement, State

LONG_ROUND = 2 * ROUND  # with nothing to review, only the question whether to go on ends a round


class Job(NamedTuple):
    """The user's functions, for one start."""

    evaluate: Callable[[Array, Array | None], Array]  # takes its points and their key
    objective: Callable[[Array], Objective]  # for an island, given whether that is running
    has_effects: bool  # so no point may be evaluated after the end


class Search(NamedTuple):
    """All that changes during a search. An eager one has its starts along the leading axis."""

    state: State
    refinement: Refinement | None  # in a search that can stop between its steps
    log: Log


def init(plan: Plan, number: Array) -> Search:
    return Search(_state.init(plan, number), None, _log.empty(plan))


def noise_key(plan: Plan, state: State) -> Array | None:
    return key_for(state.key, state.nit) if plan.repeats else None


def tell(
    plan: Plan, state: State, log: Log, batch: Batch, table: Array, is_moving: Array
) -> tuple[State, Log]:
    state, weights = _state.tell(plan, state, batch, table)
    if log.history is not None:
        row = _history.row(plan, state, batch.points, table[..., 0, :], weights)
        log = log._replace(history=_history.write(log.history, row, state.nit, is_moving))
    return state, _log.with_trials(log, state.nit, batch.points, table, is_moving)


def _sample(
    job: Job, plan: Plan, state: State, log: Log, is_in_time: Callable[[Array], Any]
) -> tuple[State, Log]:
    """Until the start pauses or ends."""
    has_reviews = plan.strategy.has_reviews

    def is_sampling(state: State) -> Array:
        return (state.phase == SAMPLING) & is_in_time(state.steps)

    def iterate(state: State, log: Log, is_moving: Array) -> tuple[State, Log]:
        batch = _state.ask(plan, state)
        return tell(
            plan, state, log, batch, job.evaluate(batch.points, noise_key(plan, state)), is_moving
        )

    def one_round(state: State, log: Log, _: Array) -> tuple[State, Log]:
        end = next_review(state.nit) if has_reviews else state.nit + LONG_ROUND
        passes = None if job.has_effects else ROUND if has_reviews else LONG_ROUND
        state, log = _loops.loop(
            lambda own: is_sampling(own) & (own.nit < end), iterate, state, log, passes
        )
        if has_reviews:
            state = select(state.nit == end, _state.review(plan, state), state)
        return state, log

    def by_rounds(state: State, log: Log) -> tuple[State, Log]:
        return _loops.loop(is_sampling, one_round, state, log, masks=False)

    if plan.strategy.always_pauses:
        if job.has_effects:
            return _loops.loop(is_sampling, iterate, state, log)
        new, log = iterate(state, log, is_moving := is_sampling(state))
        return select(is_moving, new, state), log
    if has_reviews:
        return by_rounds(state, log)
    return on_cpu(lambda *own: _loops.loop(is_sampling, iterate, *own), by_rounds, state, log)


def _refine(
    job: Job, plan: Plan, state: State, refinement: Refinement, log: Log, is_in_time: Any
) -> tuple[Refinement, Log]:
    local, setting, islands = plan.local, plan.setting, plan.strategy.islands
    assert local is not None

    def step(old: Refinement, log: Log, is_moving: Array) -> tuple[Refinement, Log]:
        def of(own: Any) -> tuple[Any, Array, Array]:
            return *local.step(setting, own, job.objective(own.is_running)), local.ask(setting, own)

        if job.has_effects and islands.are_several:
            new, table, points = lax.map(of, old.islands)
        else:
            new, table, points = islands.each(of, old.islands)
        log = _log.with_trials(log, state.nit, points, table, is_moving & old.islands.is_running)
        return _state.refined(plan, old, new), log

    def is_refining(own: Refinement) -> Array:
        return (own.running > 0) & is_in_time(state.steps + own.steps)

    return _loops.loop(is_refining, step, refinement, log)


def advance(job: Job, plan: Plan, search: Search, steps: Array | None = None) -> Search:
    """Run a start to its end, or for so many `steps`. Where it stops changes nothing."""
    state, refinement, log = search
    until = None
    if steps is not None:
        state = _state.with_phase(plan, state)
        begun = 0 if refinement is None else jnp.where(refinement.is_open, refinement.steps, 0)
        until = state.steps + begun + steps

    def is_in_time(taken: Array) -> Any:
        return until is None or taken < until

    if plan.local is None:
        state, log = _sample(job, plan, state, log, is_in_time)
        return Search(state, None, log)

    def turn(carry: tuple[State, Any], log: Log, _: Array) -> tuple[tuple[State, Any], Log]:
        (state, log), kept = _sample(job, plan, carry[0], log, is_in_time), carry[1]
        refinement = _state.begin_refinement(plan, state)
        if kept is not None:
            refinement = select(kept.is_open, kept, refinement)
        refinement, log = _refine(job, plan, state, refinement, log, is_in_time)
        is_done = (state.phase == PAUSED) & (refinement.running == 0)
        state = select(is_done, _state.resume(plan, state, refinement), state)
        return (state, kept and refinement._replace(is_open=refinement.is_open & ~is_done)), log

    def is_going(carry: tuple[State, Any]) -> Array:
        state, kept = carry
        begun = 0 if kept is None else jnp.where(kept.is_open, kept.steps, 0)
        return (state.phase != ENDED) & is_in_time(state.steps + begun)

    (state, refinement), log = _loops.loop(is_going, turn, (state, refinement), log, masks=False)
    return Search(state, refinement, log)
