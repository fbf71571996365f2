"""The compiled loops that carry one device's starts forward."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _cpu, _history, _iteration
from ._history import History
from ._iteration import Batch, State, Values
from ._plan import Plan
from ._trees import each, select, take, when, while_loop

# Takes the states and their points (starts x variables x samples).
Evaluate = Callable[[State, Array], Values]

# Draws per group of starts on a CPU: enough to hide each pass's overhead, few enough for cache.
_FEWEST_DRAWS, _MOST_DRAWS = 2**13, 2**18
_GROUPS = 8
_ITERATIONS_PER_VISIT = 8 * _iteration.ROUND


class Search(NamedTuple):
    """All that changes during a search, with the starts along the leading axis."""

    states: State
    history: History | None


def init(plan: Plan, indices: Array) -> Search:
    states = each(lambda index: _iteration.init(plan, index), indices)
    return Search(states, _history.empty(plan, len(indices)))


def running(plan: Plan, states: State) -> Array:
    return each(lambda state: _iteration.is_running(plan, state), states)


def ask(plan: Plan, states: State) -> Batch:
    return each(lambda state: _iteration.ask(plan, state), states)


def tell(
    plan: Plan, search: Search, batch: Batch, values: Values, moving: Array | None, rows: Array
) -> Search:
    """Advance the starts that are `moving` (`None`: all), whose history is in `rows`."""
    states, weights = each(lambda *own: _iteration.tell(plan, *own), search.states, batch, values)
    history = search.history
    if history is not None:
        new = each(lambda *own: _history.row(plan, *own), states, batch.points, values.fun, weights)
        is_new = jnp.ones(len(rows), bool) if moving is None else moving
        history = _history.write(history, new, rows, states.nit, is_new)
    return Search(states if moving is None else select(moving, states, search.states), history)


def review(plan: Plan, states: State, nit_before: Array) -> State:
    """The outer step, for the starts that have just completed a round."""
    is_due = states.nit == _iteration.next_review(nit_before)

    def reviewed(states: State) -> State:
        return each(lambda state: _iteration.review(plan, state), states)

    if len(is_due) == 1:
        return _cpu.in_place(plan.always, lambda states: when(is_due[0], reviewed, states), states)
    return _cpu.in_place(
        plan.always, lambda states: select(is_due, reviewed(states), states), states
    )


def _in_lockstep(
    plan: Plan, evaluate: Evaluate, search: Search, until: Array, rows: Array
) -> Search:
    def moving(search: Search, limit: Array) -> Array:
        return running(plan, search.states) & (search.states.nit < limit)

    def iterate(search: Search, limit: Array) -> Search:
        def step(search: Search) -> Search:
            batch = ask(plan, search.states)
            values = evaluate(search.states, batch.points)
            # A lone start is moving, or the loop would have ended.
            mask = moving(search, limit) if len(rows) > 1 else None
            return tell(plan, search, batch, values, mask, rows)

        return while_loop(
            lambda search: moving(search, limit).any(),
            lambda search: _cpu.in_place(plan.always, step, search),
            search,
        )

    def one_round(search: Search) -> Search:
        nit = search.states.nit
        states, history = iterate(search, jnp.minimum(_iteration.next_review(nit), until))
        return Search(review(plan, states, nit), history)

    if not _iteration.has_reviews(plan):
        return iterate(search, until)
    return while_loop(lambda search: moving(search, until).any(), one_round, search)


def _in_groups(plan: Plan, evaluate: Evaluate, search: Search, until: Array, size: int) -> Search:
    """Pack the running starts into groups of `size`, again and again, so ended ones cost nothing."""
    count = len(search.states.nit)

    def moving(search: Search) -> Array:
        return running(plan, search.states) & (search.states.nit < until)

    def sweep(search: Search) -> Search:
        is_moving = moving(search)
        _, order = lax.sort_key_val(~is_moving, lax.iota(jnp.int32, count))
        # The running starts all stand at one iteration, so a visit ends where a round does.
        nit = jnp.max(jnp.where(is_moving, search.states.nit, 0))
        limit = jnp.minimum(_iteration.next_review(nit), until)
        limit += jnp.minimum(until - limit, _ITERATIONS_PER_VISIT)
        total = is_moving.sum(dtype=jnp.int32)

        def visit(carry: tuple[Array, Search]) -> tuple[Array, Search]:
            offset, (states, history) = carry
            rows = lax.dynamic_slice_in_dim(order, offset, size)
            group = _in_lockstep(plan, evaluate, Search(take(states, rows), history), limit, rows)
            states = jax.tree.map(
                lambda all, new: all.at[rows].set(new, unique_indices=True), states, group.states
            )
            return offset + size, Search(states, group.history)

        return while_loop(lambda carry: carry[0] < total, visit, (jnp.int32(0), search))[1]

    return while_loop(lambda search: moving(search).any(), sweep, search)


def group_size(plan: Plan, count: int) -> int:
    """How many of `count` starts a CPU should take at a time."""
    draws = plan.domain.layout.point_size * plan.method.num_samples
    size = max(min(max(count // _GROUPS, _FEWEST_DRAWS // draws), _MOST_DRAWS // draws), 1)
    return -(-count // -(-count // size))


def advance(plan: Plan, evaluate: Evaluate, search: Search, until: Array, singly: bool) -> Search:
    """Run every start to its end, or to iteration `until`. Where it pauses changes nothing.

    With `singly`, no start is evaluated after its end: for objectives with side effects.
    """
    count = len(search.states.nit)

    def together(search: Search) -> Search:
        return _in_lockstep(plan, evaluate, search, until, lax.iota(jnp.int32, count))

    def grouped(search: Search) -> Search:
        return _in_groups(plan, evaluate, search, until, 1 if singly else group_size(plan, count))

    if singly and count > 1:
        return grouped(search)
    if group_size(plan, count) == count:
        return together(search)
    return _cpu.on_cpu(grouped, together, search)
