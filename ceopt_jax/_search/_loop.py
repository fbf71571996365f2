"""The compiled loops that carry one device's starts forward."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._base import _limits
from .._base._trees import each, take, when, while_loop
from .._constraints._sqp import Descent
from .._kernels import _batching, _cpu, _loops
from .._kernels._batching import any_at_all, axes_of, keep_moved
from .._kernels._platform import on_cpu
from . import _descents, _history, _iteration, _landing, _log, _noise, _state
from ._log import Log
from ._plan import ROUND, Plan
from ._state import Batch, State, Values

LONG_ROUND = 2 * ROUND
_SHORTEST_VISIT = 8 * ROUND


class Job(NamedTuple):
    """What the loops need to know of the problem."""

    # Takes the data, the points (lanes of all starts x variables x samples) and their keys.
    evaluate: Callable[[Any, Array, Array | None], Array]
    calls_host: bool  # so no start may be evaluated after its end
    # Takes the data, the points of the descents and which of those go on. See `_descents.tell`.
    linearise: Callable[[Any, Array, Array], Array]
    is_unbatched: bool = True  # not under the user's `vmap`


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
    plan: Plan, descents: Descent, log: Log, nit: Array, points: Array, table: Array
) -> tuple[Descent, Log]:
    """`table` has the lanes of all starts along one axis."""
    table, starts = by_start(table, points), lax.iota(jnp.int32, len(nit))
    values = table[..., : points.shape[-1]]
    log = _log.with_trials(log, starts, nit, points, values, descents.is_going)
    return each(lambda *own: _descents.tell(plan, *own), descents, points, table), log


def finish_descents(plan: Plan, states: State, descents: Descent) -> State:
    return each(lambda *own: _landing.finish(plan, *own), states, descents)


def _with_descents(
    job: Job, plan: Plan, data: Any, sample: Callable[[Search], Search], search: Search
) -> Search:
    """Take turns between `sample`, which goes on until every start pauses or ends, and descents."""
    if not plan.descends:
        return sample(search)

    def turn(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        states, log = sample(carry[0])

        def step(carry: tuple[Descent, Log]) -> tuple[Descent, Log]:
            points = ask_descents(plan, carry[0])
            table = job.linearise(data, by_lane(points), carry[0].is_going.ravel())
            return tell_descents(plan, *carry, states.nit, points, table)

        descents, log = while_loop(
            lambda own: any_at_all(own[0].is_going), step, (begin_descents(plan, states), log)
        )
        finished = finish_descents(plan, states, descents)
        return Search(finished, log), any_at_all(waiting(plan, states))

    return while_loop(lambda carry: any_at_all(carry[1]), turn, (search, jnp.ones((), bool)))[0]


def _visit_limit(moving: Array, nit: Array, until: Array) -> Array:
    """A visit ends where a round does, for the start that is furthest on."""
    limit = jnp.minimum(_iteration.next_review(jnp.max(jnp.where(moving, nit, 0))), until)
    rounds = limit // (16 * ROUND)
    return limit + jnp.minimum(until - limit, _SHORTEST_VISIT + rounds * ROUND)


def round_length(plan: Plan) -> int:
    """With nothing to review, only the question whether to go on ends a round."""
    return ROUND if _iteration.has_reviews(plan) else LONG_ROUND


def _in_lockstep(
    job: Job, plan: Plan, data: Any, search: Search, until: Array, rows: Array
) -> Search:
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
        split=lambda states: ((states.key, states.number), states._replace(key=None, number=None)),
        join=lambda constant, rest: rest._replace(key=constant[0], number=constant[1]),
        is_lone=job.is_unbatched and len(rows) == 1,
        has_side_effects=job.calls_host,
    )
    return Search(*_loops.run(rounds, *search, until))


def advance(job: Job, plan: Plan, data: Any, search: Search, until: Array) -> Search:
    """Run every start to its end, or to iteration `until`. Where it pauses changes nothing."""
    return _with_descents(job, plan, data, lambda own: _sample(job, plan, data, own, until), search)


def _sample(job: Job, plan: Plan, data: Any, search: Search, until: Array) -> Search:
    count = len(search.states.nit)
    size = 1 if job.calls_host else _batching.group_size(count, plan.draws)

    def together(search: Search) -> Search:
        return _in_lockstep(job, plan, data, search, until, lax.iota(jnp.int32, count))

    def plan_sweep(search: Search) -> tuple[Array, Array]:
        moving = _moving(plan, search.states, until)
        return moving, _visit_limit(moving, search.states.nit, until)

    def visit(search: Search, rows: Array, limit: Array) -> Search:
        group = search._replace(states=take(search.states, rows))
        states, log = _in_lockstep(job, plan, data, group, limit, rows)
        return Search(_batching.put(search.states, rows, states), log)

    def grouped(search: Search) -> Search:
        return _batching.in_groups(search, size, plan_sweep, visit)

    if size == count:
        return together(search)
    return grouped(search) if job.calls_host else on_cpu(grouped, together, search)


def to_the_end(job: Job, plan: Plan, data: Any, search: Search) -> Search:
    """`advance` without a pause. Under `vmap`, a CPU takes the problems in groups as well."""

    def alone(inputs: tuple[Plan, Any], search: Search, until: Array) -> Search:
        return _sample(job, *inputs, search, until)

    @jax.jit
    def member(inputs: tuple[Plan, Any], search: Search, until: Array) -> Search:
        return _sample(job._replace(is_unbatched=False), *inputs, search, until)

    def batched(count: int, is_batched: Any, *operands: Any) -> tuple[Search, Any]:
        (inputs, _, until), flags = operands, is_batched[0]
        search = jax.vmap(lambda *own: own[1], axes_of(tuple(is_batched)), axis_size=count)(
            *operands
        )
        advance_all = jax.vmap(member, (axes_of(flags), 0, None))

        def plan_sweep(search: Search) -> tuple[Array, Array]:
            moving = jax.vmap(_moving, (axes_of(flags[0]), 0, None))(
                inputs[0], search.states, until
            )
            return moving.any(axis=1), _visit_limit(moving, search.states.nit, until)

        def visit(search: Search, rows: Array, limit: Array) -> Search:
            own = jax.tree.map(lambda leaf, flag: leaf[rows] if flag else leaf, inputs, flags)
            return _batching.put(search, rows, advance_all(own, take(search, rows), limit))

        def together(search: Search) -> Search:
            return advance_all(inputs, search, until)

        size = _batching.group_size(count, plan.draws * plan.num_starts)
        # Packing would move each log about.
        if size == count or jax.tree.leaves(search.log):
            search = together(search)
        else:
            grouped = functools.partial(
                _batching.in_groups, size=size, plan_sweep=plan_sweep, visit=visit
            )
            search = on_cpu(grouped, together, search)
        return search, jax.tree.map(lambda _: True, search)

    run = custom_vmap(alone)
    run.def_vmap(batched)
    never = jnp.int32(_limits.MAX_ITERATIONS)
    return _with_descents(job, plan, data, lambda own: run((plan, data), own, never), search)
