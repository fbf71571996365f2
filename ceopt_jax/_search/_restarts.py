"""The restarts of a round: each lane reports, the start takes stock, and ended runs begin anew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._base._trees import select
from .._constraints._feasibility import unevaluated
from .._kernels._loops import sometimes
from . import _findings, _relaunch, _run, _stagnation
from ._findings import Clock, Findings, Report
from ._plan import Plan
from ._relaunch import Draws, Ending, Kind, Schedule
from ._run import Run
from ._stagnation import Progress
from ._stopping import code, is_converged

_HOPELESS_RATIO = 100.0  # of a run's gap to the best value, to its recent progress
_NEXT_TO = 0.003  # of the yardstick


class Course(NamedTuple):
    """A lane's way through its runs."""

    schedule: Schedule
    progress: Progress
    inert: Array  # 1 + the index of a variable that its sweep has found to have no effect, or 0


def start(plan: Plan, lane: Array, draws: Draws) -> Course:
    return Course(_relaunch.start(plan, lane, draws), _stagnation.start(plan), jnp.zeros_like(lane))


def _has_returned(plan: Plan, findings: Findings, schedule: Schedule, run: Run) -> Array:
    """Whether the run has closed in on the point that an earlier one converged to."""
    domain, size = plan.domain, plan.domain.layout.size
    eps = float(jnp.finfo(domain.point_dtype).eps)
    here, there = run.record.x, findings.incumbent.x
    lengths = _relaunch.yardstick(plan, domain.coordinates(there), findings.is_loose)
    fine = 1e-4 if plan.is_constrained or domain.point_dtype == jnp.float32 else 1e-6
    share = jnp.maximum(fine, jnp.where(schedule.kind == Kind.NEAR, 0.01 * schedule.hop, 0))
    # However wide the box, close means within sight of where that run's samples ended.
    sight = jnp.where(findings.status == int(Status.FUN_CONVERGED), eps**-0.3, eps**-0.5)
    reach = jnp.minimum(share * lengths, sight.astype(domain.dtype) * findings.summary.std)
    distance = abs(domain.coordinates(here) - domain.coordinates(there))
    is_close = jnp.where(
        domain.is_real, (run.dist.std <= reach) & (distance <= 5 * reach), distance == 0
    )
    same_choices = jnp.all(here[size:] == there[size:])
    return is_close.all() & same_choices & is_converged(findings.status)


def _is_next_to_the_best(plan: Plan, findings: Findings, run: Run) -> Array:
    domain = plan.domain
    here, there = (domain.coordinates(own.x) for own in (run.record, findings.incumbent))
    reach = _NEXT_TO * _relaunch.yardstick(plan, there, findings.is_loose)
    return jnp.all(abs(here - there) <= reach)


def report(
    plan: Plan, findings: Findings, course: Course, run: Run, elapsed: int
) -> tuple[Course, Report]:
    schedule, convergence, best = course.schedule, run.convergence, _findings.lead(findings).point
    progress, pace = _stagnation.follow(plan, course.progress, run, elapsed)
    verdict = code(schedule.scouting > 0, Status.RUNNING, _stagnation.verdict(plan, run, progress))
    gap = jnp.where(best.excess == 0, convergence.level, 0) - jnp.where(
        best.excess == 0, best.fun, 0
    )
    resolution = _findings.resolution(plan, findings, best)
    is_hopeless = gap > _HOPELESS_RATIO * pace + resolution
    has_returned = _has_returned(plan, findings, schedule, run)
    has_returned &= gap <= _HOPELESS_RATIO * convergence.band + resolution
    # A noisy run's values are no guide to whether it is behind.
    is_behind = ~_findings.leads(plan, findings, run.record) & (plan.repeats == 0)
    if plan.is_wide:
        is_behind |= _findings.leads(plan, findings, best, run.record)
    has_swept = is_behind & (schedule.scouting == 1) & (schedule.kind == Kind.SWEEP)
    is_over = (verdict != 0) | (is_behind & (is_hopeless | has_returned))
    level = jnp.where(convergence.level < jnp.inf, convergence.level, 0)
    floor = level - 10 * convergence.band
    # A run that ends on infeasible ground says nothing about other optima.
    is_telling = convergence.infeasible_for <= _run.flat_window(plan, run)
    if progress.is_spent is not None:
        has_landed = _run.has_landed(plan, run)
        floor = jnp.where(has_landed, run.record.fun, floor)
        # Nor does a descent that a kink has stopped just short of the best point.
        is_short = progress.is_spent & _is_next_to_the_best(plan, findings, run)
        is_telling = has_landed | (is_telling & ~is_short)
    return course._replace(progress=progress), Report(
        record=_run.vouched(plan, run).record,
        summary=_run.summarise(plan, run),
        kind=schedule.kind,
        verdict=verdict,
        is_over=jnp.where(schedule.scouting > 0, has_swept, is_over),
        is_sure=_run.is_sure(plan, run),
        has_returned=has_returned,
        floor=floor,
        is_telling=is_telling,
        highest=convergence.highest,
        inert=code(has_swept, course.inert, -1),
    )


def _ending(plan: Plan, before: Findings, after: Findings, own: Report, clock: Clock) -> Ending:
    record = own.record
    is_ahead = _findings.leads(plan, before, record) & (record.fun == after.incumbent.fun)
    # A best point that its run stalled at, or left behind, deserves a run of its own.
    was_left = own.floor > record.fun + 100 * _findings.resolution(plan, before, before.incumbent)
    is_rough = is_ahead & (~is_converged(own.verdict) | was_left) & (record.excess == 0)
    has_returned = ~is_ahead & (own.has_returned | _findings.matches(plan, after, own))
    # A search is not over before a sweep has tried each variable at its best point.
    is_due = (is_ahead & plan.is_wide) | _findings.is_outvoted(plan, after, clock)
    return Ending(is_ahead, is_rough, has_returned, is_due & ~after.is_swept)


def go_on(
    plan: Plan,
    findings: tuple[Findings, Findings],
    course: Course,
    run: Run,
    own: Report,
    draws: Draws,
    clock: Clock,
    elapsed: int,
) -> tuple[Course, Run]:
    """Begin the next run if this one is over, or its refits if its survey is.

    `findings` are those from before and after the round's reports.
    """
    lead, was_scouting = _findings.lead(findings[1]), course.schedule.scouting > 0
    schedule = _relaunch.charge(plan, course.schedule, elapsed, lead)

    def relaunch(old: tuple[Course, Run]) -> tuple[Course, Run]:
        ending = _ending(plan, *findings, own, clock)
        following = select(
            own.is_over, _relaunch.next_kind(plan, schedule, ending, lead, draws), schedule
        )
        record = select(
            own.is_over, unevaluated(plan.domain.first, plan.lagrangian.size), run.record
        )
        launched = _relaunch.launch(plan, following, record, lead, draws)
        launched = launched._replace(
            gauge=run.gauge, convergence=launched.convergence._replace(highest=findings[1].highest)
        )
        return Course(following, _stagnation.start(plan), jnp.zeros_like(course.inert)), launched

    begins = own.is_over | (was_scouting & (schedule.scouting == 0))
    return sometimes(begins, relaunch, (course._replace(schedule=schedule), run))
