"""The search: the Cross-Entropy method of the CEopt paper, and the generations built around it.

Every function here carries one start forward as a pure function of its state, a pytree. A step
leaves the state alone unless the start is at that step's stage, so a batch can share the loops.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._kernels._loops import sometimes, while_loop
from .._methods._strategy import Batch
from . import _descent, _generations, _log, _opening, _penalties, _population, _proposals, _state
from ._functions import Functions
from ._log import Log
from ._plan import DESCENDING, ENDED, OPENING, PROPOSING, SAMPLING, Plan
from ._state import Search, State


def cross_entropy(functions: Functions, plan: Plan, state: State, log: Log) -> tuple[State, Log]:
    """The paper's method: iterations of one population, inside the loop of its penalties."""

    def is_sampling(state: State) -> Array:
        return _state.is_at(SAMPLING, state, functions.last_step)

    def has_penalties_to_use(state: State) -> Array:
        return is_sampling(state) & ~_penalties.is_due(plan, state.population)

    def iteration(state: State, log: Log, is_moving: Array) -> tuple[State, Log]:
        batch = _population.sample(plan, state)
        table = functions.evaluate(batch.points, _state.noise_key(plan, state))
        state, elite = learn(plan, state, batch, table)
        return state, _log.with_iteration(plan, log, state, batch, table, elite, is_moving)

    def outer_step(state: State, log: Log, _: Array) -> tuple[State, Log]:
        state, log = while_loop(has_penalties_to_use, iteration, state, log, functions.passes(plan))
        return _penalties.update_if_due(plan, state), log

    return while_loop(is_sampling, outer_step, state, log, masks=False)


def learn(plan: Plan, old: State, batch: Batch, table: Array) -> tuple[State, Array]:
    """Refit the population to an evaluated batch. Also returns the weights of the elite."""
    state, values = _population.keep_best(plan, old, batch, table)
    merit = _penalties.penalised(plan, state.population, values)
    state, elite = _population.refit(plan, state, batch, values._replace(merit=merit))
    return _state.after_batch(plan, old, state, batch), elite


def advance(functions: Functions, plan: Plan, search: Search) -> Search:
    """Run generations until the answer is known, a limit is reached, or the slice is over.

    A plan leaves out the parts that it does not need: `Classic` is `cross_entropy` alone, `Local`
    is `local_searches` alone, and a plain fit has no population.
    """
    state, descent, log = search
    if plan.has_opening:
        state, log = _evaluate_at(OPENING, functions, plan, state, log)
    if not plan.has_generations:
        state, log = cross_entropy(functions, plan, state, log)
        return Search(state, None, log)

    def generation(carry: tuple[State, Any], log: Log, _: Array) -> tuple[tuple[State, Any], Log]:
        state, unfinished = carry
        if plan.sampler is not None:
            state, log = cross_entropy(functions, plan, state, log)
        if plan.has_proposals:
            state, log = _evaluate_at(PROPOSING, functions, plan, state, log)
        descent, is_over = None, state.stage == DESCENDING
        if plan.solver is not None:
            descent, log = local_searches(functions, plan, state, unfinished, log)
            is_over &= ~descent.is_going
            unfinished = unfinished and descent._replace(is_open=descent.is_open & ~is_over)
        state = select(is_over, _generations.finish(plan, state, descent), state)
        return (state, unfinished), log

    def is_going(carry: tuple[State, Any]) -> Array:
        state, unfinished = carry
        is_in_time = _state.is_in_time(_state.steps_taken(state, unfinished), functions.last_step)
        return (state.stage != ENDED) & is_in_time

    (state, descent), log = while_loop(is_going, generation, (state, descent), log, masks=False)
    return Search(state, descent, log)


def local_searches(
    functions: Functions, plan: Plan, state: State, unfinished: Any, log: Log
) -> tuple[_descent.Descent, Log]:
    """Run the local solver from every start of the generation, in lock step."""

    def is_going(descent: _descent.Descent) -> Array:
        return descent.is_going & _state.is_in_time(
            state.steps + descent.steps, functions.last_step
        )

    def step(descent: _descent.Descent, log: Log, _: Array) -> tuple[_descent.Descent, Log]:
        requests = _descent.ask(plan, descent)
        replies = functions.linearise(requests)
        return _descent.tell(plan, state, descent, log, requests, replies, functions.values)

    return while_loop(is_going, step, _descent.begin(plan, state, unfinished), log)


# The stages whose batch no population draws, each with its ask and its tell.
_OTHER_BATCHES = {
    OPENING: (_opening.points, _opening.keep_best),
    PROPOSING: (_proposals.points, _proposals.choose),
}


def _evaluate_at(
    stage: int, functions: Functions, plan: Plan, state: State, log: Log
) -> tuple[State, Log]:
    """Evaluate the batches of `OPENING` or `PROPOSING`, for as long as the start is there."""
    draw, take_in = _OTHER_BATCHES[stage]

    def is_there(state: State) -> Array:
        return _state.is_at(stage, state, functions.last_step)

    def step(old: State, log: Log, is_moving: Array) -> tuple[State, Log]:
        batch = Batch(draw(plan, old))
        table = functions.evaluate(batch.points, _state.noise_key(plan, old))
        state = _state.after_batch(plan, old, take_in(plan, old, batch.points, table), batch)
        return state, _log.with_iteration(plan, log, state, batch, table, None, is_moving)

    if stage == OPENING or functions.has_effects:
        return while_loop(is_there, step, state, log)
    new, log = step(state, log, is_there(state))  # there is only one batch of proposals
    return select(is_there(state), new, state), log


def ask(plan: Plan, state: State) -> Batch:
    """The next batch at any stage, for a caller that evaluates it outside the loop."""
    if plan.is_local:
        return Batch(jnp.tile(plan.domain.first[:, None], (1, plan.width)))  # never evaluated
    if plan.sampler is None:
        return Batch(_proposals.points(plan, state))
    batch = _population.sample(plan, state)
    for stage in plan.other_batches:
        draw = _OTHER_BATCHES[stage][0]
        points = sometimes(state.stage == stage, lambda _, f=draw: f(plan, state), batch.points)  # type: ignore[misc]
        batch = batch._replace(points=points)
    return batch


def tell(
    plan: Plan, old: State, log: Log, batch: Batch, table: Array, is_moving: Array
) -> tuple[State, Log]:
    """The steps of `advance` from one batch that `ask` gave to the next, or to local searches."""
    state, elite = old, jnp.zeros_like(table[0])
    if plan.sampler is not None:
        state, elite = learn(plan, old, batch, table)
        state = _penalties.update_if_due(plan, state)
    for stage in plan.other_batches:

        def instead(_: Any, take_in: Any = _OTHER_BATCHES[stage][1]) -> tuple[State, Array]:
            new = _state.after_batch(plan, old, take_in(plan, old, batch.points, table), batch)
            return new, jnp.zeros_like(table[0])

        state, elite = sometimes(old.stage == stage, instead, (state, elite))
    log = _log.with_iteration(plan, log, state, batch, table, elite, is_moving)
    state = _state.with_stage(plan, select(is_moving, state, old))
    if plan.has_generations and plan.solver is None:
        is_over = state.stage == DESCENDING
        state = sometimes(is_over, lambda state: _generations.finish(plan, state, None), state)
    return state, log
