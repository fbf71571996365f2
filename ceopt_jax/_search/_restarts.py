"""When a run is over, and what the runs so far have shown. `_relaunch` begins the next one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._base._trees import when
from .._constraints._feasibility import Point, better, unevaluated
from .._kernels import _cpu
from . import _relaunch, _run, _stopping
from ._plan import Plan
from ._relaunch import Kind, Schedule
from ._run import Run, Summary
from ._stopping import code

_HOPELESS_RATIO = 100.0  # of a run's gap to the best value, to its recent progress
_FEWEST_HITS = 4
_AMPLE_HITS = 40
_MISS_WEIGHT = 2


class Progress(NamedTuple):
    """How the current run has been getting on."""

    lap: Array  # iterations since `level` was noted
    level: Array
    idle: Array  # iterations since the marks below last moved
    fun: Array
    error: Array  # of the constraints
    size: Array


class Restarts(NamedTuple):
    incumbent: Point  # the best point of the runs that have ended
    status: Array  # how the run that found it ended
    summary: Summary  # and where
    votes: Array  # independent runs that ended at its value, less those that ended elsewhere
    schedule: Schedule
    progress: Progress


def _fresh_progress(plan: Plan) -> Progress:
    far, zero = jnp.full((), jnp.inf, plan.domain.dtype), jnp.zeros((), jnp.int32)
    return Progress(zero, far, zero, far, far, far)


def start(plan: Plan, run: Run) -> Restarts:
    zero = jnp.zeros((), jnp.int32)
    incumbent, summary = unevaluated(plan.domain.first), _run.summarise(plan, run)
    return Restarts(incumbent, zero, summary, zero, _relaunch.start(plan), _fresh_progress(plan))


def is_converged(status: Array) -> Array:
    return (status == int(Status.FUN_CONVERGED)) | (status == int(Status.SIGMA_CONVERGED))


def _resolution(plan: Plan, restarts: Restarts) -> Array:
    """How far apart two runs can end at the same optimum."""
    rules, incumbent = plan.rules, restarts.incumbent
    magnitude = jnp.where(incumbent.excess == 0, jnp.maximum(abs(incumbent.fun), rules.unit), 0)
    resolution = jnp.maximum(2 * rules.ftol, _noise_floor(plan)) * magnitude
    if restarts.summary.weights is None:
        return resolution
    # Points within ctol of the constraints can undercut the optimum by this much.
    return resolution + 2 * rules.ctol * abs(restarts.summary.weights.multipliers).sum()


def _noise_floor(plan: Plan) -> float:
    return float(jnp.finfo(plan.domain.dtype).eps) ** 0.7


def leads(plan: Plan, restarts: Restarts, run: Run) -> Array:
    """Whether the current run has found something clearly better than all before it."""
    new, old = run.record, restarts.incumbent
    is_lower = (
        (new.excess == 0) & (old.excess == 0) & (new.fun < old.fun - _resolution(plan, restarts))
    )
    return is_lower | (new.excess < 0.999 * old.excess)


def have_agreed(plan: Plan, restarts: Restarts, run: Run, nit: Array) -> Array:
    is_thorough = nit >= plan.rules.first_agreement
    needed = code(is_thorough, _FEWEST_HITS, _AMPLE_HITS)
    return (restarts.votes >= needed) & ~leads(plan, restarts, run)


def _follow(plan: Plan, progress: Progress, run: Run, elapsed: int) -> tuple[Progress, Array]:
    """The progress brought up to date, and how far the level can still be expected to fall."""
    domain, record, convergence = plan.domain, run.record, run.convergence
    logs = jnp.log2(
        jnp.where(domain.is_real, run.dist.std / jnp.where(domain.is_real, domain.scale, 1), 1)
    )
    size = logs.sum() / jnp.maximum(domain.is_real.sum(), 1).astype(logs.dtype)
    clearly_lower = record.fun + _noise_floor(plan) * abs(
        jnp.where(record.excess == 0, record.fun, 0)
    )
    improved = (record.excess == 0) & (clearly_lower < progress.fun)
    error = progress.error if run.lagrangian is None else run.lagrangian.error.max()
    tightened = (error < progress.error / 2) & (error > plan.rules.ctol)
    shrank = size < progress.size - 1
    lap = progress.lap + elapsed
    is_lap_over = lap >= (3 + min(domain.layout.size, 100)) * _run.batches(plan, run)
    level = jnp.where(convergence.level < jnp.inf, convergence.level, 0)
    pace = jnp.where(
        is_lap_over, jnp.maximum(convergence.band, abs(progress.level - level)), jnp.inf
    )
    followed = Progress(
        lap=jnp.where(is_lap_over, 0, lap),
        level=jnp.where(is_lap_over, convergence.level, progress.level),
        idle=jnp.where(improved | shrank | tightened, 0, progress.idle + elapsed),
        fun=jnp.where(improved, record.fun, progress.fun),
        error=jnp.where(tightened | (error > 100 * progress.error), error, progress.error),
        size=jnp.where(shrank, size, progress.size),
    )
    return followed, pace


def _verdict(plan: Plan, run: Run, progress: Progress) -> Array:
    """RUNNING, or how the run has ended by itself."""
    domain, rules, convergence = plan.domain, plan.rules, run.convergence
    size = domain.layout.num_variables
    patience = ((75 if plan.is_constrained else 15) + min(10 * size, 100 + size)) * _run.batches(
        plan, run
    )
    is_stuck = (progress.idle >= patience) | (
        (run.record.excess == jnp.inf) & (progress.idle >= _run.flat_window(plan, run))
    )
    # Rounding noise can keep a run from its tolerances. Stuck this close, it has converged.
    loose = float(jnp.finfo(domain.dtype).eps) ** 0.5
    is_sound = (convergence.level < jnp.inf) & (convergence.infeasible_for <= patience)
    slack = (
        0 if run.lagrangian is None else rules.ctol * abs(run.lagrangian.weights.multipliers).sum()
    )
    is_flat = (convergence.band <= loose * abs(convergence.level) + slack) & (rules.ftol > 0)
    reach = loose * jnp.where(domain.is_real, domain.scale, 1)
    is_tight = _stopping.weighted_rms(domain, run.dist.std / reach) <= 1
    ending = code(
        is_sound & is_flat,
        Status.FUN_CONVERGED,
        code(
            is_sound & is_tight & _stopping.tests_sigma(rules),
            Status.SIGMA_CONVERGED,
            Status.STALLED,
        ),
    )
    return code(is_stuck & (convergence.verdict == 0), ending, convergence.verdict)


def _has_returned(plan: Plan, restarts: Restarts, run: Run) -> Array:
    """Whether the run has closed in on the point that an earlier one converged to."""
    domain, size = plan.domain, plan.domain.layout.size
    fine = (1e-4 if plan.is_constrained or domain.dtype == jnp.float32 else 1e-6) * domain.scale
    reach = jnp.maximum(
        fine,
        jnp.where(restarts.schedule.kind == Kind.NEAR, 0.01 * restarts.schedule.hop, 0)
        * domain.scale,
    )
    here, there = run.record.x, restarts.incumbent.x
    distance = abs(domain.coordinates(here) - domain.coordinates(there))
    is_close = jnp.where(
        domain.is_real, (run.dist.std <= reach) & (distance <= 5 * reach), distance == 0
    )
    same_choices = jnp.all(here[size:] == there[size:])
    return is_close.all() & same_choices & is_converged(restarts.status)


class _Findings(NamedTuple):
    verdict: Array
    is_over: Array
    is_ahead: Array
    matches: Array  # it converged to the best value so far
    has_returned: Array
    was_left: Array  # it moved on from its best point to a worse one


def _assess(plan: Plan, restarts: Restarts, run: Run, elapsed: int) -> tuple[Progress, _Findings]:
    incumbent, record, schedule, convergence = (
        restarts.incumbent,
        run.record,
        restarts.schedule,
        run.convergence,
    )
    progress, pace = _follow(plan, restarts.progress, run, elapsed)
    verdict = _verdict(plan, run, progress)
    is_ahead, resolution = leads(plan, restarts, run), _resolution(plan, restarts)
    gap = jnp.where(incumbent.excess == 0, convergence.level, 0) - jnp.where(
        incumbent.excess == 0, incumbent.fun, 0
    )
    is_hopeless = gap > _HOPELESS_RATIO * pace + resolution
    has_returned = _has_returned(plan, restarts, run)
    # A noisy run's values are no guide to whether it is behind.
    is_behind = ~is_ahead & (plan.repeats == 0)
    is_over = jnp.where(
        schedule.scouting > 0,
        is_behind & (schedule.scouting == 1) & (schedule.kind == Kind.SWEEP),
        (verdict != 0) | (is_behind & (is_hopeless | has_returned)),
    )
    matches = (
        is_converged(verdict) & (record.excess == 0) & (gap <= resolution + 10 * convergence.band)
    )
    was_left = convergence.level > record.fun + 10 * convergence.band + 100 * resolution
    return progress, _Findings(verdict, is_over, is_ahead, matches, has_returned, was_left)


def _close(plan: Plan, restarts: Restarts, run: Run, found: _Findings) -> Restarts:
    """Enter the run that is over, and schedule the next."""
    has_converged, is_independent = (
        is_converged(found.verdict),
        restarts.schedule.kind <= Kind.SCATTER,
    )
    is_hit = found.matches | found.has_returned
    # A run that ended on infeasible ground says nothing about other optima.
    miss = code(run.convergence.infeasible_for > _run.flat_window(plan, run), 0, -_MISS_WEIGHT)
    vote = jnp.where(is_independent, code(is_hit, 1, miss), 0)
    # The runs that agreed on a value that is now beaten turn out to have missed.
    opening = code(is_independent & has_converged, 1, 0) - abs(restarts.votes)
    votes = jnp.where(found.is_ahead, opening, restarts.votes + vote)
    is_champion = found.is_ahead | (found.matches & ~is_converged(restarts.status))
    # A best point that its run stalled at, or left behind, deserves a run of its own.
    is_rough = found.is_ahead & (~has_converged | found.was_left) & (run.record.excess == 0)
    status, summary = when(
        is_champion,
        lambda _: (found.verdict, _run.summarise(plan, run)),
        (restarts.status, restarts.summary),
    )
    return restarts._replace(
        incumbent=better(run.record, restarts.incumbent),
        status=status,
        summary=summary,
        votes=restarts.votes if plan.repeats else votes,
        schedule=_relaunch.next_kind(
            plan, restarts.schedule, found.is_ahead, is_rough, is_hit & ~found.is_ahead
        ),
    )


def review(
    plan: Plan, restarts: Restarts, run: Run, key: Array, nit: Array, elapsed: int
) -> tuple[Restarts, Run, Array]:
    """End the run if it is over and begin another. Also returns how it ended, or RUNNING."""
    progress, found = _cpu.own_pass(
        functools.partial(_assess, elapsed=elapsed), plan, restarts, run
    )
    draws = _cpu.own_pass(_relaunch.draw, plan, key, nit)
    was_scouting = restarts.schedule.scouting > 0
    restarts = restarts._replace(
        progress=progress, schedule=_relaunch.charge(restarts.schedule, elapsed)
    )

    def close(both: tuple[Restarts, Point]) -> tuple[Restarts, Point]:
        return _close(plan, both[0], run, found), unevaluated(plan.domain.first)

    def launch(both: tuple[Restarts, Run]) -> tuple[Restarts, Run]:
        restarts = both[0]
        run = _relaunch.launch(
            plan, restarts.schedule, record, restarts.incumbent, restarts.summary, draws
        )
        return restarts._replace(progress=_fresh_progress(plan)), run

    restarts, record = when(found.is_over, close, (restarts, run.record))
    restarts, run = when(found.is_over | was_scouting, launch, (restarts, run))
    return restarts, run, code(found.is_over, found.verdict, 0)
