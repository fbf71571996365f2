"""The beginning of a start, and the end of each of its generations."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._base._status import is_converged
from .._base._trees import select
from .._constraints._feasibility import unevaluated
from .._kernels import _random
from .._methods import _categorical
from .._methods._strategy import Scales, Start
from .._tolerances import _sameness
from . import _archive, _descent, _log, _population, _regions, _restarts, _state
from ._archive import Entry
from ._descent import Descent
from ._plan import Plan
from ._state import Search, Starts, State

_FEWEST_ITERATIONS = 8  # of the population in a generation
# The evaluations that it gets for each that a local search made. Where those fail, it is the tool.
_SHARE, _SHARE_OF_FAILURES = 0.5, 3.0


def init(plan: Plan, number: Array) -> Search:
    """Start `number` before its first step. All but the first begin at random."""
    domain, layout, key = plan.domain, plan.domain.layout, _random.fold_in(plan.key, number)
    mean, x, count = domain.centre, domain.first, plan.setting.num_constraints
    if plan.num_starts > 1:
        bits = _random.words(key, _random.START_STREAM, layout.point_size, domain.dtype)
        reach = math.sqrt(3) * domain.spread
        if not plan.is_local:  # which has no samples, so that `sigma0` spreads its starts
            reach = jnp.where(domain.is_open, _regions.box_lengths(domain, mean) / 2, jnp.inf)
        region = _regions.around(domain, mean, reach)
        anywhere = region.points(domain, bits[:, None])[:, 0]
        # Samplers that share a guess still differ by their samples, but local searches would not.
        is_guess = domain.placed & ~(layout.is_continuous & plan.is_local) | (number == 0)
        x = jnp.where(is_guess, x, anywhere)
        mean = jnp.where(is_guess[: layout.size], mean, domain.coordinates(anywhere))
    zero = jnp.zeros((), jnp.int32)
    state = State(
        key=key,
        number=number,
        nit=zero,
        steps=zero,
        stall=zero,
        local_evals=zero,
        stage=zero,
        generation=zero,
        proposes_at=zero + 1 + plan.given_batches,  # an easy problem needs no more
        scales=Scales(jnp.full((), -jnp.inf, domain.dtype), jnp.zeros(count, domain.dtype)),
        population=None,
        starts=_no_starts(plan) if plan.has_proposals else None,
        archive=_archive.empty(x, count, plan.archive_size),
    )
    if plan.sampler is not None:
        probs = None
        if layout.option_counts:
            bias = 0.5 * domain.placed[layout.size :].astype(domain.dtype)
            probs = _categorical.leaning(layout, domain.first[layout.size :], bias)
        start = Start(mean, domain.widest_spread, probs)
        restart = _restarts.first(plan) if plan.has_restarts else None
        population = _population.begin(plan, start, _state.clock(plan, state), restart)
        state = state._replace(population=population)
    return Search(_state.with_stage(plan, state), None, _log.empty(plan))


def _no_starts(plan: Plan) -> Starts:
    domain, runs = plan.domain, plan.num_runs
    blank = _archive.repeated(_archive.blank(domain.first, plan.setting.num_constraints), runs)
    lengths = jnp.broadcast_to(domain.scale, (runs, domain.layout.size))
    return Starts(blank.point, lengths, jnp.zeros(runs, bool), jnp.zeros((), bool))


def finish(plan: Plan, old: State, descent: Descent | None) -> State:
    """Enter a generation's runs in the archive, and restart the population if it is spent."""
    parts, none = [], jnp.zeros((), jnp.int32)
    runs, iterations, state = none, none + _FEWEST_ITERATIONS, old
    has_starts = old.starts.are_waiting if old.starts else jnp.ones((), bool)
    if descent is not None:
        entries, has_ended = _descent.entries(plan, old, descent)
        parts, runs = [entries], jnp.sum(has_ended & has_starts, dtype=jnp.int32)
        iterations = jnp.maximum(iterations, _earned_iterations(plan, descent, entries))
    elif old.starts is not None:
        parts = [_as_they_are(plan, old)]
    if plan.sampler is not None:
        state, entry, is_spent = _with_population_judged(plan, old)
        parts.append(jax.tree.map(lambda leaf: leaf[None], entry))
        runs += is_spent.astype(jnp.int32)

    by_place = plan.num_optima > 0 and plan.has_restarts
    archive = _archive.updated(plan.setting, old.archive, _archive.joined(*parts), runs, by_place)
    state = state._replace(
        archive=archive,
        generation=old.generation + has_starts.astype(jnp.int32),
        proposes_at=old.nit + iterations,
    )
    if plan.sampler is not None and descent is not None:
        # A local search has judged that point by better tolerances, so the archive now answers.
        blank = unevaluated(plan.domain.first, plan.setting.num_constraints)
        best = select(_state.is_unrefined(old), blank, state.population.best)
        state = state._replace(population=state.population._replace(best=best))
    if plan.sampler is not None and plan.has_restarts:
        population = select(is_spent, _restarts.following(plan, state), state.population)
        state = state._replace(population=population)
    state = state._replace(starts=old.starts and _no_starts(plan))
    if descent is None:
        return _state.counted(plan, old, state, 0, 0)
    if plan.is_local:  # whose steps are its iterations
        return _state.counted(plan, old, state, descent.steps, descent.steps)
    state = state._replace(local_evals=old.local_evals + descent.evals)
    return _state.counted(plan, old, state, 0, descent.steps)


def _earned_iterations(plan: Plan, descent: Descent, entries: Entry) -> Array:
    """The population's next iterations: in proportion to the local searches, and their failures."""
    shares = jnp.where(is_converged(entries.status), _SHARE, _SHARE_OF_FAILURES)
    return (jnp.sum(shares * descent.runs.evals.astype(shares.dtype)) / plan.width).astype(
        jnp.int32
    )


def _as_they_are(plan: Plan, state: State) -> Entry:
    """The starts as entries, where there is no local solver to take them further."""
    assert state.starts is not None
    point, domain = state.starts.point, plan.domain
    sigma = _population.summary(plan, state.population).sigma_point(domain)
    blank = _archive.blank(domain.first, plan.setting.num_constraints)._replace(sigma=sigma)
    value = _sameness.feasible_value(point)
    precision = _sameness.precision(plan.setting, value, state.scales.highest)
    return _archive.repeated(blank, plan.num_runs)._replace(point=point, precision=precision)


def _with_population_judged(plan: Plan, state: State) -> tuple[State, Entry, Array]:
    """Judge whether the population is spent. Returns the state, its entry and that verdict.

    The entry is blank unless it is spent.
    """
    if plan.has_restarts:
        restart, entry = _restarts.judged(plan, state)
        state = state._replace(population=state.population._replace(restart=restart))
    else:
        entry = _population.entry(plan, state)
    blank = _archive.blank(plan.domain.first, plan.setting.num_constraints)
    return state, select(entry.status != 0, entry, blank), entry.status != 0
