"""One start as pure functions of its state: the strategy, with the counters and the limits.

An iteration is `ask`, the evaluation of its points, and `tell`. After every round comes `review`.
A strategy that has paused gets local searches, and then resumes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints._feasibility import beats, unevaluated
from .._kernels import _random
from .._local._protocol import Hybrid, LocalResult
from .._methods import _categorical
from .._strategy._convergence import code
from .._strategy._protocol import Batch, Clock, Draw, Scales, Start, Values
from .._wrappers import _schedule
from ._plan import Plan

ENDED, SAMPLING, PAUSED = range(3)


class State(NamedTuple):
    key: Array
    number: Array  # past `num_starts` for the padding that evens out the starts across devices
    nit: Array
    steps: Array  # iterations and steps of local searches
    stall: Array  # iterations since the best point improved
    local_evals: Array
    phase: Array  # derived from the rest, so that a saved search goes on under wider limits
    inner: Any


class Refinement(NamedTuple):
    """The local searches of one pause."""

    islands: Any  # their states
    is_open: Array  # they have begun, and the strategy has not resumed
    steps: Array
    evals: Array
    running: Array  # how many


def _time(plan: Plan, state: State) -> Array:
    """The iterations so far, with those whose evaluations have gone to local searches."""
    taken = jnp.maximum(state.local_evals - plan.limits.spare_evals + plan.width - 1, 0)
    return state.nit + jnp.where(plan.limits.has_budget, taken // plan.width, 0)


def is_out_of_budget(plan: Plan, state: State) -> Array:
    return _time(plan, state) >= plan.limits.last_iteration


def clock(plan: Plan, state: State) -> Clock:
    limits, dtype = plan.limits, plan.domain.dtype
    # Whole iterations are set against each other first, since a budget may pass int32.
    owed, rest = jnp.divmod(state.local_evals - limits.spare_evals, plan.width)
    iterations = jnp.where(limits.has_budget, limits.last_iteration - state.nit, 0)
    iterations = jnp.clip(jnp.minimum(iterations, 2**30 - 1) - owed, 0, 2**29 // plan.width)
    left = jnp.maximum(iterations * plan.width - rest, 0)
    is_over = is_out_of_budget(plan, state) | (state.stall >= limits.max_stall)
    if state.inner is not None:
        best = plan.strategy.best(plan.setting, state.inner)
        is_over |= (best.violation == 0) & (best.fun <= limits.target)
    return Clock(
        key=state.key,
        start=state.number,
        nit=state.nit,
        progress=_time(plan, state).astype(dtype) / limits.last_iteration.astype(dtype),
        evals_left=left,
        is_late=limits.has_budget & (left - plan.width < limits.reserve),
        is_over=is_over,
    )


def _is_wanted(plan: Plan, state: State) -> Array:
    return plan.is_searchable & (state.number < plan.num_starts)


def with_phase(plan: Plan, state: State) -> State:
    strategy, now = plan.strategy, clock(plan, state)
    phase = code(now.is_over | strategy.has_ended(plan.setting, state.inner), ENDED, SAMPLING)
    if isinstance(strategy, Hybrid) and strategy.local is not None:
        phase = code(strategy.is_paused(plan.setting, state.inner, now), PAUSED, phase)
    return state._replace(phase=code(_is_wanted(plan, state), phase, ENDED))


def _with_inner(plan: Plan, state: State, inner: Any, iterations: int = 0) -> State:
    before, after = (plan.strategy.best(plan.setting, own) for own in (state.inner, inner))
    stall = jnp.where(beats(after, before), 0, state.stall + iterations)
    return with_phase(plan, state._replace(inner=inner, stall=stall))


def init(plan: Plan, number: Array) -> State:
    """All starts but the first begin at random, wherever `x0` leaves it open."""
    domain, layout, key = plan.domain, plan.domain.layout, _random.fold_in(plan.key, number)
    mean, probs, zero = domain.centre, None, jnp.zeros((), jnp.int32)
    if plan.num_starts > 1:
        lower, upper = _schedule.box_around(domain, mean)
        draws = _random.words(key, _random.START_STREAM, layout.size, domain.dtype)
        anywhere = jnp.clip(lower + _random.uniform(draws) * (upper - lower), lower, upper)
        mean = jnp.where(domain.placed[: layout.size] | (number == 0), mean, anywhere)
    if layout.option_counts:
        bias = 0.5 * domain.placed[layout.size :].astype(domain.dtype)
        probs = _categorical.leaning(layout, domain.first[layout.size :], bias)
    count = plan.setting.num_constraints
    scales = Scales(jnp.full((), -jnp.inf, domain.dtype), jnp.zeros(count, domain.dtype))
    start = Start(mean, domain.widest_spread, probs, unevaluated(domain.first, count), scales)
    state = State(key, number, zero, zero, zero, zero, zero, None)
    inner = plan.strategy.init(plan.setting, start, clock(plan, state))
    return state._replace(inner=inner, phase=code(_is_wanted(plan, state), SAMPLING, ENDED))


def ask(plan: Plan, state: State) -> Batch:
    draw = Draw.of(plan.setting, clock(plan, state), plan.strategy.num_samples, jnp.int32(0))
    return plan.strategy.ask(plan.setting, state.inner, draw)


def tell(plan: Plan, state: State, batch: Batch, table: Array) -> tuple[State, Array]:
    """`table` has rows for the objective, the constraints and any aux. Also returns the weights."""
    values = Values(table[..., 0, :], table[..., 1 : 1 + plan.setting.num_constraints, :])
    inner, weights = plan.strategy.tell(
        plan.setting, state.inner, batch, values, clock(plan, state)
    )
    counted = state._replace(nit=state.nit + 1, steps=state.steps + 1)
    return _with_inner(plan, counted, inner, iterations=1), weights


def review(plan: Plan, state: State) -> State:
    return _with_inner(
        plan, state, plan.strategy.review(plan.setting, state.inner, clock(plan, state))
    )


def begin_refinement(plan: Plan, state: State) -> Refinement:
    strategy, local, setting, zero = (
        plan.strategy,
        plan.local,
        plan.setting,
        jnp.zeros((), jnp.int32),
    )
    assert isinstance(strategy, Hybrid) and local is not None
    is_paused, start = (
        state.phase == PAUSED,
        strategy.local_start(setting, state.inner, clock(plan, state)),
    )
    start = start._replace(max_evals=jnp.where(is_paused, start.max_evals, 0))
    islands = strategy.islands.each(lambda own: local.init(setting, own), start)
    return Refinement(
        islands, is_paused, zero, zero, strategy.islands.total(setting, islands.is_running)
    )


def refined(plan: Plan, old: Refinement, islands: Any) -> Refinement:
    """After a step of the local searches that were running."""
    layout = plan.strategy.islands
    if layout.are_several:
        islands = select(old.islands.is_running, islands, old.islands)
    evals, running = (
        layout.total(plan.setting, own) for own in (islands.evals, islands.is_running)
    )
    return Refinement(islands, old.is_open, old.steps + 1, evals, running)


def local_result(plan: Plan, refinement: Refinement) -> LocalResult:
    local = plan.local
    assert local is not None
    return plan.strategy.islands.each(
        lambda own: local.result(plan.setting, own), refinement.islands
    )


def resume(plan: Plan, state: State, refinement: Refinement) -> State:
    assert isinstance(plan.strategy, Hybrid)
    state = state._replace(
        steps=state.steps + refinement.steps, local_evals=state.local_evals + refinement.evals
    )
    result = local_result(plan, refinement)
    return _with_inner(
        plan, state, plan.strategy.resume(plan.setting, state.inner, result, clock(plan, state))
    )
