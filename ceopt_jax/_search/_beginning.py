"""The state of a start before its first step."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels import _random
from .._methods import _categorical
from .._methods._strategy import Scales, Start
from .._space._domain import Layout
from . import _archive, _descent, _population, _regions, _restarts, _state
from ._plan import Plan
from ._state import State

_LEANING_TO_A_GUESS = 0.5  # of a choice's chances; the rest stay even, since the guess may be wrong


def init(plan: Plan, number: Array) -> State:
    """Make the state of start `number`. All but the first begin at random."""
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
    zero, archive = jnp.zeros((), jnp.int32), _archive.empty(x, count, plan.archive_size)
    state = State(
        key=key,
        number=number,
        place=zero,
        nit=zero,
        stall=zero,
        local_evals=zero,
        futile_evals=zero,
        proposed=zero,
        scales=Scales(jnp.full((), -jnp.inf, domain.dtype), jnp.zeros(count, domain.dtype)),
        population=None,
        places=_descent.free_places(plan) if plan.has_proposals or plan.solver else None,
        archive=archive,
        is_unsearched=_options_to_search(layout) if plan.has_proposals else None,
        record=archive.best.point if plan.has_runs else None,
        is_known=zero > 0,
    )
    if plan.sampler is None:
        return state
    probs = None
    if layout.option_counts:
        bias = _LEANING_TO_A_GUESS * domain.placed[layout.size :].astype(domain.dtype)
        probs = _categorical.leaning(layout, domain.first[layout.size :], bias)
    start = Start(mean, domain.widest_spread, probs)
    restart = _restarts.first(domain.dtype) if plan.has_restarts else None
    return state._replace(
        population=_population.begin(plan, start, _state.clock(plan, state), restart)
    )


def _options_to_search(layout: Layout) -> Array | None:
    """Mark the options of each choice on which other variables depend, if there are any."""
    if not layout.is_conditional:
        return None
    counts = np.array(layout.option_counts)
    return jnp.asarray((np.arange(counts.max()) < counts[:, None]) & layout.has_dependents[:, None])
