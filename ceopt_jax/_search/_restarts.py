"""When a population is spent, and where the next one begins.

Populations that sample the whole box double each time, as in Auger and Hansen's IPOP-CMA-ES (2005).
Where no local solver descends from the proposals, small populations do, with an equal share of the
iterations, as in Hansen's BIPOP-CMA-ES (2009). But first, a best point that no run has converged
to, as at a kink, gets a narrow population of its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import Status, code, is_converged
from .._base._trees import present, select, take
from .._constraints import _tolerance
from .._constraints._feasibility import Point, better
from .._kernels import _random
from .._kernels._selection import argmin
from .._methods import _categorical, _convergence
from .._methods._strategy import Start, Summary
from .._space._domain import Domain, Layout
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from . import _archive, _population, _regions, _state
from ._archive import Entry
from ._plan import Plan
from ._state import Population, Restart, State

WHOLE, SMALL, NARROW = range(3)
_WHOLE_SPREAD, _SMALL_SPREADS, _NARROW_SPREAD = 0.25, (0.01, 0.2), 1e-3  # of the lengths
_MOST_DOUBLINGS, _FIRST_SIZE = 10, 16  # a wider batch takes the place of the first doublings
_RETURNED = 0.1  # of the distance within which two points are in the same place
_LEANING = 0.7  # of a population's choices, towards those of the point where it begins
_PATIENCE, _PATIENCE_UNDER_CONSTRAINTS = 15, 75  # generations; see `_patience`
_PATIENCE_FOR_VARIABLES = 10, 100  # more for each of a few, and for many so many plus one each
_PATIENCE_WITHOUT_A_VALUE = 8  # iterations; failed samples teach nothing, so it is best begun anew
# The length against which the spread of a stuck population is judged: a multiple of the variable's
# size, since the box may be loose, but at least a share of the box, since that size may be zero.
_EXTENT, _LEAST_EXTENT = 10, 1e-3


def first(dtype: np.dtype) -> Restart:
    none, marks = jnp.zeros((), jnp.int32), jnp.full(3, jnp.inf, dtype)
    return Restart(none + WHOLE, none == 0, none, none, marks, none)


def judged(plan: Plan, state: State) -> tuple[Restart, Entry]:
    """Note the population's progress, and make its entry, whose status is 0 if it is to go on."""
    setting, population, highest = plan.setting, present(state.population), state.scales.highest
    run, old, best = _population.summary(plan, state), present(population.restart), population.best
    fun, is_real = _sameness.feasible_value(best), plan.domain.is_real
    spreads = jnp.where(is_real, run.std / jnp.where(is_real, plan.domain.scale, 1), 1)
    size = jnp.sum(jnp.log2(spreads)) / jnp.maximum(is_real.sum(), 1).astype(fun.dtype)
    now = jnp.stack([jnp.where(best.violation == 0, fun, jnp.inf), best.violation, size])
    margins = jnp.stack([_sameness.rounding(setting, fun, highest), best.violation, 1 + 0 * fun])
    has_fallen = now + margins < old.marks
    progress_at = jnp.where(has_fallen.any(), population.age, old.progress_at)
    restart = old._replace(marks=jnp.where(has_fallen, now, old.marks), progress_at=progress_at)

    trend = present(run.trend)
    patience = _patience(setting) * trend.batches
    is_stuck = population.age - progress_at >= patience
    has_no_value = (best.violation == jnp.inf) & (trend.level == jnp.inf)
    is_stuck |= has_no_value & (population.age >= _PATIENCE_WITHOUT_A_VALUE)
    stuck = _status_if_stuck(setting, run, highest, patience)
    entry = _population.entry(plan, state, code(is_stuck & (run.status == 0), stuck, run.status))
    if plan.solver is None and not plan.repeats:
        known, has_returned = _known_optimum(plan.domain, state.archive.entries, best, run)
        entry = select(has_returned & (entry.status == 0), known, entry)
    return restart, entry._replace(hits=restart.is_independent.astype(jnp.int32))


def _patience(setting: Setting) -> int:
    """Count the generations without progress after which a population is stuck.

    Learning a shape takes longer with each variable, and the penalties need several updates.
    """
    count, (of_few, of_many) = setting.domain.layout.num_variables, _PATIENCE_FOR_VARIABLES
    least = _PATIENCE_UNDER_CONSTRAINTS if setting.num_constraints else _PATIENCE
    return least + min(of_few * count, of_many + count)


def _known_optimum(
    domain: Domain, entries: Entry, best: Point, run: Summary
) -> tuple[Entry, Array]:
    """Find an optimum of the archive on which the population is closing in, and say if any is.

    Its last digits would take as long again, and show nothing new.
    """
    tolerance = _sameness.place_tolerance(domain, best.x)
    is_narrow = (run.sigma_point(domain) <= _RETURNED * tolerance) | (tolerance == 0)
    gaps = _sameness.feasible_value(best) - _sameness.feasible_value(entries.point)
    is_close = (gaps >= -entries.precision) & (
        gaps <= _population.BANDS_OF_ONE_BASIN * present(run.trend).band + entries.precision
    )
    is_close &= ~_sameness.differences(domain, entries.point.x, best.x).any(axis=1)
    is_close &= _archive.is_listed(entries) & (best.violation == 0)
    row = argmin(~is_close)
    known = take(entries, row)
    known = known._replace(point=better(best, known.point))
    return known, is_close[row] & is_narrow.all() & domain.is_real.any()


