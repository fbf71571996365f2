"""The compiled loops that carry one device's starts forward."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import _limits
from .._base._trees import each, when, while_loop
from .._constraints._sqp import Descent
from .._kernels import _batching, _cpu, _loops
from .._kernels._batching import any_at_all, keep_moved
from . import _descents, _history, _iteration, _landing, _log, _noise, _phases, _state
from ._log import Log
from ._phases import Carry, Phase
from ._plan import ROUND, Plan
from ._state import Batch, State, Values

LONG_ROUND = 2 * ROUND
_SHORTEST_VISIT = 8 * ROUND
_DESCENT_VISIT = 6  # steps


class Job(NamedTuple):
    """What the loops need to know of the problem."""

    # Takes the data, the points (lanes of all starts x variables x samples) and their keys.
    evaluate: Callable[[Any, Array, Array | None], Array]
    calls_host: bool  # so no start may be evaluated after its end
    # Takes the data, the points of the descents and which of those go on. See `_descents.tell`.
    linearise: Callable[[Any, Array, Array], Array]


class Search(NamedTuple):
    """All that changes during a search, with the starts along the leading axis."""

    states: State
    log: Log


def init(plan: Plan, indices: Array) -> Search:
    states = each(lambda index: _state.init(plan, index), indices)
    return Search(states, _log.empty(plan, len(indices)))


def running(plan: Plan, states: State) -> Array:
    return each(lambda state: _state.is_running(plan, state), states)


def noise_keys(plan: Plan, states: State) -> Array | None:
    """For a stochastic objective, whose starts have one lane each."""
    return each(_noise.key_for, states.key, states.nit) if plan.repeats else None


def by_lane(points: Array) -> Array:
    """With the lanes of all starts along one axis, as the objective takes them."""
    return points.reshape(-1, *points.shape[-2:])


def by_start(table: Array, points: Array) -> Array:
    return table.reshape(*points.shape[:-2], *table.shape[1:])


def ask(plan: Plan, states: State) -> Batch:
    return each(lambda state: _iteration.ask(plan, state), states)


def tell(
    plan: Plan, search: Search, batch: Batch, table: Array, moving: Array, rows: Array
) -> Search:
    """Advance every start. Those that are `moving` write to their `rows` of the log."""
    table = by_start(table, batch.points)
    values = Values.from_table(plan, table)
    if plan.is_constrained:
        values = _cpu.own_pass(Values, *values)
    states, weights = each(lambda *own: _iteration.tell(plan, *own), search.states, batch, values)
    history = search.log.history
    if history is not None:
        new = each(lambda *own: _history.row(plan, *own), states, batch.points, values.fun, weights)
        history = _history.write(history, new, rows, states.nit, moving)
    log = search.log._replace(history=history)
    return Search(states, _log.with_trials(log, rows, states.nit, batch.points, table, moving))


def review(plan: Plan, states: State, nit_before: Array) -> State:
    """The outer step, for the starts that have just completed a round."""
    is_due = states.nit == _iteration.next_review(nit_before)

    return _loops.sometimes(
        is_due, lambda states: each(lambda state: _iteration.review(plan, state), states), states
    )


def step(plan: Plan, search: Search, batch: Batch, table: Array, moving: Array) -> Search:
    """One iteration of the starts that are `moving`, with its review if one is due."""
    before, rows = search.states, lax.iota(jnp.int32, len(moving))

    def told(search: Search) -> Search:
        states, log = tell(plan, search, batch, table, moving, rows)
        return Search(keep_moved(moving, states, before), log)

    states, log = when(any_at_all(moving), told, search)
    if _iteration.has_reviews(plan):
        states = review(plan, states, before.nit)
    return Search(states, log)


def _moving(plan: Plan, states: State, until: Array) -> Array:
    is_moving = running(plan, states) & (states.nit < until)
    return is_moving if states.tally is None else is_moving & ~states.tally.is_due


def waiting(plan: Plan, states: State) -> Array:
    """For descents."""
    return each(lambda state: _descents.is_due(plan, state), states)


def begin_descents(plan: Plan, states: State) -> Descent:
    return each(lambda state: _descents.begin(plan, state), states)


def ask_descents(plan: Plan, descents: Descent) -> Array:
    return each(lambda own: _descents.ask(plan, own), descents)


def tell_descents(
    plan: Plan, descents: Descent, log: Log, rows: Array, nit: Array, points: Array, table: Array
) -> tuple[Descent, Log]:
    """`table` has the lanes of all starts along one axis."""
    table = by_start(table, points)
    values = table[..., : points.shape[-1]]
    log = _log.with_trials(log, rows, nit, points, values, descents.is_going)
    return each(lambda *own: _descents.tell(plan, *own), descents, points, table), log


def finish_descents(plan: Plan, states: State, descents: Descent) -> State:
    return each(lambda *own: _landing.finish(plan, *own), states, descents)


def round_length(plan: Plan) -> int:
    """With nothing to review, only the question whether to go on ends a round."""
    return ROUND if _iteration.has_reviews(plan) else LONG_ROUND


def _sampling(job: Job, plan: Plan) -> Phase:
    """It goes on until every start pauses or ends."""

    def in_lockstep(
        plan: Plan, data: Any, carry: Carry, until: Array, rows: Array, is_mapped: bool
    ) -> Carry:
        def step(before: State, log: Log, moving: Array) -> Search:
            batch = ask(plan, before)
            table = job.evaluate(data, by_lane(batch.points), noise_keys(plan, before))
            return tell(plan, Search(before, log), batch, table, moving, rows)

        rounds = _loops.Rounds(
            length=round_length(plan),
            step=step,
            is_moving=lambda states, limit: _moving(plan, states, limit),
            steps_taken=lambda states: states.nit,
            end_of_round=_iteration.next_review if _iteration.has_reviews(plan) else None,
            review=lambda states, nit_before: review(plan, states, nit_before),
            split=lambda own: ((own.key, own.number), own._replace(key=None, number=None)),
            join=lambda constant, rest: rest._replace(key=constant[0], number=constant[1]),
            is_lone=not is_mapped and len(rows) == 1,
            has_side_effects=job.calls_host,
        )
        return _loops.run(rounds, *carry, until)

    def visit_limit(moving: Array, states: State, until: Array) -> Array:
        """A visit ends where a round does, for the start that is furthest on."""
        furthest = jnp.max(jnp.where(moving, states.nit, 0))
        limit = jnp.minimum(_iteration.next_review(furthest), until)
        rounds = limit // (16 * ROUND)
        return limit + jnp.minimum(until - limit, _SHORTEST_VISIT + rounds * ROUND)

    return Phase(in_lockstep, _moving, visit_limit, plan.draws, _batching.densely, job.calls_host)


class _Paused(NamedTuple):
    """Starts that descend."""

    descents: Descent
    nit: Array

    def by_start(self, of_lanes: Array) -> Array:
        return of_lanes.reshape(*self.nit.shape, -1).max(axis=-1)


def _descending(job: Job, plan: Plan) -> Phase:
    def is_moving(plan: Plan, paused: _Paused, until: Array) -> Array:
        return paused.by_start(paused.descents.is_going & (paused.descents.evals < until))

    @jax.jit
    def step(plan: Plan, data: Any, rows: Array, carry: Carry) -> Carry:
        (descents, nit), log = carry
        points = ask_descents(plan, descents)
        table = job.linearise(data, by_lane(points), descents.is_going.ravel())
        descents, log = tell_descents(plan, descents, log, rows, nit, points, table)
        return _Paused(descents, nit), log

    def in_lockstep(
        plan: Plan, data: Any, carry: Carry, until: Array, rows: Array, is_mapped: bool
    ) -> Carry:
        return while_loop(
            lambda carry: any_at_all(is_moving(plan, carry[0], until)),
            lambda carry: step(plan, data, rows, carry),
            carry,
        )

    def visit_limit(moving: Array, paused: _Paused, until: Array) -> Array:
        furthest = jnp.max(jnp.where(moving, paused.by_start(paused.descents.evals), 0))
        return jnp.minimum(furthest + _DESCENT_VISIT, until)

    numbers = plan.num_lanes * (plan.domain.layout.size + plan.lagrangian.size) ** 2
    # Which starts descend together depends on where slices end, and so on the clock.
    return Phase(in_lockstep, is_moving, visit_limit, numbers, _batching.in_own_places)


def _in_turns(
    run: Callable[..., Carry], job: Job, plan: Plan, data: Any, search: Search, until: Array
) -> Search:
    """Take turns between sampling and descents, each of which `run` carries out."""

    def sample(search: Search) -> Search:
        return Search(*run(_sampling(job, plan), plan, data, tuple(search), until))

    if not plan.descends:
        return sample(search)

    def turn(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        states, log = sample(carry[0])
        begun = _Paused(begin_descents(plan, states), states.nit), log
        paused, log = run(_descending(job, plan), plan, data, begun, _never())
        finished = finish_descents(plan, states, paused.descents)
        return Search(finished, log), any_at_all(waiting(plan, states))

    return while_loop(lambda carry: any_at_all(carry[1]), turn, (search, jnp.ones((), bool)))[0]


def _never() -> Array:
    return jnp.int32(_limits.MAX_ITERATIONS)


def advance(job: Job, plan: Plan, data: Any, search: Search, until: Array) -> Search:
    """Run every start to its end, or to iteration `until`. Where it pauses changes nothing."""
    return _in_turns(_phases.run, job, plan, data, search, until)


def to_the_end(job: Job, plan: Plan, data: Any, search: Search) -> Search:
    """`advance` without a pause, for a call that may be under the user's `vmap`."""
    return _in_turns(_phases.run_mappable, job, plan, data, search, _never())
