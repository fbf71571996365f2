"""Where the next run begins, how wide, and with how large a population.

Each kind of run has a share of the evaluations, and the kind furthest behind its share goes next.
Some first scout: they sample for a few rounds without refitting, and begin at the best point seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._kernels import _random, _selection
from .._methods import _categorical
from . import _run
from ._plan import Plan
from ._run import Run, Summary
from ._stopping import code


class Kind:
    WIDE = 0  # the whole box, with twice the population each time: for a trend under many dips
    SCATTER = 1  # narrow, from the best of some random points: for basins with no trend
    NEAR = 2  # a hop away from the best point: for a better basin next door
    SWEEP = 3  # scouts one variable at a time through the best point: for loose coupling
    REFINE = 4  # tight around a best point that no run has converged to


_SHARES = (0.5, 0.2, 0.23, 0.07)
# By kind, the range of a run's first sigma: a share of the box, or for NEAR of its hop.
_RADII = ((0.2, 0.3), (0.01, 0.15), (0.2, 0.6), (0.005, 0.005), (0.001, 0.001))
_FIRST_HOP, _HOP_RANGE, _HOP_JITTER = 0.03, (1e-6, 0.3), 8.0
# Soft penalties let a run cross infeasible ground, and stiff ones keep it where it began.
_STIFFNESS = (0.3, 100.0)
_MOST_BATCHES = 1024
_SCATTER_ROUNDS = 4
_MOST_SWEPT = 50
_CHOICE_BIAS = 0.7  # the share of a choice's probability that stays with the best point's option


class Schedule(NamedTuple):
    kind: Array
    scouting: Array  # rounds left before the run begins to refit
    hop: Array  # how far from the best point a NEAR run begins, as a share of the box
    spent: Array  # by kind, its iterations over its share
    batches: Array  # per generation of the last WIDE run


def start(plan: Plan) -> Schedule:
    zero, dtype = jnp.zeros((), jnp.int32), plan.domain.dtype
    spent = jnp.zeros(len(_SHARES), dtype)
    return Schedule(zero, zero, jnp.full((), _FIRST_HOP, dtype), spent, zero + 1)


def random_place(plan: Plan, around: Array, draws: Array) -> Array:
    """Uniform in the box. On an open side, within a range that grows as the search travels."""
    domain = plan.domain
    reach = domain.scale / 2 + abs(around - domain.centre)
    lower = jnp.where(domain.is_open, jnp.maximum(domain.lower, around - reach), domain.lower)
    upper = jnp.where(domain.is_open, jnp.minimum(domain.upper, around + reach), domain.upper)
    return jnp.clip(lower + draws * (upper - lower), domain.lower, domain.upper)


def _is_current(schedule: Schedule) -> Array:
    return lax.iota(jnp.int32, len(_SHARES)) == schedule.kind


def charge(schedule: Schedule, elapsed: int) -> Schedule:
    """The schedule after one more round of the current run."""
    cost = elapsed / np.array(_SHARES, schedule.spent.dtype)
    return schedule._replace(
        spent=schedule.spent + jnp.where(_is_current(schedule), cost, 0),
        scouting=jnp.maximum(schedule.scouting - 1, 0),
    )


def next_kind(
    plan: Plan, schedule: Schedule, is_ahead: Array, is_rough: Array, has_returned: Array
) -> Schedule:
    """The schedule for the next run, given how the last one ended."""
    # A search around the best point that has just paid off goes again.
    repeats = _is_current(schedule) & is_ahead & (schedule.kind >= Kind.NEAR)
    spent = jnp.where(repeats, schedule.spent.min() - 1, schedule.spent)
    kind = code(is_rough & (schedule.kind != Kind.REFINE), Kind.REFINE, _selection.argmin(spent))
    if plan.repeats:
        kind = jnp.full_like(kind, Kind.WIDE)  # large populations are what averages noise out
    sweep_rounds = min(plan.domain.layout.point_size, _MOST_SWEPT)
    # Hops settle at the size of the best point's basin: longer after a return, else shorter.
    hop = jnp.clip(jnp.where(has_returned, 1.5 * schedule.hop, schedule.hop / 2), *_HOP_RANGE)
    doubled = jnp.minimum(2 * schedule.batches, _MOST_BATCHES)
    return Schedule(
        kind=kind,
        scouting=code(
            kind == Kind.SWEEP, sweep_rounds, code(kind == Kind.SCATTER, _SCATTER_ROUNDS, 0)
        ),
        hop=jnp.where(schedule.kind == Kind.NEAR, hop, schedule.hop),
        spent=spent,
        batches=code(kind == Kind.WIDE, doubled, schedule.batches),
    )


def draw(plan: Plan, key: Array, nit: Array) -> Array:
    """The uniform numbers that `launch` needs."""
    stream = _random.RESTART_STREAMS + nit.astype(jnp.uint32)
    count = plan.domain.layout.size + 3
    return _random.uniform(_random.words(key, stream, count, plan.domain.dtype))


def _log_uniform(low: Array | float, high: Array | float, draw: Array) -> Array:
    return low * jnp.exp(draw * jnp.log(high / low))


def launch(
    plan: Plan, schedule: Schedule, record: Point, incumbent: Point, summary: Summary, draws: Array
) -> Run:
    """The next round of scouting, or else the run itself. `record` is the scouts' best point."""
    domain, layout, dtype = plan.domain, plan.domain.layout, plan.domain.dtype
    kind, is_scouting, size = schedule.kind, schedule.scouting > 0, layout.size
    place, (for_radius, for_hop, for_stiffness) = draws[:size], draws[size:]

    best = _feasibility.better(record, incumbent).x
    origin = jnp.where(kind == Kind.SCATTER, record.x, best)
    hop = jnp.where(kind == Kind.NEAR, schedule.hop * _HOP_JITTER ** (for_hop - 0.5), 0)
    nearby = domain.coordinates(origin) + hop * domain.scale * (2 * place - 1)
    is_anywhere = (kind == Kind.WIDE) | ((kind == Kind.SCATTER) & is_scouting)
    anywhere = random_place(plan, domain.coordinates(best), place)
    mean = jnp.where(is_anywhere, anywhere, jnp.clip(nearby, domain.lower, domain.upper))

    low, high = (lax.select_n(kind, *np.array(ends, dtype)) for ends in zip(*_RADII, strict=True))
    radius = _log_uniform(low, high, for_radius) * jnp.where(kind == Kind.NEAR, hop, 1)
    swept = schedule.scouting - 1
    if layout.point_size > _MOST_SWEPT:
        swept = (for_hop * layout.point_size).astype(jnp.int32)
    is_scouted = (kind == Kind.SCATTER) | (lax.iota(jnp.int32, layout.point_size) == swept)
    share = jnp.where(is_scouting, 0.5 * is_scouted[:size].astype(dtype), radius)

    probs = None
    if layout.option_counts:
        bias = jnp.where(is_scouting, (~is_scouted[size:]).astype(dtype), _CHOICE_BIAS)
        probs = _categorical.leaning(layout, origin[size:], jnp.where(is_anywhere, 0, bias))
    batches = code(kind == Kind.WIDE, schedule.batches, 1)
    run = _run.begin(plan, mean, share * domain.scale, probs, batches)._replace(record=record)
    if run.lagrangian is None or summary.weights is None:
        return run
    cold = run.lagrangian._replace(stiffness=_log_uniform(*_STIFFNESS, for_stiffness))
    # Close to the best point, its multipliers are a better guess than none.
    warm = cold._replace(weights=summary.weights, waited=jnp.zeros_like(kind))
    is_warm = (kind == Kind.REFINE) & (summary.weights.penalties[0] > 0)
    return run._replace(lagrangian=select(is_warm, warm, cold))
