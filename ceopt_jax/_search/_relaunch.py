"""Where a lane's next run begins, how wide, and with how large a population.

Each kind of run has a share of the evaluations. Some first scout, with a survey of a few rounds,
and begin at the best point that it saw.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights
from .._kernels import _random, _selection
from .._methods import _categorical
from . import _run, _survey
from ._plan import Plan
from ._run import Run
from ._stopping import code
from ._survey import Survey


class Kind:
    BROAD = 0  # the whole box, with twice the population each time: for a trend under many dips
    SCATTER = 1  # narrow, from the best of some random points: for basins with no trend
    MAGNITUDE = 2  # from the best of points of all sizes: for bounds that are far too loose
    NEAR = 3  # a hop away from the best point: for a better basin next door
    SWEEP = 4  # scouts one variable at a time through the best point: for loose coupling
    KICK = 5  # the best point with a few variables drawn anew: for a descent to mend the rest
    REFINE = 6  # tight around a best point that no run has converged to


# The kinds' shares: as a rule, in a wide search, and once the box has proved to be loose.
_KICK_SHARE = 0.18  # beside these, in a search that descends
_SHARES = (0.46, 0.17, 0.08, 0.22, 0.07)
_WIDE_SHARES = (0.25, 0.12, 0.08, 0.45, 0.10)
_LOOSE_SHARES = (0.08, 0.05, 0.6, 0.17, 0.1)
# Once the best value has come up again and again, the most is learnt from many cheap fresh starts.
_CONFIRMING_SHARES = (0.2, 0.5, 0.25, 0.07, 0.03, 0.07)
# What the lanes of a wide search begin with, in turn.
_FIRST_KINDS = (
    Kind.BROAD,
    Kind.SCATTER,
    Kind.BROAD,
    Kind.MAGNITUDE,
    Kind.BROAD,
    Kind.SCATTER,
    Kind.BROAD,
    Kind.BROAD,
)
# By kind, the range of a run's first sigma: a share of its yardstick, or for NEAR of its hop.
_RADII = (
    (0.2, 0.3),
    (0.01, 0.15),
    (0.03, 0.2),
    (0.2, 0.6),
    (0.005, 0.005),
    (0.01, 0.03),
    (0.001, 0.001),
)
_FIRST_HOP, _HOP_RANGE, _HOP_JITTER = 0.03, (1e-6, 0.3), 8.0
_DECADES = (2.0, 11.0)
# Soft penalties let a run cross infeasible ground, and stiff ones keep it where it began.
_STIFFNESS = (0.3, 100.0)
_TRADE_SHARE = 0.35  # of the kicks
_KICK_CREDIT = 4.0  # times its share so far, for a kick that has paid off
_TREND_CREDIT = 3.0  # the same for a larger population
_MOST_BATCHES = 1024
_SCATTER_SAMPLES = 128
_MOST_SWEPT = 50
_CHOICE_BIAS = 0.7  # the share of a choice's probability that stays with the best point's option


class Schedule(NamedTuple):
    kind: Array
    scouting: Array  # rounds left before the run begins to refit
    hop: Array  # how far from the best point a NEAR run begins, as a share of the yardstick
    decades: Array  # that a survey by magnitude covers
    spent: Array  # by kind, its iterations over its share
    batches: Array  # per generation of the last BROAD run


class Lead(NamedTuple):
    """What the next run takes from the best one so far."""

    point: Point
    weights: Weights | None
    is_loose: Array  # the box is far wider than the features of the objective
    is_tied: Array  # which may be why several places share the best value
    is_reproduced: Array | None = None  # by several independent runs; never in a wide search


class Draws(NamedTuple):
    kind: Array
    radius: Array
    hop: Array
    stiffness: Array
    decades: Array
    place: Array


def draw(plan: Plan, key: Array, nit: Array, lane: Array) -> Draws:
    """The uniform numbers for one restart."""
    stream, count = _random.RESTART_STREAMS + nit.astype(jnp.uint32), plan.domain.layout.size + 5
    numbers = _random.uniform(_random.words(key, stream, count, plan.domain.dtype, lane))
    return Draws(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5:])


def _scatter_rounds(plan: Plan) -> int:
    return -(-_SCATTER_SAMPLES // (4 * plan.method.num_samples))


def _sweep_rounds(plan: Plan) -> int:
    swept = min(plan.domain.layout.point_size, _MOST_SWEPT)
    return swept if plan.method.num_samples < 32 else -(-swept // 2)


def _scouting_rounds(plan: Plan, kind: Array) -> Array:
    scatter, sweep = _scatter_rounds(plan), _sweep_rounds(plan)
    return lax.select_n(kind, *np.array([0, scatter, scatter + sweep, 0, sweep, 0, 0], np.int32))


def start(plan: Plan, lane: Array, draws: Draws) -> Schedule:
    dtype = plan.domain.dtype
    kind = jnp.asarray(_FIRST_KINDS, jnp.int32)[lane % len(_FIRST_KINDS)]
    return Schedule(
        kind=kind,
        # The first round has a single iteration.
        scouting=_scouting_rounds(plan, kind) + (kind != Kind.BROAD).astype(jnp.int32),
        hop=jnp.full((), _FIRST_HOP, dtype),
        decades=_decades(draws),
        spent=jnp.zeros(len(_SHARES) + plan.descends, dtype),
        batches=jnp.ones((), jnp.int32),
    )


def _decades(draws: Draws) -> Array:
    return _DECADES[0] + draws.decades * (_DECADES[1] - _DECADES[0])


def random_place(plan: Plan, around: Array, draws: Array) -> Array:
    lower, upper = _survey.region(plan.domain, around)
    return jnp.clip(lower + draws * (upper - lower), plan.domain.lower, plan.domain.upper)


def survey(plan: Plan, schedule: Schedule, record: Point, best: Point, nit: Array) -> Survey:
    """What a scouting run looks at in this iteration. `record` is its own best point."""
    size, kind = plan.domain.layout.point_size, schedule.kind
    is_scattered = (kind == Kind.SCATTER) | (schedule.scouting > _sweep_rounds(plan))
    return Survey(
        origin=jnp.where(
            (kind == Kind.MAGNITUDE) & ~is_scattered, record.x, _feasibility.better(record, best).x
        ),
        variable=jnp.where(is_scattered, -1, nit % size),
        by_magnitude=(kind == Kind.MAGNITUDE) | ((kind == Kind.SWEEP) & (nit // size % 4 == 0)),
        decades=schedule.decades,
    )


def _is_current(schedule: Schedule) -> Array:
    return lax.iota(jnp.int32, len(schedule.spent)) == schedule.kind


def _shares(plan: Plan, lead: Lead) -> Array:
    usual = np.array(_WIDE_SHARES if plan.is_wide else _SHARES, plan.domain.dtype)
    loose = np.array(_LOOSE_SHARES, usual.dtype)
    if plan.descends:
        usual, loose = (np.append(own, own.dtype.type(_KICK_SHARE)) for own in (usual, loose))
        usual, loose = usual / usual.sum(), loose / loose.sum()
    shares: Array | np.ndarray = usual
    if lead.is_reproduced is not None:
        confirming = np.array(_CONFIRMING_SHARES[: len(usual)], usual.dtype)
        shares = jnp.where(lead.is_reproduced, confirming / confirming.sum(), shares)
    return jnp.where(lead.is_loose, loose, jnp.where(lead.is_tied, (shares + loose) / 2, shares))


def charge(plan: Plan, schedule: Schedule, elapsed: Array | int, lead: Lead) -> Schedule:
    """The schedule after one more round of the current run, which cost `elapsed` iterations."""
    cost = jnp.asarray(elapsed, plan.domain.dtype) / _shares(plan, lead)
    return schedule._replace(
        spent=schedule.spent + jnp.where(_is_current(schedule), cost, 0),
        scouting=jnp.maximum(schedule.scouting - 1, 0),
    )


class Ending(NamedTuple):
    """What the choice of the next run depends on."""

    is_ahead: Array
    is_rough: Array  # it found the best point, and did not converge to it
    has_returned: Array
    needs_sweep: Array


def next_kind(plan: Plan, schedule: Schedule, ending: Ending, lead: Lead, draws: Draws) -> Schedule:
    # A search around the best point that has just paid off goes again.
    repeats = _is_current(schedule) & ending.is_ahead & (schedule.kind >= Kind.NEAR)
    spent = jnp.where(repeats, schedule.spent.min() - 1, schedule.spent)
    if not plan.is_wide:
        has_trend = _is_current(schedule) & ending.is_ahead & (schedule.kind == Kind.BROAD)
        credit = (1 - _TREND_CREDIT) * schedule.spent.max()
        spent = jnp.where(has_trend & (schedule.batches > 1), credit, spent)
    if plan.descends:
        credit = (1 - _KICK_CREDIT) * schedule.spent.max()
        spent = jnp.where(repeats & (schedule.kind == Kind.KICK), credit, spent)
    if plan.is_wide:  # the kinds go side by side, so each lane draws its own
        kind = jnp.sum(draws.kind > jnp.cumsum(_shares(plan, lead))[:-1], dtype=jnp.int32)
    else:  # the kind that is furthest behind its share goes next
        kind = _selection.argmin(spent)
    kind = code(ending.needs_sweep, Kind.SWEEP, kind)
    kind = code(ending.is_rough & (schedule.kind != Kind.REFINE), Kind.REFINE, kind)
    if plan.repeats:
        kind = jnp.full_like(kind, Kind.BROAD)  # large populations are what averages noise out
    # Hops settle at the size of the best point's basin: longer after a return, else shorter.
    hop = jnp.clip(
        jnp.where(ending.has_returned, 1.5 * schedule.hop, schedule.hop / 2), *_HOP_RANGE
    )
    doubled = jnp.minimum(2 * schedule.batches, 1 if plan.is_wide else _MOST_BATCHES)
    return Schedule(
        kind=kind,
        scouting=_scouting_rounds(plan, kind),
        hop=jnp.where(schedule.kind == Kind.NEAR, hop, schedule.hop),
        decades=_decades(draws),
        spent=spent,
        batches=code(kind == Kind.BROAD, doubled, schedule.batches),
    )


def _log_uniform(low: Array | float, high: Array | float, draw: Array) -> Array:
    return low * jnp.exp(draw * jnp.log(high / low))


def yardstick(plan: Plan, at: Array, is_relative: Array) -> Array:
    """The lengths that a run's sigma is a share of: the box's, or those of the point itself."""
    domain = plan.domain
    lengths = domain.scale + 2 * _survey.travel(domain, at)
    is_own = is_relative & domain.is_real & ~domain.layout.is_log & (at != 0)
    return jnp.where(is_own, jnp.minimum(lengths, 4 * abs(at)), lengths)


def is_hop(kind: Array) -> Array:
    return (kind == Kind.NEAR) | (kind == Kind.KICK)


def _kicked(plan: Plan, here: Array, draws: Draws) -> Array:
    """With a few variables drawn anew, or with two that have traded their places in the box."""
    domain = plan.domain
    # The low digits of a draw are as good as another draw.
    lots = jnp.where(domain.low < domain.high, 512 * draws.place % 1, 2)
    is_drawn = lots <= lots.min() + 2 * draws.hop**2 / len(lots)
    redrawn = jnp.where(is_drawn, random_place(plan, here, draws.place), here)

    lower, upper = _survey.region(domain, here)
    shares = (here - lower) / jnp.where(lower < upper, upper - lower, 1)
    is_first = lots == lots.min()
    first = jnp.sum(jnp.where(is_first, shares, 0))
    # The partner is likelier the more it differs.
    odds = jnp.where(lots < 2, abs(shares - first) / (1.001 - lots), 0)
    is_second = odds == odds.max()
    second = jnp.max(jnp.where(is_second, shares, 0))
    traded = jnp.clip(lower + jnp.where(is_first, second, first) * (upper - lower), lower, upper)
    is_trade = (draws.decades < _TRADE_SHARE) & (odds.max() > 0.1)
    return jnp.where(is_trade, jnp.where(is_first | is_second, traded, here), redrawn)


def launch(plan: Plan, schedule: Schedule, record: Point, lead: Lead, draws: Draws) -> Run:
    """`record` is the best point of the run's survey, if it had one."""
    domain, layout, kind = plan.domain, plan.domain.layout, schedule.kind
    is_scouted = (kind == Kind.SCATTER) | (kind == Kind.MAGNITUDE)
    origin = jnp.where(is_scouted, record.x, _feasibility.better(record, lead.point).x)
    here = domain.coordinates(origin)
    lengths = yardstick(
        plan, here, (kind == Kind.MAGNITUDE) | (lead.is_loose & (kind >= Kind.NEAR))
    )
    hop = schedule.hop * _HOP_JITTER ** (draws.hop - 0.5)
    if plan.is_wide:  # a lane has too few turns to adapt its hop
        hop = _log_uniform(0.01, 0.5, draws.hop)
    hop = jnp.where(kind == Kind.NEAR, hop, 0)
    nearby = jnp.clip(here + hop * lengths * (2 * draws.place - 1), domain.lower, domain.upper)
    mean = jnp.where(kind == Kind.BROAD, random_place(plan, here, draws.place), nearby)
    if plan.descends:
        mean = jnp.where(kind == Kind.KICK, _kicked(plan, here, draws), mean)
        # Such a run's descent begins at once, from its mean.
        first = origin.at[: layout.size].set(domain.values(mean[:, None])[:, 0])
        record = record._replace(x=jnp.where(is_hop(kind), first, record.x))

    low, high = (lax.select_n(kind, *ends) for ends in np.array(_RADII, domain.dtype).T)
    radius = _log_uniform(low, high, draws.radius)
    radius *= jnp.where(kind == Kind.NEAR, hop, 1)
    probs = None
    if layout.option_counts:
        bias = jnp.where(kind == Kind.BROAD, 0, jnp.full_like(origin[layout.size :], _CHOICE_BIAS))
        probs = _categorical.leaning(layout, origin[layout.size :], bias)
    batches = code(kind == Kind.BROAD, schedule.batches, 1)
    run = _run.begin(plan, mean, radius * lengths, probs, batches)._replace(record=record)
    if run.lagrangian is None or lead.weights is None:
        return run
    # Close to the best point, its multipliers are a better guess than none.
    is_near = (
        (kind == Kind.NEAR) & (draws.stiffness > 0.5) & (lead.point.excess == 0) & plan.is_wide
    )
    is_warm = (kind == Kind.REFINE) & (lead.weights.penalties[0] > 0)
    weights = Weights(
        jnp.where(is_warm | is_near, lead.weights.multipliers, 0),
        jnp.where(is_warm, lead.weights.penalties, run.lagrangian.weights.penalties),
    )
    lagrangian = run.lagrangian._replace(
        weights=weights, waited=code(is_warm, 0, run.lagrangian.waited)
    )
    return with_stiffness(run._replace(lagrangian=lagrangian), draws)


def with_stiffness(run: Run, draws: Draws) -> Run:
    stiffness = _log_uniform(*_STIFFNESS, draws.stiffness)
    return run._replace(lagrangian=run.lagrangian and run.lagrangian._replace(stiffness=stiffness))
