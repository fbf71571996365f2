"""Where the next run begins, how wide, and with how large a population.

Each kind of run has a share of the evaluations, and the kind furthest behind its share goes next.
Some first scout: they sample for a few rounds without refitting, and begin at the best point seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _categorical, _random, _run, _selection
from ._plan import Plan
from ._run import Run, Summary
from ._selection import Point
from ._stopping import code
from ._trees import select
from ._adaptive import P


class Kind:
    WIDE = 0  # the whole box, with a larger population each time: for a trend under many dips
    SCATTER = 1  # narrow, from the best of some random points: for basins with no trend
    NEAR = 2  # around the best point: for a better basin next door
    SWEEP = 3  # scouts one variable at a time through the best point: for loose coupling
    REFINE = 4  # tight around a best point that no run has converged to


_SHARES = (P("S0",0.55), P("S1",0.2), P("S2",0.17), P("S3",0.08))
_GROWTH = P("KG",2.0)
_MOST_BATCHES = 1024
_WIDE_RADIUS = 0.3
# By kind: the range of a run's first sigma as a share of the box, drawn log-uniformly.
_RADII = np.array([(P("W0",0.15), _WIDE_RADIUS), (0.005, 0.1), (0.002, 0.2), (0.005, 0.005), (1e-3, 1e-3)])
_MOST_SWEPT = 50


class Schedule(NamedTuple):
    kind: Array
    scouting: Array  # rounds left before the run begins to refit
    radius: Array  # the first sigma of a NEAR run, as a share of the box; else 0
    spent: Array  # iterations, by kind
    batches: Array  # per generation of the last WIDE run


def start(plan: Plan) -> Schedule:
    zero, dtype = jnp.zeros((), jnp.int32), plan.domain.dtype
    return Schedule(zero, zero, jnp.zeros((), dtype), jnp.zeros(len(_SHARES), dtype), zero + 1)


def random_place(plan: Plan, around: Array, draws: Array) -> Array:
    """Uniform in the box. On an open side, within a range that grows as the search travels."""
    domain = plan.domain
    reach = domain.scale / 2 + abs(around - domain.centre)
    lower = jnp.where(domain.is_open, jnp.maximum(domain.lower, around - reach), domain.lower)
    upper = jnp.where(domain.is_open, jnp.minimum(domain.upper, around + reach), domain.upper)
    return jnp.clip(lower + draws * (upper - lower), domain.lower, domain.upper)


def _next_schedule(plan: Plan, schedule: Schedule, is_rough: Array) -> Schedule:
    dtype, size = plan.domain.dtype, plan.domain.layout.point_size
    kind = _selection.argmin(schedule.spent / np.array(_SHARES, dtype))
    kind = code(is_rough & (schedule.kind != Kind.REFINE), Kind.REFINE, kind)
    if plan.repeats:
        kind = jnp.full_like(kind, Kind.WIDE)  # large populations are what averages noise out
    scouting = code(kind == Kind.SWEEP, min(size, _MOST_SWEPT), code(kind == Kind.SCATTER, int(P("SC",2)), 0))
    grown = jnp.minimum(int(_GROWTH) * schedule.batches, _MOST_BATCHES)
    return schedule._replace(
        kind=kind, scouting=scouting, batches=code(kind == Kind.WIDE, grown, schedule.batches)
    )


def next_run(
    plan: Plan,
    schedule: Schedule,
    run: Run,
    best: Point,
    summary: Summary,
    is_over: Array,
    is_rough: Array,
    key: Array,
    nit: Array,
    elapsed: int,
) -> tuple[Schedule, Run]:
    """The schedule after a round, and the run to go on with if this one is over or scouting."""
    domain, layout, dtype = plan.domain, plan.domain.layout, plan.domain.dtype
    is_current = lax.iota(jnp.int32, len(_SHARES)) == schedule.kind
    schedule = schedule._replace(spent=schedule.spent + is_current.astype(dtype) * elapsed)
    continued = schedule._replace(scouting=jnp.maximum(schedule.scouting - 1, 0))
    is_launched = is_over | (schedule.scouting > 0)
    schedule = select(is_over, _next_schedule(plan, schedule, is_rough), continued)
    kind, is_scouting = schedule.kind, schedule.scouting > 0

    stream = _random.RESTART_STREAMS + nit.astype(jnp.uint32)
    draws = _random.uniform(_random.words(key, stream, (layout.size + 2,), dtype))
    ends = jnp.asarray(np.log(_RADII), dtype)[kind]
    radius = jnp.exp(ends[0] + draws[-1] * (ends[1] - ends[0]))
    is_anywhere = (kind == Kind.WIDE) | ((kind == Kind.SCATTER) & is_scouting)
    origin = jnp.where(kind == Kind.SCATTER, run.record.x, best.x)
    anywhere = random_place(plan, domain.coordinates(best.x), draws[:-2])
    mean = jnp.where(is_anywhere, anywhere, domain.coordinates(origin))

    swept = schedule.scouting - 1
    if layout.point_size > _MOST_SWEPT:
        swept = (draws[-2] * layout.point_size).astype(jnp.int32)
    is_open = (kind == Kind.SCATTER) | (lax.iota(jnp.int32, layout.point_size) == swept)
    share = jnp.where(is_scouting, 0.5 * is_open[: layout.size].astype(dtype), radius)

    odds = None
    if layout.option_counts:
        loyalty = jnp.where(is_scouting, (~is_open[layout.size :]).astype(dtype), 0.7)
        odds = _categorical.leaning(layout, origin[layout.size :], jnp.where(is_anywhere, 0, loyalty))
    batches = code(kind == Kind.WIDE, schedule.batches, 1)
    following = _run.begin(plan, mean, share * domain.scale, odds, batches)
    following = following._replace(record=select(is_over, following.record, run.record))
    if following.lagrangian is not None and summary.weights is not None:
        # Close to the best point, its multipliers are a better guess than none.
        warm = following.lagrangian._replace(weights=summary.weights, waited=jnp.zeros_like(kind))
        is_warm = (kind == Kind.REFINE) & (summary.weights.penalties[0] > 0)
        following = following._replace(lagrangian=select(is_warm, warm, following.lagrangian))
    radius = jnp.where(is_launched, jnp.where(kind == Kind.NEAR, radius, 0), schedule.radius)
    return schedule._replace(radius=radius), following
