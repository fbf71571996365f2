"""The points that are evaluated before a distribution is sampled, and to which none is refitted.

First come the user's own. Then a search without restarts sizes each variable that has an open side
and a small `x0`: a guess of 2e-8 may give the variable's size, or may stand for zero. Each is moved
by its own size, and its spread narrows to that size unless the objective barely responds.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import present, select
from .._methods._strategy import Batch, Start
from . import _averaging, _log, _population, _regions, _state
from ._log import Record
from ._plan import Plan
from ._state import SamplerState, State

_WEAK_RESPONSE = 1e-4  # as a share of the strongest, or of the value itself
_ROUNDINGS = 100  # of the value, within which a probe has shown no response at all


def is_due(plan: Plan, state: State) -> Array:
    """Say whether the opening has batches left, for which all other sampling waits."""
    return state.nit < plan.limits.opening if plan.has_opening else jnp.zeros((), bool)


def is_wanted(plan: Plan, state: State) -> Array:
    return is_due(plan, state) & _state.may_sample(plan, state)


def points(plan: Plan, state: State) -> Batch:
    """Return the next batch of the opening. Random points around the initial mean fill it up."""
    domain, draw = plan.domain, _state.draw(plan, state)
    mean, reach = _population.summary(plan, state).mean, math.sqrt(3) * domain.spread
    drawn = _regions.around(domain, mean, reach).points(domain, draw.bits)
    batch = draw.with_given(domain, draw.with_first(domain, Batch(drawn)))
    if plan.calibrates:
        probes = _probes(plan, state)
        batch = batch._replace(points=select(_is_calibrating(plan, state), probes, batch.points))
    return Batch(_population.repaired(plan.setting, batch).points)


def keep_best(plan: Plan, old: State, batch: Batch, table: Array) -> tuple[State, Record]:
    """Take in a batch of the opening: keep its best point, and size the variables by it."""
    state, values = _population.keep_best(plan, old, batch, table)
    population = present(state.population)
    if population.average is not None:
        is_leader = (values.fun == values.leader.fun).astype(table.dtype)
        weights, mean = is_leader / jnp.maximum(is_leader.sum(), 1), population.average.mean
        average = _averaging.updated(population.average, mean, values, weights)
        population = population._replace(average=average)
    if plan.calibrates:
        sampler = select(
            _is_calibrating(plan, state), _narrowed(plan, state, values.fun), population.sampler
        )
        population = population._replace(sampler=sampler)
    state = _state.after_batch(old, state._replace(population=population), batch)
    return state, _log.of_batch(plan, old, state, batch, table)


def _is_calibrating(plan: Plan, state: State) -> Array:
    return state.nit >= plan.given_batches


def _column_of_each_variable(plan: Plan, state: State) -> Array:
    """Return where the probe of each variable lies in this batch. Column 0 is `x0` itself."""
    variables = lax.iota(jnp.int32, plan.domain.layout.size)
    return variables + 1 - (state.nit - plan.given_batches) * (plan.width - 1)


def _probes(plan: Plan, state: State) -> Array:
    domain, size = plan.domain, plan.domain.layout.size
    fits_above = domain.centre + domain.spread <= domain.upper
    moved = domain.centre + jnp.where(fits_above, domain.spread, -domain.spread)
    moved = domain.values(jnp.clip(moved, domain.lower, domain.upper)[:, None])
    columns = lax.iota(jnp.int32, plan.width)[None]
    is_moved = (_column_of_each_variable(plan, state)[:, None] == columns) & (columns > 0)
    reals = jnp.where(is_moved, moved, domain.first[:size, None])
    return jnp.tile(domain.first[:, None], (1, plan.width)).at[:size].set(reals)


def _narrowed(plan: Plan, state: State, fun: Array) -> SamplerState:
    """Begin the sampler anew, as narrow as its guess in each variable that responded strongly."""
    assert plan.sampler is not None
    responses, run = abs(fun - fun[0]), _population.summary(plan, state)
    is_clear = responses > _ROUNDINGS * float(jnp.finfo(fun.dtype).eps) * abs(fun[0])
    responses = jnp.where(is_clear & (responses < jnp.inf), responses, 0)
    columns = _column_of_each_variable(plan, state)
    response = responses[jnp.clip(columns, 0, len(fun) - 1)]
    is_strong = response > _WEAK_RESPONSE * jnp.minimum(responses.max(), abs(fun[0]))
    is_sized = (columns > 0) & (columns < len(fun)) & is_strong
    start = Start(run.mean, jnp.where(is_sized, plan.domain.spread, run.std), run.probs)
    return plan.sampler.init(plan.setting, start, _state.clock(plan, state))