def _status_if_stuck(
    setting: Setting, run: Summary, highest: Array, patience: Array | int
) -> Array:
    """Choose the status of a population that is stuck.

    Rounding can keep a population from its tolerances. Stuck that close, it has converged.
    """
    domain, trend = setting.domain, present(run.trend)
    is_sound = (trend.level < jnp.inf) & (trend.infeasible_for <= patience)
    level = jnp.where(is_sound, trend.level, 0)
    rounding = _sameness.coarse_rounding(setting, level, highest)
    is_flat = (trend.band <= rounding) & (setting.tolerances.ftol > 0)
    extent = jnp.clip(_EXTENT * abs(run.mean), _LEAST_EXTENT * domain.scale, domain.scale)
    reach = setting.eps**0.5 * jnp.where(domain.is_real, extent, 1)
    is_tight = _convergence.weighted_rms(domain, run.std / reach, domain.is_real) <= 1
    is_tight &= setting.tolerances.tests_sigma
    status = code(is_sound & is_tight, Status.SIGMA_CONVERGED, Status.STALLED)
    return code(is_sound & is_flat, Status.FUN_CONVERGED, status)


def _around(domain: Domain, x: Array, lengths: Array, share: Array | float) -> tuple[Array, ...]:
    """Return the mean, spread and options of a population at `x`.

    One whose spread went by the size of a variable near zero would converge without moving it.
    """
    least = jnp.where(domain.layout.is_log, 0, _tolerance.magnitudes(domain, x))
    return domain.coordinates(x), share * jnp.maximum(lengths, least), x[domain.layout.size :]


def _probabilities(layout: Layout, picks: Array, is_whole: Array, lots: Array) -> Array:
    """Set the options' chances in a new population, which leans to `picks` unless `is_whole`.

    An option with variables of its own looks poor until they have been searched, and would lose to
    one without. So a population keeps to the options that it begins with: a small one in all such
    choices, and a whole one in about one of them, whose option its `lots` draw.
    """
    shares = lots * max(int(layout.has_dependents.sum()), 1)
    drawn = jnp.floor(shares * np.array(layout.option_counts, lots.dtype))
    is_held = layout.has_dependents & (~is_whole | (shares < 1))
    weights = jnp.where(is_held, 1, jnp.where(is_whole, 0 * picks, _LEANING))
    return _categorical.leaning(layout, jnp.where(is_whole, drawn, picks), weights)


def following(plan: Plan, state: State) -> Population:
    """Begin the next population, once the archive holds the end of the last."""
    domain, layout, best = plan.domain, plan.domain.layout, state.archive.best
    population = present(state.population)
    old, age = present(population.restart), population.age
    stream = _random.POPULATION_STREAMS + state.nit.astype(jnp.uint32)
    lots = _random.uniform(_random.words(state.key, stream, layout.point_size + 2, domain.dtype))
    lots, option_lots = jnp.split(lots, [layout.size + 2])
    here = domain.coordinates(best.point.x)
    low, high = _regions.box_around(domain, here)
    mean, std = low + lots[2:] * (high - low), _WHOLE_SPREAD * _regions.box_lengths(domain, here)
    whole_at = jnp.where(old.kind == WHOLE, state.nit + age, old.whole_at)
    restart, picks = first(domain.dtype)._replace(whole_at=whole_at), best.point.x[layout.size :]

    if (
        places := state.places
    ) is not None:  # under noise there are none, and large populations do best
        index = jnp.minimum(lots[0] * plan.num_runs, plan.num_runs - 1).astype(jnp.int32)
        point, lengths, is_independent = take(
            (places.start, places.lengths, places.is_independent), index
        )
        share = _SMALL_SPREADS[0] * (_SMALL_SPREADS[1] / _SMALL_SPREADS[0]) ** lots[1]
        is_small = (state.nit < whole_at) & (point.violation < jnp.inf) & (plan.solver is None)
        is_narrow = (best.point.violation == 0) & ~is_converged(best.status) & (old.kind != NARROW)
        small = _around(domain, point.x, lengths, share)
        sizes = _regions.lengths_at(domain, here, True)
        narrow = _around(domain, best.point.x, sizes, _NARROW_SPREAD)
        mean, std, picks = select(is_narrow, narrow, select(is_small, small, (mean, std, picks)))
        restart = restart._replace(
            kind=code(is_narrow, NARROW, code(is_small, SMALL, WHOLE)),
            is_independent=~is_narrow & (is_independent | ~is_small),
        )

    is_whole, probs = restart.kind == WHOLE, None
    doublings = jnp.minimum(old.doublings + is_whole.astype(jnp.int32), _MOST_DOUBLINGS)
    if layout.option_counts:
        probs = _probabilities(layout, picks, is_whole, option_lots)
    batches = jnp.maximum((min(plan.width, _FIRST_SIZE) << doublings) // plan.width, 1)
    start = Start(mean, std, probs, batches=jnp.where(is_whole, batches, 1))
    restart = restart._replace(doublings=doublings)
    return _population.begin(plan, start, _state.clock(plan, state), restart)
