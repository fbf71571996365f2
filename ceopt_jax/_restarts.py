"""When a run is over, and what the runs so far have shown. `_relaunch` begins the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _relaunch, _run, _stopping
from ._plan import Plan
from ._relaunch import Kind, Schedule
from ._run import Run, Summary
from ._selection import Point, better, unevaluated
from ._status import Status
from ._stopping import code
from ._trees import select
from ._adaptive import P

_HOPELESS_RATIO = 300.0  # of a run's gap to the best value, to its recent progress
_FEWEST_HITS = 4
_AMPLE_HITS = 40
_THOROUGH_SHARE = 8  # agreement ends a search only after 1 / 8 of its budget


class Progress(NamedTuple):
    """How the current run has been getting on."""

    lap: Array  # iterations since `level` was noted
    level: Array
    idle: Array  # iterations since the marks below last moved
    fun: Array
    excess: Array
    size: Array


class Ledger(NamedTuple):
    past: Point  # the best point of the runs that have ended
    status: Array  # how the run that found it ended
    summary: Summary  # and where
    margin: Array  # independent runs that ended at its value, less those that did not
    schedule: Schedule
    progress: Progress


def _fresh_progress(plan: Plan) -> Progress:
    far, zero = jnp.full((), jnp.inf, plan.domain.dtype), jnp.zeros((), jnp.int32)
    return Progress(zero, far, zero, far, far, far)


def start(plan: Plan, run: Run) -> Ledger:
    zero = jnp.zeros((), jnp.int32)
    past, summary = unevaluated(plan.domain.first), _run.summarise(plan, run)
    return Ledger(past, zero, summary, zero, _relaunch.start(plan), _fresh_progress(plan))


def is_converged(status: Array) -> Array:
    return (status == int(Status.FUN_CONVERGED)) | (status == int(Status.SIGMA_CONVERGED))


def _resolution(plan: Plan, ledger: Ledger) -> Array:
    """How far apart two runs can end at the same optimum."""
    rules, past = plan.rules, ledger.past
    magnitude = jnp.where(past.excess == 0, jnp.maximum(abs(past.fun), rules.unit), 0)
    resolution = jnp.maximum(2 * rules.ftol, _noise_floor(plan)) * magnitude
    if ledger.summary.weights is None:
        return resolution
    # Points within ctol of the constraints can undercut the optimum by this much.
    return resolution + 2 * rules.ctol * abs(ledger.summary.weights.multipliers).sum()


def _noise_floor(plan: Plan) -> float:
    return float(jnp.finfo(plan.domain.dtype).eps) ** 0.7


def leads(plan: Plan, ledger: Ledger, run: Run) -> Array:
    """Whether the current run has found something clearly better than all before it."""
    new, old = run.record, ledger.past
    is_lower = (new.excess == 0) & (old.excess == 0) & (new.fun < old.fun - _resolution(plan, ledger))
    return is_lower | (new.excess < 0.999 * old.excess)


def have_agreed(plan: Plan, ledger: Ledger, run: Run, nit: Array) -> Array:
    is_thorough = nit >= plan.rules.last_iteration // _THOROUGH_SHARE
    needed = code(is_thorough, _FEWEST_HITS, _AMPLE_HITS)
    return (ledger.margin >= needed) & ~leads(plan, ledger, run)


def _follow(plan: Plan, progress: Progress, run: Run, elapsed: int) -> tuple[Progress, Array]:
    """The progress brought up to date, and how far the level can still be expected to fall."""
    domain, record, watch = plan.domain, run.record, run.watch
    logs = jnp.log2(jnp.where(domain.is_real, run.dist.std / jnp.where(domain.is_real, domain.scale, 1), 1))
    size = logs.sum() / jnp.maximum(domain.is_real.sum(), 1).astype(logs.dtype)
    clearly_lower = record.fun + _noise_floor(plan) * abs(jnp.where(record.excess == 0, record.fun, 0))
    improved = (record.excess < 0.9 * progress.excess) | (
        (record.excess == 0) & (clearly_lower < progress.fun)
    )
    shrank = size < progress.size - 1
    lap = progress.lap + elapsed
    is_lap_over = lap >= (3 + min(domain.layout.size, 100)) * run.dist.batches
    level = jnp.where(watch.level < jnp.inf, watch.level, 0)
    pace = jnp.where(is_lap_over, jnp.maximum(watch.band, abs(progress.level - level)), jnp.inf)
    followed = Progress(
        lap=jnp.where(is_lap_over, 0, lap),
        level=jnp.where(is_lap_over, watch.level, progress.level),
        idle=jnp.where(improved | shrank, 0, progress.idle + elapsed),
        fun=jnp.where(improved, record.fun, progress.fun),
        excess=jnp.where(improved, record.excess, progress.excess),
        size=jnp.where(shrank, size, progress.size),
    )
    return followed, pace


def _verdict(plan: Plan, run: Run, progress: Progress) -> Array:
    """RUNNING, or how the run has ended by itself."""
    domain, rules, watch = plan.domain, plan.rules, run.watch
    size = domain.layout.num_variables
    patience = (int(P("PAT",40)) + min(10 * size, 100 + size)) * run.dist.batches
    is_stuck = (progress.idle >= patience) | (
        (run.record.excess == jnp.inf) & (progress.idle >= _run.flat_window(plan, run))
    )
    # Rounding noise can keep a run from its tolerances. Stuck this close, it has converged.
    loose = float(jnp.finfo(domain.dtype).eps) ** 0.5
    is_sound = (watch.level < jnp.inf) & (watch.infeasible_for <= patience)
    is_flat = (watch.band <= loose * abs(watch.level)) & (rules.ftol > 0)
    reach = loose * jnp.where(domain.is_real, domain.scale, 1)
    is_tight = _stopping.weighted_rms(domain, run.dist.std / reach) <= 1
    ending = code(
        is_sound & is_flat,
        Status.FUN_CONVERGED,
        code(is_sound & is_tight & _stopping.tests_sigma(rules), Status.SIGMA_CONVERGED, Status.STALLED),
    )
    return code(is_stuck & (watch.verdict == 0), ending, watch.verdict)


def _has_returned(plan: Plan, ledger: Ledger, run: Run) -> Array:
    """Whether the run has closed in on the point that an earlier one converged to."""
    domain, size = plan.domain, plan.domain.layout.size
    fine = float(jnp.finfo(domain.dtype).eps) ** 0.4 * domain.scale
    reach = jnp.maximum(fine, 0.01 * ledger.schedule.radius * domain.scale)
    here, there = run.record.x, ledger.past.x
    distance = abs(domain.coordinates(here) - domain.coordinates(there))
    is_close = jnp.where(domain.is_real, (run.dist.std <= reach) & (distance <= 5 * reach), distance == 0)
    same_choices = jnp.all(here[size:] == there[size:])
    return is_close.all() & same_choices & is_converged(ledger.status)


def review(
    plan: Plan, ledger: Ledger, run: Run, key: Array, nit: Array, elapsed: int
) -> tuple[Ledger, Run, Array]:
    """End the run if it is over and begin another. Also returns how it ended, or RUNNING."""
    past, record, schedule = ledger.past, run.record, ledger.schedule
    progress, pace = _follow(plan, ledger.progress, run, elapsed)
    verdict = _verdict(plan, run, progress)
    is_ahead, resolution = leads(plan, ledger, run), _resolution(plan, ledger)
    gap = jnp.where(past.excess == 0, run.watch.level, 0) - jnp.where(past.excess == 0, past.fun, 0)
    is_hopeless = gap > P("HOPE",_HOPELESS_RATIO) * pace + resolution
    has_returned = _has_returned(plan, ledger, run)
    # A noisy run's values are no guide to whether it is ahead.
    is_behind = ~is_ahead & (plan.repeats == 0)
    is_given_up = is_behind & (is_hopeless | has_returned)
    is_over = jnp.where(
        schedule.scouting > 0,
        is_behind & (schedule.scouting == 1) & (schedule.kind == Kind.SWEEP),
        (verdict != 0) | is_given_up,
    )

    matches = is_converged(verdict) & (record.excess == 0) & (gap <= resolution + 10 * run.watch.band)
    is_champion = is_over & (is_ahead | (matches & ~is_converged(ledger.status)))
    is_hit = matches | has_returned
    is_independent = is_over & (schedule.kind <= Kind.SCATTER)
    margin = ledger.margin + jnp.where(is_independent, code(is_hit, 1, -1), 0)
    # The runs that agreed on a beaten value turn out to have missed.
    opening = code(is_independent & is_converged(verdict), 1, 0) - abs(ledger.margin)
    best = better(record, past)
    status = code(is_champion, verdict, ledger.status)
    summary = select(is_champion, _run.summarise(plan, run), ledger.summary)

    # A best point that its run stalled at, or left behind, deserves a run of its own.
    was_left = run.watch.level > record.fun + 10 * run.watch.band + 100 * resolution
    is_rough = is_champion & is_ahead & (~is_converged(verdict) | was_left) & (record.excess == 0)
    schedule, following = _relaunch.next_run(
        plan, schedule, run, best, summary, is_over, is_rough, key, nit, elapsed
    )
    is_launched = is_over | (ledger.schedule.scouting > 0)
    reviewed = Ledger(
        past=select(is_over, best, past),
        status=status,
        summary=summary,
        margin=jnp.where(is_over & is_ahead, opening, margin) if plan.repeats == 0 else ledger.margin,
        schedule=schedule,
        progress=select(is_launched, _fresh_progress(plan), progress),
    )
    return reviewed, select(is_launched, following, run), code(is_over, verdict, 0)
